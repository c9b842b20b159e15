"""The views that a scan visits, each with its pose or the reason for refusing it.

A view is one geometry at one position on the sample. With `slopes = "measure"`, auxiliary views
are added a small step to either side of each, to give the slope of the result against angle.
"""

from typing import NamedTuple

import numpy as np

from gonio.config.lightpaths import LightPath
from gonio.config.scan import Scan, Settings
from gonio.geometry.angles import Floats, direction, s_direction, stepped
from gonio.model.points import Points
from gonio.planning.motion import MotionPlanner, Pose

# Nearer the normal than this many steps, a step sideways would turn the s axis too far.
_POLE_STEPS = 5


class ScanPositions(NamedTuple):
    """The views of a scan. The requested ones come first, position by position.

    Attributes:
        angles_deg: θi, φi, θr and φr of each view in degrees, shape (N, 4).
        position_mm: x and y on the sample in mm, shape (N, 2).
        placed: The pose of each view, or the reason for refusing it.
        requested_count: How many views the scan file asks for. The rest only serve for slopes.
    """

    angles_deg: Floats
    position_mm: Floats
    placed: list[Pose | str]
    requested_count: int

    @property
    def poses(self) -> dict[int, Pose]:
        """The poses of the views that were not refused, by the view's index."""
        return {view: pose for view, pose in enumerate(self.placed) if isinstance(pose, Pose)}


def place_views(scan: Scan, motion: MotionPlanner) -> ScanPositions:
    """Return a scan's views with their poses. Auxiliary views that have none are dropped."""
    settings = scan.scan
    angles = np.tile(scan.angles_deg, (len(settings.positions_mm), 1))
    positions = np.repeat(np.array(settings.positions_mm, dtype=float), len(scan.angles_deg), 0)
    views = ScanPositions(angles, positions, motion.place(angles, positions), len(angles))
    poses = views.poses
    if settings.slopes != "measure" or not poses:
        return views
    extra_angles, parents = _slope_geometries(angles[list(poses)], settings)
    extra_positions = positions[list(poses)][parents]
    first_pose = next(iter(poses.values()))
    placed = motion.place(extra_angles, extra_positions, auxiliary=True, near=first_pose)
    kept = [row for row, pose in enumerate(placed) if isinstance(pose, Pose)]
    return ScanPositions(
        np.concatenate([angles, extra_angles[kept]]),
        np.concatenate([positions, extra_positions[kept]]),
        [*views.placed, *(placed[row] for row in kept)],
        views.requested_count,
    )


def _slope_geometries(angles_deg: Floats, settings: Settings) -> tuple[Floats, np.ndarray]:
    """Return geometries one step to either side of each, and the row that each belongs to.

    Each beam is stepped along θ, and sideways. Where the detector follows the regular beam, only
    θi is stepped.
    """
    step_rad = np.radians(settings.slope_step_deg)
    found, parents = [], []
    quantity = settings.measured
    for beam in (0,) if quantity.follows_beam else (0, 1):  # 0 is the incident beam
        theta, phi = angles_deg[:, 2 * beam], angles_deg[:, 2 * beam + 1]
        tangents = [(direction(theta + 90, phi), np.ones(len(theta), dtype=bool))]
        if not quantity.follows_beam:
            turns_s = settings.polarization in ("s", "p") and beam == 0
            near_pole = turns_s & (theta < _POLE_STEPS * settings.slope_step_deg)
            tangents.append((s_direction(phi), ~near_pole))
        for tangent, usable in tangents:
            for sign in (-1, 1):
                other = stepped(angles_deg, beam, tangent, sign * step_rad)
                if quantity.follows_beam:
                    other = quantity.into_beam(other)
                other = other.round(9)
                other[:, 1::2] %= 360
                found.append(other[usable])
                parents.append(np.flatnonzero(usable))
    return np.concatenate(found), np.concatenate(parents)


def points_of(views: ScanPositions, settings: Settings, paths: list[LightPath]) -> Points:
    """Return the scan's points: every view at every wavelength. `paths` go by wavelength."""
    view_count = len(views.placed)
    bands = {path: number for number, path in enumerate(dict.fromkeys(paths))}
    reasons = np.array([each if isinstance(each, str) else "" for each in views.placed], object)
    view = np.repeat(np.arange(view_count), len(paths))
    return Points(
        angles_deg=views.angles_deg[view],
        position_mm=views.position_mm[view],
        wavelength_nm=np.tile(np.array(settings.wavelengths_nm), view_count),
        polarization=np.full(len(view), settings.polarization),
        view=view,
        band=np.tile([bands[path] for path in paths], view_count),
        source=np.tile([path.source for path in paths], view_count),
        detector=np.tile([path.detector for path in paths], view_count),
        requested=view < views.requested_count,
        refusal=reasons[view],
    )
