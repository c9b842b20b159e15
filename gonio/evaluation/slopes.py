"""The slope and curvature of the BRDF around each point, from the points near it."""

from typing import NamedTuple

import numpy as np

from gonio.evaluation.angle_sensitivity import offsets_rad
from gonio.evaluation.context import Context
from gonio.geometry.angles import directions
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.points import Points

NEIGHBOURHOOD_DEG = 10.5  # farther points say little about a slope
_NEIGHBOURS = 8
_APART = 1e3  # puts what must be equal between neighbours far beyond that radius
_MAX_NOISE_REL = 0.1  # a noisier value has no useful logarithm
_RCOND = 0.05
_VIEWS_AT_ONCE = 1000


class Slopes(NamedTuple):
    """Along the four tangents, each (4, N), and 0 where unknown."""

    slope: Floats  # of ln f, per radian
    curvature: Floats  # f″/f
    # The sum of the weights of the neighbours in the curvature, and of their squares.
    weight: Floats
    weight_squares: Floats
    slope_known: Mask
    curvature_known: Mask


def neighbouring_views(context: Context, views: Points) -> list[Ints]:
    """For each beam, (V, M) rows of `views` in which only that beam differs; −1 for none."""
    from scipy.spatial import cKDTree

    measured = context.slopes == "measure"
    radius = np.radians(1.01 * context.slope_step_deg if measured else NEIGHBOURHOOD_DEG)
    beams = directions(views.angles_deg)
    state = np.unique(views.polarization, return_inverse=True)[1]
    found = []
    for beam in (0,) if context.quantity.follows_beam else (0, 1):
        other = np.zeros_like(beams[0]) if context.quantity.follows_beam else beams[1 - beam]
        equal = np.column_stack([other, views.position_mm, state]) * _APART
        coordinates = np.column_stack([beams[beam], equal])
        distance, near = cKDTree(coordinates).query(
            coordinates, _NEIGHBOURS + 1, distance_upper_bound=radius
        )
        usable = np.isfinite(distance) & (distance > 1e-5)
        found.append(np.where(usable, near, -1)[:, usable.any(axis=0)])
    return found


def view_grid(points: Points) -> tuple[Points, Ints, Ints]:
    """One point of each view, and each point's view and wavelength, counted from 0."""
    if width := points.grid_width():
        count, colour = (
            len(points) // width,
            np.unique(points.wavelength_nm[:width], return_inverse=True)[1],
        )
        return (
            points.take(slice(0, None, width)),
            np.repeat(np.arange(count), width),
            np.tile(colour, count),
        )
    _, first, view = np.unique(points.view, return_index=True, return_inverse=True)
    return points.take(first), view, np.unique(points.wavelength_nm, return_inverse=True)[1]


def points_at(view: Ints, colour: Ints, near: Ints) -> Ints:
    """Each point's wavelength in the views `near` (V, M) its own: points (M, N), −1 for none."""
    width = colour.max() + 1
    keys, wanted = view * width + colour, (near.T * width).take(view, axis=1) + colour
    if len(near) * width <= 4 * len(view):  # a scan has every wavelength in every view
        table = np.full((len(near) + 1) * width, -1)
        table[keys] = np.arange(len(keys))
        return np.asarray(table[wanted])
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def angular_slopes(context: Context, points: Points, value: Floats, noise_rel: Floats) -> Slopes:
    shape = (4, len(points))
    result = Slopes(*np.zeros((4, *shape)), *np.zeros((2, *shape), dtype=bool))
    if context.slopes == "none" or points.view[0] == points.view[-1]:
        return result
    views, view, colour = view_grid(points)
    usable = (value > 0) & (noise_rel < _MAX_NOISE_REL)
    logarithm = np.append(np.log(np.where(usable, value, np.nan)), np.nan)
    for beam, near in enumerate(neighbouring_views(context, views)):
        if not near.size:
            continue
        angles, at = views.angles_deg, slice(2 * beam, 2 * beam + 2)
        pieces = (
            offsets_rad(angles[rows], angles[near[rows]])[..., at] * (near[rows] >= 0)[..., None]
            for rows in np.array_split(np.arange(len(near)), len(near) // _VIEWS_AT_ONCE + 1)
        )
        weights, known = map(np.concatenate, zip(*map(_stencil, pieces), strict=True))
        # A neighbour that is absent has no weight; one without a usable value spoils the stencil.
        others = points_at(view, colour, near)
        others = np.where((near.T < 0).take(view, axis=1), np.arange(len(view)), others)
        rise = logarithm[others] - logarithm[:-1]
        whole = ~np.isnan(rise.sum(axis=0))
        rise[:, ~whole] = 0.0
        for own, tangent in enumerate(range(4)[at]):
            if not known[:, own].any() and not known[:, own + 2].any():
                continue
            first, second = (
                np.einsum("mn,mn->n", weights[:, row].T.take(view, axis=1), rise)
                for row in (own, own + 2)
            )
            curved = result.curvature_known[tangent] = known[:, own + 2][view] & whole
            result.slope[tangent], result.slope_known[tangent] = first, known[:, own][view] & whole
            result.curvature[tangent] = (second + first * first) * curved
            for power, sums in ((1, result.weight), (2, result.weight_squares)):
                sums[tangent] = np.sum(weights[:, own + 2] ** power, axis=-1)[view] * curved
    if context.quantity.follows_beam:
        result.slope_known[1:] = True  # the regular beam depends on θi alone
    return result


def _stencil(offsets: Floats) -> tuple[Floats, Mask]:
    """Weights (V, 4, M) that give both slopes and both second derivatives from the neighbours'
    rises, and which of the four the neighbours determine."""
    distance = np.linalg.norm(offsets, axis=-1, keepdims=True)
    scale = np.maximum(np.where(distance > 0, distance, 1.0).min(axis=1, keepdims=True), 1e-9)
    a, b = np.moveaxis(offsets / scale, -1, 0)
    closeness = np.divide(scale, distance, np.zeros_like(distance), where=distance > 0) ** 2
    design = np.stack([a, b, a * a / 2, b * b / 2, a * b], axis=-1) * closeness
    weights, known = _fit(design)
    # With too few neighbours for a parabola, a plane still gives the slope.
    flat, flat_known = _fit(design[..., :2])
    weights[:, :2] = np.where(known[:, :2, None], weights[:, :2], flat)
    known[:, :2] |= flat_known
    units = np.concatenate([scale, scale, scale**2, scale**2], axis=1)
    return weights[:, :4] * np.swapaxes(closeness, 1, 2) / units, known[:, :4]


def _fit(design: Floats) -> tuple[Floats, Mask]:
    inverse = np.linalg.pinv(design, rcond=_RCOND)
    known = np.einsum("vdm,vmd->vd", inverse, design) > 0.98
    return inverse * known[..., None], known
