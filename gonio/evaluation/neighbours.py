"""Which points lie near each other in angle or in wavelength, and so tell each other's slopes.

This depends on the points alone, so it can be known before anything is measured.
"""

from typing import NamedTuple

import numpy as np

from gonio.config.resolution import (
    angular_reach_deg,
    least_step_nm,
    lobe_coordinates,
    probe_step_deg,
    spectral_reach_nm,
)
from gonio.evaluation.angle_sensitivity import tangents
from gonio.evaluation.context import Context
from gonio.geometry.angles import directions
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.points import Points

_NEAREST_DEG = 0.4  # closer points differ only by their noise
_NEAREST_PROBES = 6
_MISMATCH_SCALE = 1e3  # scales coordinates that must match, so a mismatch is out of reach
_PLACE_SPACING_NM = 1e6  # separates the places in a key that sorts by place, then by wavelength
_FARTHEST_NM = 210.0  # a coarse spectrum still limits the slope between its points
_FARTHEST_FIRST_NM = 105.0


class PointIndex:
    """Numbers that are equal for the points which have something in common. Each is (N,).

    Attributes:
        geometry: For equal angles and polarization.
        place: For equal angles, polarization and position on the sample.
        wavelength: The index into `wavelengths_nm`, which rise.
        places: One point of each place: the first.
    """

    def __init__(self, points: Points) -> None:
        _, first, view = np.unique(points.view, return_index=True, return_inverse=True)
        views = points.take(first)
        state = np.unique(views.polarization, return_inverse=True)[1]
        geometry = np.unique(
            np.column_stack([views.angles_deg, state]), axis=0, return_inverse=True
        )
        keys = np.column_stack([geometry[1].ravel(), views.position_mm])
        _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.geometry: Ints = geometry[1].ravel()[view]
        self.place: Ints = place.ravel()[view]
        self.places = views.take(first)
        self.wavelengths_nm, self.wavelength = np.unique(points.wavelength_nm, return_inverse=True)

    def points_at(self, places: Ints, wavelength: Ints) -> Ints:
        """Return the rows of the points at these places and wavelengths, or −1 where none is."""
        width = len(self.wavelengths_nm)
        keys, wanted = self.place * width + self.wavelength, places * width + wavelength
        order = np.argsort(keys, kind="stable")
        found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
        return np.where(keys[found] == wanted, found, -1)


def neighbouring_places(context: Context, index: PointIndex) -> Ints:
    """Return for each of P places up to M others at nearby angles: (P, M), padded with −1.

    These are the nearest probes, and of the other places the nearest in each direction.
    """
    from scipy.spatial import cKDTree

    places = index.places
    if context.slopes == "none" or len(places) == 1:
        return np.zeros((len(places), 0), np.intp)
    state = np.unique(places.polarization, return_inverse=True)[1]
    must_match = np.column_stack([places.position_mm, state]) * _MISMATCH_SCALE
    coordinates = np.column_stack([*directions(places.angles_deg), must_match])
    reach_deg = angular_reach_deg(context.quantity, places.angles_deg)

    def nearest(among: Mask, targets: Floats, count: int) -> Ints:
        """The places nearest to targets (P, D), or −1 for those too close or too far."""
        rows = np.append(np.flatnonzero(among), -1)
        found = rows[cKDTree(coordinates[among]).query(targets, list(range(1, count + 1)))[1]]
        offsets = coordinates[found] - coordinates[:, None]
        distance_deg = np.degrees(np.linalg.norm(offsets, axis=-1))
        usable = (distance_deg >= _NEAREST_DEG) & (distance_deg <= reach_deg[:, None])
        return np.where(usable, found, -1)

    steps = np.zeros((len(places), 4, coordinates.shape[1]))
    along = tangents(places.angles_deg) * np.radians(probe_step_deg(context.bench))
    steps[:, :2, :3], steps[:, 2:, 3:6] = along[:, 0], along[:, 1]
    is_probe = places.parent >= 0
    targets = (coordinates + sign * step for sign in (1, -1) for step in steps.swapaxes(0, 1))
    candidates = np.stack([nearest(~is_probe, each, 3) for each in targets], axis=1)
    first_usable = np.argmax(candidates >= 0, axis=-1)[..., None]
    near = np.take_along_axis(candidates, first_usable, axis=-1)[..., 0]
    if is_probe.any():
        near = np.column_stack([near, nearest(is_probe, coordinates, _NEAREST_PROBES)])
    near = -np.sort(-near, axis=1)
    near[:, 1:][near[:, 1:] == near[:, :-1]] = -1
    near = -np.sort(-np.where(places.requested[:, None], near, -1), axis=1)
    return near[:, (near >= 0).any(axis=0)]


