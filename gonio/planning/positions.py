"""The geometries and positions that a scan visits, each with its pose or a reason against it."""

from typing import NamedTuple

import numpy as np

from gonio.config.lightpaths import LightPath
from gonio.config.scan import Scan, Settings
from gonio.geometry.angles import Floats, direction, directions, polar_deg, s_direction
from gonio.model.points import Points
from gonio.planning.motion import MotionPlanner, Pose

# Nearer the normal than this many steps, a step sideways would turn the s axis too far.
_POLE_STEPS = 5


class ScanPositions(NamedTuple):
    """Those asked for come first, position by position; then those that only serve for slopes."""

    angles_deg: Floats
    position_mm: Floats
    placed: list[Pose | str]
    requested: int

    @property
    def poses(self) -> dict[int, Pose]:
        return {view: pose for view, pose in enumerate(self.placed) if isinstance(pose, Pose)}


def place_views(scan: Scan, motion: MotionPlanner) -> ScanPositions:
    settings = scan.scan
    angles = np.tile(scan.angles_deg, (len(settings.positions_mm), 1))
    positions = np.repeat(np.array(settings.positions_mm, dtype=float), len(scan.angles_deg), 0)
    views = ScanPositions(angles, positions, motion.place(angles, positions), len(angles))
    if settings.slopes != "measure" or not (poses := views.poses):
        return views
    around, parent = _around(angles[list(poses)], settings)
    beside = positions[list(poses)][parent]
    placed = motion.place(around, beside, auxiliary=True, near=next(iter(poses.values())))
    kept = [row for row, pose in enumerate(placed) if isinstance(pose, Pose)]
    return ScanPositions(
        np.concatenate([angles, around[kept]]),
        np.concatenate([positions, beside[kept]]),
        [*views.placed, *(placed[row] for row in kept)],
        views.requested,
    )


def _around(angles_deg: Floats, settings: Settings) -> tuple[Floats, np.ndarray]:
    """Geometries one step to either side of each, and the row that each of them belongs to."""
    step = np.radians(settings.slope_step_deg)
    found, parents = [], []
    quantity = settings.measured
    for beam in (0,) if quantity.follows_beam else (0, 1):
        theta, phi = angles_deg[:, 2 * beam], angles_deg[:, 2 * beam + 1]
        along = [(direction(theta + 90, phi), np.ones(len(theta), dtype=bool))]
        if not quantity.follows_beam:
            turns_s = settings.polarization in ("s", "p") and beam == 0
            near_pole = turns_s & (theta < _POLE_STEPS * settings.slope_step_deg)
            along.append((s_direction(phi), ~near_pole))
        for tangent, usable in along:
            for sign in (-1, 1):
                moved = np.cos(step) * directions(angles_deg)[beam] + sign * np.sin(step) * tangent
                other = angles_deg.copy()
                other[:, 2 * beam], other[:, 2 * beam + 1] = polar_deg(moved)
                if quantity.follows_beam:
                    other = quantity.into_beam(other)
                other = other.round(9)
                other[:, 1::2] %= 360
                found.append(other[usable])
                parents.append(np.flatnonzero(usable))
    return np.concatenate(found), np.concatenate(parents)


def points_of(views: ScanPositions, settings: Settings, paths: list[LightPath]) -> Points:
    """Every view at every wavelength."""
    count, width = len(views.placed), len(paths)
    bands = {path: number for number, path in enumerate(dict.fromkeys(paths))}
    reasons = np.array([each if isinstance(each, str) else "" for each in views.placed], object)
    view = np.repeat(np.arange(count), width)
    return Points(
        angles_deg=views.angles_deg[view],
        position_mm=views.position_mm[view],
        wavelength_nm=np.tile(np.array(settings.wavelengths_nm), count),
        polarization=np.full(len(view), settings.polarization),
        view=view,
        band=np.tile([bands[path] for path in paths], count),
        source=np.tile([path.source for path in paths], count),
        detector=np.tile([path.detector for path in paths], count),
        requested=view < views.requested,
        refusal=reasons[view],
    )
