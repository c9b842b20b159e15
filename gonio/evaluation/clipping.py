"""Light that is lost where a beam which is off centre crosses an edge.

At grazing incidence the spot can fit the sample and the field of view with little to spare, and
the beam's offset is stretched as the spot is. First order is blind to a loss beyond a margin.
"""

import math

import numpy as np

from gonio.evaluation.alignment import Alignment
from gonio.evaluation.terms import Terms
from gonio.model.arrays import Floats
from gonio.uncertainty.budget import COVERAGE

_REACH = 3.3  # standard uncertainties: a little beyond the farthest offset
_K = 1.96


def _sunflower(count: int) -> tuple[Floats, Floats]:
    """Shares from 0 to 1, and directions (2, count) that spread them evenly."""
    turns = np.arange(count) * math.pi * (3 - math.sqrt(5))
    return (np.arange(count) + 0.5) / count, np.array([np.cos(turns), np.sin(turns)])


def _rays_mm(radius_mm: float, u_mm: float) -> Floats:
    """Across the beam, (2, offsets, rays): its disc, at equally likely offsets."""
    (area, outward), (chance, aside) = _sunflower(300), _sunflower(200)
    offsets = u_mm * np.sqrt(-2 * np.log1p(-chance)) * aside
    return np.asarray((radius_mm * np.sqrt(area) * outward)[:, None] + offsets[..., None])


def add_clipping(terms: Terms, alignment: Alignment) -> None:
    """The loss is mostly nothing and sometimes large. So its uncertainty is its root mean square,
    or what makes the interval hold it 95 times in 100 if that is more."""
    optics, size_mm = terms.bench.optics, terms.context.size_mm
    if terms.bench.reads_radiance or not optics.u_centring_mm:
        return
    geometry, points, radius_mm = alignment.geometry, terms.points, optics.spot_diameter_mm / 2
    _, first, view = np.unique(points.view, return_index=True, return_inverse=True)
    place, position_mm = alignment.place[first], points.position_mm[first]
    room_mm = np.minimum(
        min(size_mm or [np.inf]) / 2 - np.hypot(*position_mm.T), optics.field_of_view_mm / 2
    )
    reach_mm = (radius_mm + _REACH * optics.u_centring_mm) / geometry.beams[place, 0, 2]
    if not (reach_mm > room_mm).any():
        return
    rays_mm = _rays_mm(radius_mm, optics.u_centring_mm)
    u = np.zeros(len(first))
    for at in np.flatnonzero(reach_mm > room_mm):
        spot_mm = np.einsum("ax,aor->xor", geometry.spot_shift[place[at]], rays_mm)
        along_mm = np.tensordot(geometry.beams[place[at], 1], spot_mm, 1)
        lost = np.sum(spot_mm**2, axis=0) - along_mm**2 > optics.field_of_view_mm**2 / 4
        lost |= _off_sample(spot_mm[:2] + position_mm[at, :, None, None], size_mm)
        losses = lost.mean(axis=1)
        u[at] = max(math.sqrt(np.mean(losses**2)), float(np.quantile(losses, COVERAGE)) / _K)
    if u.any():
        ones = np.ones(len(view))
        terms.pointwise_factor(
            "clipping", ones, u[view], "centring", u[view] > 0, correlation="full"
        )


def _off_sample(spot_mm: Floats, size_mm: tuple[float, ...] | None) -> np.ndarray:
    if size_mm is None:
        return np.zeros(spot_mm.shape[1:], dtype=bool)
    if len(size_mm) == 1:
        return np.asarray(np.hypot(*spot_mm) > size_mm[0] / 2)
    return np.asarray((abs(spot_mm[0]) > size_mm[0] / 2) | (abs(spot_mm[1]) > size_mm[1] / 2))