class Neighbours(NamedTuple):
    """The neighbours of each of N points, in angle or in wavelength.

    Attributes:
        rows: Their rows (N, M), padded with −1.
        estimated: The points whose derivatives come from their own neighbours.
        shared: The points that take theirs from some of those, or have theirs improved by them.
        measured: Where the derivatives are measured by either way, and not merely limited.
    """

    rows: Ints
    estimated: Mask
    shared: Mask
    measured: Mask

    @property
    def known(self) -> Mask:
        """Where the derivatives have an estimate."""
        return self.estimated | self.shared


def angular_neighbours(
    context: Context, points: Points, index: PointIndex, limited: Mask
) -> Neighbours:
    """Find the points of the same wavelength at nearby angles.

    A geometry's derivatives are estimated at up to eight wavelengths, and shared with the others.
    One neighbour tells less than a limit does, so the points that are `limited` need two.
    """
    near = neighbouring_places(context, index)
    rows = index.points_at(near[index.place], index.wavelength[:, None])
    rows[~points.requested] = -1
    # A neighbour with the same half vector says nothing about a lobe.
    lobe = lobe_coordinates(context.quantity, index.places.angles_deg)
    differs = np.linalg.norm(lobe[near] - lobe[:, None], axis=-1) > np.radians(_NEAREST_DEG / 2)
    count = np.sum((rows >= 0) & differs[index.place], axis=1)
    most = np.zeros(index.geometry.max() + 1, np.intp)
    np.maximum.at(most, index.geometry, count)
    unlimited = np.isin(index.geometry, index.geometry[points.requested & ~limited])
    most = np.where(unlimited | (most[index.geometry] > 1), most[index.geometry], 0)
    best, others = (count > 0) & (count == most), (count > 0) & (count < most)
    estimated = evenly(best, index.geometry, index.wavelength, 8)
    if others.any():
        fewer = evenly(best, index.geometry, index.wavelength, 4)
        fewer |= evenly(others, index.geometry, index.wavelength, 4)
        estimated = np.where(np.isin(index.geometry, index.geometry[others]), fewer, estimated)
    shared = points.requested & (most > 0) & ~(estimated & best)
    return Neighbours(rows, estimated, shared, points.requested & (most > 1))


def in_spectrum(context: Context, points: Points) -> Mask:
    """Return the points that an array reads, as one channel of a whole spectrum."""
    bench = context.bench
    arrays = [name for name in bench.detectors if bench.detector_kind(name).channels_nm]
    return np.isin(points.detector, arrays)


def spectral_neighbours(
    context: Context, points: Points, index: PointIndex, by_array: Mask
) -> Neighbours:
    """Find up to two wavelengths on each side of each point, at the same place.

    For the points `by_array`, its other channels serve instead. A point
    without a close neighbour shares the derivatives of other geometries that have one.
    """
    keys = index.place * _PLACE_SPACING_NM + points.wavelength_nm
    order = np.argsort(keys, kind="stable")
    sorted_keys, rows = keys[order], []
    nearest_nm = least_step_nm(context.bandwidth_nm)
    for sign in (-1, 1):
        found = np.arange(len(keys))
        for _ in range(2):
            wanted = keys[found] + sign * nearest_nm
            at = np.searchsorted(sorted_keys, wanted, "left" if sign > 0 else "right") - (sign < 0)
            candidate = order[at.clip(0, len(keys) - 1)]
            offset_nm = sign * (keys[candidate] - keys)
            usable = (found >= 0) & (at >= 0) & (at < len(keys)) & (offset_nm <= _FARTHEST_NM)
            found = np.where(usable, candidate, -1)
            rows.append(found)
    near = np.column_stack(rows)
    distance_nm = np.where(near >= 0, np.abs(keys[near] - keys[:, None]), np.inf)
    close = distance_nm.min(axis=1) <= spectral_reach_nm(context.bandwidth_nm)
    close = points.requested & (close | by_array)
    shared = points.requested & ~close & np.isin(index.wavelength, index.wavelength[close])
    coarse = (distance_nm.min(axis=1) <= _FARTHEST_FIRST_NM) & (np.sum(near >= 0, axis=1) > 1)
    return Neighbours(near, close | (points.requested & coarse & ~shared), shared, close | shared)


def evenly(among: Mask, group: Ints, rank: Ints, most: int) -> Mask:
    """Return up to `most` of the points `among` in each group, evenly spread in order of `rank`."""
    rows = np.flatnonzero(among)
    rows = rows[np.lexsort((rank[rows], group[rows]))]
    _, start, size = np.unique(group[rows], return_index=True, return_counts=True)
    picks = start[:, None] + np.round(np.linspace(0, 1, most) * (size[:, None] - 1)).astype(int)
    chosen = np.zeros(len(among), dtype=bool)
    chosen[rows[picks.ravel()]] = True
    return chosen
