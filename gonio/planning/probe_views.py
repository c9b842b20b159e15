"""The geometries in which probes read the BRDF's slope and curvature against angle.

A glossy BRDF depends mostly on the half vector, so small steps of the beam on the ring tell most:
to either side in the ring's plane, and across it. A step of the fixed beam in each of those
directions adds the rest. A step is left out where the scan, or the probe of another geometry, lies
that way already.
"""

from typing import NamedTuple

import numpy as np

from gonio.config.resolution import (
    angular_half_width_deg,
    angular_reach_deg,
    lobe_coordinates,
    probe_step_deg,
)
from gonio.geometry.angles import (
    Floats,
    direction,
    directions,
    stepped,
    viewing_separation_deg,
)
from gonio.model.arrays import Ints, Mask
from gonio.planning.motion import MotionPlanner, Pose
from gonio.planning.positions import ScanPositions

# Probes are shared within this angle. In a scan of many geometries, where they would take long,
# that is a fraction of the evaluation's reach instead.
_SHARED_WITHIN_DEG, _MANY_GEOMETRIES, _SHARE_OF_REACH = 7.5, 12, 0.9
_NEAR_SPECULAR_DEG = 15.0  # where the sharpest features are, so probes are hardly shared
_SHARED_AT_MOST = 40  # neighbours that are looked at
_LEAST_SHARE_OF_STEP = 0.4  # how far another view must lie in a probe's direction to replace it
_MAX_MOVE_S = 8.0  # a longer move means that the arm has to turn over
# By line and sign, the two steps that a scan can most easily do without.
_RANKS = {(1, -1): 5, (3, 1): 6}
_MISMATCH_SCALE = 1e3  # puts views at other positions on the sample out of reach


class ProbeView(NamedTuple):
    """A geometry a small step from one of the scan's views.

    Attributes:
        parent: The index of that view.
        angles_deg: θi, φi, θr and φr.
        pose: The pose, which is close to the parent's.
        rank: The least number of steps for each geometry at which a scan takes this one.
    """

    parent: int
    angles_deg: tuple[float, ...]
    pose: Pose
    rank: int


