"""Carries what was measured at a few points of a group over to its other points.

A relative slope, a relative curvature and a degree of polarization all have the form X/f. Most
samples reflect the sum of a coloured, diffuse part from their body and a neutral, directed part
from their surface (the dichromatic model; Shafer 1985). X is then linear in f, across wavelengths
in one geometry as well as across geometries at one wavelength:

    X/f = α/f + β + a smooth remainder

This is fitted to the measured points as a Gaussian process. The size of the remainder is learnt
from them where there are enough, so a sample that does not follow the model gets a larger
uncertainty. With one point, the uncertainty spans both α = 0 and β = 0.
"""

from typing import NamedTuple

import numpy as np

from gonio.evaluation.inference import cauchy
from gonio.model.arrays import Floats, Ints, Mask

WAVELENGTH_SCALE_NM = 300.0  # the correlation length of the remainder across wavelengths
_BODY_REL = 0.5  # β over α/f: the surface is what varies most with the angles
# Sizes of the remainder relative to X/f, and their weights before any value is known.
_REMAINDERS_REL, _REMAINDER_PRIOR = np.array([0.02, 0.1, 0.5]), np.array([0.7, 0.27, 0.03])
_POINTS_AT_ONCE = 1000  # limits the memory


class Quantities(NamedTuple):
    """F quantities at each of N points. Each array is (N, F).

    Attributes:
        mean: The estimates.
        variance: Their variances.
        noise: The part of those that is new in each run.
    """

    mean: Floats
    variance: Floats
    noise: Floats

    @classmethod
    def zeros(cls, points: int, quantities: int) -> "Quantities":
        """Return arrays to be filled in."""
        return cls(*np.zeros((3, points, quantities)))


def share(
    quantities: Quantities,
    sources: Mask,
    targets: Mask,
    group: Ints,
    level: Floats,
    coordinates: Floats,
    least_size: Floats,
) -> None:
    """Fill in F quantities at the points `targets`, from those at the `sources` of their group.

    Args:
        quantities: The estimates, which are changed in place.
        sources: The points to take them from: in the group of each target one or more, but few.
        targets: The points to fill in. They may be sources too, and then gain from the others.
        group: A number for each point.
        level: The result f at each point, above zero.
        coordinates: What the remainder varies with (N, D), in units of its correlation length.
        least_size: A size that each quantity may have although the sources show none: (F,), or
            (N, F) and equal within a group.
    """
    if not targets.any():
        return
    mean, variance, _ = quantities
    groups, target_group = np.unique(group[targets], return_inverse=True)
    rows, present = _by_group(sources, group, groups)
    count = present.sum(axis=1, keepdims=True)
    typical = np.exp(np.sum(np.log(level[rows]) * present, axis=1, keepdims=True) / count)
    ratio = typical / level[rows]  # (G groups, K sources)
    # From here on the axes are group, quantity and source.
    values, errors, noises = (np.moveaxis(x[rows], 2, 1) * present[:, None] for x in quantities)
    # A source that is much less certain than the best says little about the size.
    least_error = np.where(present[:, None], errors, np.inf).min(axis=-1, keepdims=True)
    trust = present[:, None] / (errors + least_error + 1e-30)
    size_squared = np.sum(trust * (values**2 + errors), -1) / trust.sum(-1)
    size_squared += np.broadcast_to(least_size, mean.shape)[rows[:, 0]] ** 2
    pairs = present[:, :, None] & present[:, None]
    linear = (ratio[:, :, None] * ratio[:, None] + _BODY_REL**2) * pairs
    smooth = _correlation(coordinates[rows], coordinates[rows]) * pairs
    noise = np.where(present[:, None], errors / size_squared[..., None] + 1e-8, 1.0)
    noise = noise[..., None] * np.eye(present.shape[1])
    scaled = values / np.sqrt(size_squared)[..., None]
    remainder_squared = _remainder_squared(linear[:, None] + noise, smooth[:, None], scaled)
    among = linear[:, None] + remainder_squared[..., None, None] * smooth[:, None]
    inverse = np.linalg.inv(among + noise)

    all_targets = np.flatnonzero(targets)
    for start in range(0, len(all_targets), _POINTS_AT_ONCE):
        at, its = (each[start : start + _POINTS_AT_ONCE] for each in (all_targets, target_group))
        own_ratio = typical[its] / level[at, None]
        nearness = _correlation(coordinates[at, None], coordinates[rows[its]])
        cross = (own_ratio * ratio[its] + _BODY_REL**2)[:, None]
        cross = (cross + remainder_squared[its, :, None] * nearness) * present[its, None]
        weights = np.einsum("nfjk,nfk->nfj", inverse[its], cross)
        missed = own_ratio**2 + _BODY_REL**2 + remainder_squared[its]
        missed += np.sum(
            weights * (np.einsum("nfjk,nfk->nfj", among[its], weights) - 2 * cross), -1
        )
        # The sources' errors are partly noise and partly common, so take the worse of the two.
        carried = weights * np.sqrt(errors[its])
        carried_variance = np.maximum(carried.sum(axis=-1) ** 2, np.sum(carried**2, axis=-1))
        quantities.noise[at] = np.sum(weights**2 * noises[its], axis=-1)
        mean[at] = np.sum(weights * values[its], axis=-1)
        variance[at] = np.maximum(missed, 0) * size_squared[its] + carried_variance


def _by_group(sources: Mask, group: Ints, groups: Ints) -> tuple[Ints, Mask]:
    """Return the rows of the sources in each of G groups, padded to (G, K), and which are real."""
    rows = np.flatnonzero(sources)
    rows = rows[np.argsort(group[rows], kind="stable")]
    start, stop = (np.searchsorted(group[rows], groups, side) for side in ("left", "right"))
    slots = start[:, None] + np.arange(np.max(stop - start))
    return rows[np.minimum(slots, stop[:, None] - 1)], slots < stop[:, None]


def _correlation(first: Floats, second: Floats) -> Floats:
    """Return the remainder's correlations (N, J, K) between places (N, J, D) and (N, K, D)."""
    return cauchy(np.sum((first[:, :, None] - second[:, None]) ** 2, axis=-1))


def _remainder_squared(rest: Floats, smooth: Floats, values: Floats) -> Floats:
    """Return the expected square of the remainder's size, given the values (G, F, K)."""
    squares = _REMAINDERS_REL[:, None, None] ** 2
    covariance = rest + squares[..., None, None] * smooth
    column = np.broadcast_to(values[..., None], (*covariance.shape[:-1], 1))
    misfit = np.sum(np.linalg.solve(covariance, column)[..., 0] * values, axis=-1)
    misfit += np.linalg.slogdet(covariance)[1]
    weights = _REMAINDER_PRIOR[:, None, None] * np.exp((misfit.min(axis=0) - misfit) / 2)
    return np.asarray(np.sum(weights * squares, axis=0) / weights.sum(axis=0))
