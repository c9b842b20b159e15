"""The slope and curvature of the BRDF against angle at each point, from neighbouring points.

A neighbour has the same wavelength, position and polarization, and differs in the direction of one
beam only. With its offsets a and b along that beam's two tangents (see `angle_sensitivity`), and L
= ln f, a weighted least-squares fit is made of

    ΔL = La a + Lb b + Laa a²/2 + Lbb b²/2 + Lab a b

Then f′/f = L′ and f″/f = L″ + L′². The logarithm is used because a lobe is nearly a parabola in it.
The fit depends only on the geometries, so it is solved once for each view, as a stencil: weights
that turn the neighbours' ΔL into the derivatives at any wavelength.
"""

from typing import NamedTuple

import numpy as np

from gonio.evaluation.angle_sensitivity import offsets_rad
from gonio.evaluation.context import Context
from gonio.geometry.angles import directions
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.points import Points

NEIGHBOURHOOD_DEG = 10.5  # farther points say little about a slope
_NEIGHBOURS = 8  # at most, for each beam
_MISMATCH_SCALE = 1e3  # scales coordinates that must match, so a mismatch is out of reach
_MAX_NOISE_REL = 0.1  # a noisier value has no useful logarithm
_RCOND = 0.05  # a fit drops singular values below this fraction of the largest
_VIEWS_AT_ONCE = 1000  # limits the memory that the fits take


class AngularDerivatives(NamedTuple):
    """The derivatives of f along the four tangents. Each array is (4, N), and 0 where unknown.

    Attributes:
        slope: f′/f, per radian.
        curvature: f″/f, per radian squared.
        weight: The sum of the neighbours' weights in the curvature, for propagating their noise.
        weight_squares: The sum of the squares of those weights.
        slope_known: Where the neighbours determine the slope.
        curvature_known: Where they determine the curvature.
    """

    slope: Floats
    curvature: Floats
    weight: Floats
    weight_squares: Floats
    slope_known: Mask
    curvature_known: Mask


def neighbouring_views(context: Context, views: Points) -> list[Ints]:
    """Find the nearby views that differ from each of V views in the direction of one beam only.

    Returns:
        For each beam an array (V, M) of rows of `views`, padded with −1. There is only the incident
            beam's if the detector follows the regular beam.
    """
    from scipy.spatial import cKDTree

    measured = context.slopes == "measure"
    radius = np.radians(1.01 * context.slope_step_deg if measured else NEIGHBOURHOOD_DEG)
    beams = directions(views.angles_deg)
    state = np.unique(views.polarization, return_inverse=True)[1]
    found = []
    for beam in (0,) if context.quantity.follows_beam else (0, 1):  # 0 is the incident beam
        other = np.zeros_like(beams[0]) if context.quantity.follows_beam else beams[1 - beam]
        must_match = np.column_stack([other, views.position_mm, state]) * _MISMATCH_SCALE
        coordinates = np.column_stack([beams[beam], must_match])
        distance, near = cKDTree(coordinates).query(
            coordinates, _NEIGHBOURS + 1, distance_upper_bound=radius
        )
        usable = np.isfinite(distance) & (distance > 1e-5)
        found.append(np.where(usable, near, -1)[:, usable.any(axis=0)])
    return found


def view_grid(points: Points) -> tuple[Points, Ints, Ints]:
    """Return one point of each view, and for every point the indices of its view and wavelength."""
    if width := points.grid_width():
        count = len(points) // width
        wavelength_index = np.unique(points.wavelength_nm[:width], return_inverse=True)[1]
        views = points.take(slice(0, None, width))
        return views, np.repeat(np.arange(count), width), np.tile(wavelength_index, count)
    _, first, view = np.unique(points.view, return_index=True, return_inverse=True)
    return points.take(first), view, np.unique(points.wavelength_nm, return_inverse=True)[1]