def probe_views(motion: MotionPlanner, views: ScanPositions, parents: Ints) -> list[ProbeView]:
    """Return the probes that the views `parents` need and the bench can reach, by parent."""
    steps = _Steps(motion, views, parents)
    wanted = steps.not_shared()
    isolated = wanted.all(axis=1) & (not motion.measured.follows_beam)
    found = []
    for line in range(wanted.shape[1] // 2):
        found += steps.placed(line, wanted[:, 2 * line : 2 * line + 2])
    for line in (2, 3):
        found += steps.placed(line, np.column_stack([isolated, np.zeros_like(isolated)]))
    return sorted(found, key=lambda probe: (probe.parent, probe.pose.ring_deg))  # the least travel


class _Steps:
    """Steps from each of N parent views, along four lines.

    Lines 0 and 1 turn the ring's beam, in the plane of both beams and across it. Lines 2 and 3 do
    the same with the fixed beam. Where the detector follows the regular beam, line 0 changes θi.
    """

    def __init__(self, motion: MotionPlanner, views: ScanPositions, parents: Ints) -> None:
        self._motion, self._views, self._parents = motion, views, parents
        self._angles_deg = views.angles_deg[parents]
        self._step_rad = np.radians(probe_step_deg(motion.bench))
        self._follows_beam = motion.measured.follows_beam
        self._poses = views.poses

    def geometries(self, line: int, multiple: Floats | float) -> Floats:
        """Return the geometries (N, 4) that lie that many steps along a line."""
        angles, step_rad = self._angles_deg, self._step_rad * np.asarray(multiple)
        if self._follows_beam:
            along_theta = direction(angles[:, 0] + 90, angles[:, 1])
            moved = self._motion.measured.into_beam(stepped(angles, 0, along_theta, step_rad))
        else:
            beams = directions(angles)
            beam = int(self._motion.bench.source_on_ring == (line > 1))
            across = np.cross(*beams)
            across /= np.maximum(np.linalg.norm(across, axis=-1, keepdims=True), 1e-12)
            towards = across if line % 2 else np.cross(across, beams[beam])
            # The first step goes towards the normal, where the bench's limits leave more room.
            towards *= np.where(towards[:, 2:] * beams[beam][:, 2:] < -1e-9, -1.0, 1.0)
            moved = stepped(angles, beam, towards, step_rad)
        moved = moved.round(9)
        moved[:, 1::2] %= 360
        return moved

    def not_shared(self) -> Mask:
        """Return for each parent which steps it needs: (N, 2 signs for each of lines 0 and 1)."""
        from scipy.spatial import cKDTree

        quantity = self._motion.measured
        lines = (0,) if self._follows_beam else (0, 1)
        ends = np.stack([self.geometries(line, sign) for line in lines for sign in (1, -1)], 1)
        own, positions = lobe_coordinates(quantity, self._angles_deg), self._views.position_mm
        # Scaled so that a product with an offset gives that offset in steps.
        rulers = lobe_coordinates(quantity, ends) - own[:, None]
        rulers /= np.sum(rulers**2, axis=-1, keepdims=True) + 1e-300
        places = _places(self._angles_deg, positions[self._parents])
        reach_deg = np.full(len(own), _SHARED_WITHIN_DEG)
        if len(own) > _MANY_GEOMETRIES:
            reach_deg = _SHARE_OF_REACH * angular_reach_deg(quantity, self._angles_deg)
        reach_rad = np.where(
            self._off_beam_deg(self._angles_deg) < _NEAR_SPECULAR_DEG,
            1.5 * self._step_rad * np.sqrt(2 if self._follows_beam else 1),
            np.radians(reach_deg),
        )

        def supplied(rows: Ints | int, others: Floats) -> Mask:
            """Whether any of the lobe coordinates `others` (..., M, 3) replaces each step."""
            in_steps = (others - own[rows][..., None, :]) @ np.swapaxes(rulers[rows], -1, -2)
            return np.asarray((in_steps >= _LEAST_SHARE_OF_STEP).any(axis=-2))

        placed = list(self._poses)
        known = _places(self._views.angles_deg[placed], positions[placed])
        distance, near = cKDTree(known).query(places, _SHARED_AT_MOST)
        of_scan = lobe_coordinates(quantity, self._views.angles_deg[placed])[near % len(placed)]
        of_scan = np.where((distance <= reach_rad[:, None])[..., None], of_scan, own[:, None])
        wanted = ~supplied(np.arange(len(own)), of_scan)

        # Each parent can also use the probes of the parents before it.
        rows, slots = np.nonzero(wanted)
        tree = cKDTree(_places(ends[rows, slots], positions[self._parents[rows]]))
        of_probes = lobe_coordinates(quantity, ends[rows, slots])
        for row in np.unique(rows).tolist():
            close = np.array(tree.query_ball_point(places[row], reach_rad[row]), dtype=np.intp)
            close = close[(rows[close] < row) & wanted[rows[close], slots[close]]]
            wanted[row] &= ~supplied(row, of_probes[close])
        return wanted

    def placed(self, line: int, wanted: Mask) -> list[ProbeView]:
        """Return the wanted steps (N, 2 signs) along a line that the bench can take.

        One that it cannot take is replaced by a step to the other side: a double one on the ring.
        """
        found = []
        for column, sign in enumerate((1, -1)):
            rows = np.flatnonzero(wanted[:, column])
            rank = _RANKS.get((line, sign), 4)
            for multiple in (sign, -sign if line > 1 else -2 * sign):
                if not len(rows):
                    break
                angles_deg = self.geometries(line, multiple)[rows]
                poses = self._poses_for(rows, angles_deg)
                found += [
                    ProbeView(int(self._parents[row]), tuple(angles), pose, rank)
                    for row, angles, pose in zip(rows, angles_deg.tolist(), poses, strict=True)
                    if pose
                ]
                rows = rows[[pose is None for pose in poses]]
        return found

    def _poses_for(self, rows: Ints, angles_deg: Floats) -> list[Pose | None]:
        """Return the pose of a step from each of some parents, or None where it is not taken."""
        motion, parents = self._motion, self._parents[rows]
        starts = [self._poses[parent] for parent in parents.tolist()]
        poses = motion.place_beside(angles_deg, self._views.position_mm[parents], starts)
        # A polished sample's regular beam could overload a detector that the scan keeps out of it.
        profile_deg = angular_half_width_deg(motion.bench)
        enters_beam = (self._off_beam_deg(angles_deg) < profile_deg) & (
            self._off_beam_deg(self._angles_deg[rows]) >= profile_deg
        )
        by_hand = motion.bench.goniometer.kind == "manual"

        def is_handy(start: Pose, pose: Pose) -> bool:
            return pose.axes == start.axes if by_hand else motion.leg_s(start, pose) < _MAX_MOVE_S

        return [
            pose if pose and not enters and is_handy(start, pose) else None
            for start, pose, enters in zip(starts, poses, enters_beam, strict=True)
        ]

    def _off_beam_deg(self, angles_deg: Floats) -> Floats:
        return viewing_separation_deg(angles_deg, self._motion.measured.into_beam(angles_deg))


def _places(angles_deg: Floats, position_mm: Floats) -> Floats:
    """Return coordinates in which the distance between two views is an angle in radians."""
    return np.column_stack([*directions(angles_deg), position_mm * _MISMATCH_SCALE])
