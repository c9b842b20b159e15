"""The correction for averaging the BRDF over the apertures.

A bench measures the mean of f over a range of directions. To second order, that mean exceeds f in
the nominal geometry by the fraction

    b = Σ (m f′/f + σ² f″/(2 f))

The sum is over the four tangents of `angle_sensitivity`. m and σ² are the mean and variance of the
rays' directions (from `aperture`), and the derivatives come from neighbouring points (`slopes`).

With `slopes = "measure"` the neighbours were measured close by for this purpose, and the result is
divided by 1 + b. Otherwise they may be too far apart to resolve a lobe, so b only counts as an
uncertainty.
"""

import numpy as np

from gonio.evaluation.alignment import Alignment
from gonio.evaluation.aperture import direction_moments
from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.slopes import AngularDerivatives, angular_slopes
from gonio.model.arrays import Floats


def add_angular_effects(
    builder: EquationBuilder, alignment: Alignment, value: Floats, noise_rel: Floats
) -> None:
    """Estimate the BRDF's derivatives, pass its slopes to `alignment`, and correct for averaging.

    `value` is each point's result so far, and `noise_rel` its relative noise.
    """
    derivatives = angular_slopes(builder.context, builder.points, value, noise_rel)
    builder.mark_not_evaluated("slopes", np.any(~derivatives.slope_known, axis=0))
    alignment.set_slopes(derivatives.slope)
    if not builder.context.quantity.follows_beam:
        _add_averaging(builder, alignment, derivatives, noise_rel)


def _add_averaging(
    builder: EquationBuilder,
    alignment: Alignment,
    derivatives: AngularDerivatives,
    noise_rel: Floats,
) -> None:
    """Add the factor 1/(1 + b), or a factor of 1 whose uncertainty includes b."""
    builder.mark_not_evaluated("aperture-averaging", np.any(~derivatives.curvature_known, axis=0))
    known = np.any(derivatives.curvature_known, axis=0)
    if not known.any():
        return
    # Keep only the tangents along which some point has a curvature.
    tangents = np.flatnonzero(np.any(derivatives.curvature_known, axis=1))
    derivatives = AngularDerivatives._make(each[tangents] for each in derivatives)
    *moments, covariance = direction_moments(builder.bench, alignment.geometry)
    # From (P sets of angles, 4) to (kept tangents, N points), the shape of the derivatives.
    mean, variance = (each.T[tangents].take(alignment.angles_row, axis=1) for each in moments)
    # Tangents 2b and 2b + 1 belong to beam b, whose covariance counts if both were kept.
    covariances = {
        row: covariance[:, tangent // 2][alignment.angles_row]
        for row, tangent in enumerate(tangents)
        if tangent % 2 == 0 and tangent + 1 in tangents
    }
    by_tangent = derivatives.slope * mean + derivatives.curvature * variance / 2
    bias = (by_tangent * derivatives.curvature_known).sum(axis=0)
    u_truncation = _truncation_error(derivatives, variance, covariances)

    # Each point has its own noise and its own error of setting. The correction brings in the
    # neighbours', and amplifies that of the point itself by 1 + own_weight.
    own_weight = np.sum(derivatives.weight * variance, axis=0) / 2
    squared_weights = own_weight**2 + np.sum(derivatives.weight_squares * variance**2, axis=0) / 4
    if builder.context.slopes == "measure":
        point_variance = noise_rel**2 + alignment.repeatability_rel() ** 2
        u = np.sqrt(u_truncation**2 + (squared_weights + 2 * own_weight.clip(0)) * point_variance)
        factor = 1 / (1 + bias)
    else:
        u = np.sqrt(u_truncation**2 + squared_weights * noise_rel**2 + bias**2)
        factor = np.ones_like(bias)
    builder.multiply_pointwise("aperture_averaging", factor, u, "aperture-averaging", known)


def _truncation_error(
    derivatives: AngularDerivatives, variance: Floats, covariances: dict[int, Floats]
) -> Floats:
    """Estimate the relative error of b from the terms that a second-order expansion leaves out.

    A lobe whose logarithm has the derivatives L′ and L″ has f⁗/f of up to about 3κ², with κ = L′² +
    |L″|. That gives the fourth-order term of the mean, and an error of h² f⁗/12 in a curvature
    taken from points a step h apart. The mixed derivative, which such points do not give, matters
    where the spot is seen obliquely. For that, `covariances` has the covariance of the directions
    along a row's tangent and the next row's.
    """
    slope_squared = derivatives.slope**2
    kappa = slope_squared + abs(derivatives.curvature - slope_squared)
    kappa = np.where(derivatives.curvature_known, kappa, 0.0)
    second_order = kappa * variance / 2
    # The weights of a second difference with the step h sum to 2/h².
    step_squared = 2 / np.where(derivatives.weight > 0, derivatives.weight, np.inf)
    error = second_order.sum(axis=0) ** 2 / 2
    error += np.sum(second_order * kappa * step_squared, axis=0) / 4
    for row, covariance in covariances.items():
        error += abs(covariance) * np.sqrt(kappa[row] * kappa[row + 1])
    return np.asarray(error)