def points_at(view: Ints, wavelength_index: Ints, near: Ints) -> Ints:
    """Find for each of N points those of the same wavelength in the neighbouring views.

    `view` and `wavelength_index` come from `view_grid`, and `near` from `neighbouring_views`. The
    result has the shape (M, N), with −1 where there is no such point.
    """
    width = wavelength_index.max() + 1
    keys = view * width + wavelength_index
    wanted = (near.T * width).take(view, axis=1) + wavelength_index
    # A look-up table is fastest, but too large if most views lack most wavelengths.
    if len(near) * width <= 4 * len(view):
        table = np.full((len(near) + 1) * width, -1)
        table[keys] = np.arange(len(keys))
        return np.asarray(table[wanted])
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def angular_slopes(
    context: Context, points: Points, value: Floats, noise_rel: Floats
) -> AngularDerivatives:
    """Estimate the derivatives at each point from the results `value` and their relative noise."""
    shape = (4, len(points))
    # Four arrays of numbers and two masks.
    result = AngularDerivatives(*np.zeros((4, *shape)), *np.zeros((2, *shape), dtype=bool))
    if context.slopes == "none" or np.ptp(points.view) == 0:
        return result
    views, view, wavelength_index = view_grid(points)
    usable = (value > 0) & (noise_rel < _MAX_NOISE_REL)
    # The NaN at the end is for the index −1: a neighbouring view that lacks the wavelength.
    logarithm = np.append(np.log(np.where(usable, value, np.nan)), np.nan)
    for beam, near in enumerate(neighbouring_views(context, views)):
        if not near.size:
            continue
        weights, known = _beam_stencils(views.angles_deg, near, beam)
        # An absent neighbour has no weight, so the point itself can take its place. A neighbour
        # without a usable value leaves the derivatives unknown.
        others = points_at(view, wavelength_index, near)
        others = np.where((near.T < 0).take(view, axis=1), np.arange(len(view)), others)
        log_difference = logarithm[others] - logarithm[:-1]
        all_usable = ~np.isnan(log_difference.sum(axis=0))
        log_difference[:, ~all_usable] = 0.0
        # A stencil's rows are La, Lb, Laa and Lbb. In `einsum`, m is a neighbour and n a point.
        for slope_row in (0, 1):
            tangent, curvature_row = 2 * beam + slope_row, slope_row + 2
            if not known[:, slope_row].any() and not known[:, curvature_row].any():
                continue
            first, second = (
                np.einsum("mn,mn->n", weights[:, row].T.take(view, axis=1), log_difference)
                for row in (slope_row, curvature_row)
            )
            result.slope[tangent] = first
            result.slope_known[tangent] = known[:, slope_row][view] & all_usable
            curved = known[:, curvature_row][view] & all_usable
            result.curvature_known[tangent] = curved
            result.curvature[tangent] = np.where(curved, second + first * first, 0.0)
            for power, sums in ((1, result.weight), (2, result.weight_squares)):
                by_view = np.sum(weights[:, curvature_row] ** power, axis=-1)
                sums[tangent] = np.where(curved, by_view[view], 0.0)
    if context.quantity.follows_beam:
        result.slope_known[1:] = True  # the regular beam depends on θi alone
    return result


def _beam_stencils(angles_deg: Floats, near: Ints, beam: int) -> tuple[Floats, Mask]:
    """Return `_stencil` for each view, along one beam's tangents, from its neighbours `near`."""
    weights, known = [], []
    for rows in np.array_split(np.arange(len(near)), len(near) // _VIEWS_AT_ONCE + 1):
        offsets = offsets_rad(angles_deg[rows], angles_deg[near[rows]])
        present = (near[rows] >= 0)[..., None]
        part_weights, part_known = _stencil(
            np.where(present, offsets[..., 2 * beam : 2 * beam + 2], 0.0)
        )
        weights.append(part_weights)
        known.append(part_known)
    return np.concatenate(weights), np.concatenate(known)


def _stencil(offsets: Floats) -> tuple[Floats, Mask]:
    """Return finite-difference weights for neighbours at `offsets` (V, M, 2), in radians.

    The weights have the shape (V, 4, M), and give La, Lb, Laa and Lbb. The mask (V, 4) tells which
    of these the neighbours determine. An offset of zero means that there is no neighbour.
    """
    distance = np.linalg.norm(offsets, axis=-1, keepdims=True)
    scale = np.maximum(np.where(distance > 0, distance, 1.0).min(axis=1, keepdims=True), 1e-9)
    a, b = np.moveaxis(offsets / scale, -1, 0)
    fit_weight = np.divide(scale, distance, np.zeros_like(distance), where=distance > 0) ** 2
    design = np.stack([a, b, a * a / 2, b * b / 2, a * b], axis=-1) * fit_weight
    weights, known = _fit(design)
    # With too few neighbours for a parabola, a plane still gives the slope.
    plane, plane_known = _fit(design[..., :2])
    weights[:, :2] = np.where(known[:, :2, None], weights[:, :2], plane)
    known[:, :2] |= plane_known
    units = np.concatenate([scale, scale, scale**2, scale**2], axis=1)
    return weights[:, :4] * np.swapaxes(fit_weight, 1, 2) / units, known[:, :4]


def _fit(design: Floats) -> tuple[Floats, Mask]:
    """Return the least-squares weights of each coefficient, and which of them are determined.

    `design` is (V views, M neighbours, D coefficients), the weights (V, D, M) and the mask (V, D).
    """
    inverse = np.linalg.pinv(design, rcond=_RCOND)
    # A coefficient is determined if its diagonal element of the resolution matrix is near 1.
    known = np.einsum("vdm,vmd->vd", inverse, design) > 0.98
    return inverse * known[..., None], known
