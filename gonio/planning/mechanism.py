"""The kinematics, limits and speeds of a goniometer with a sample on it.

Arms and stacked stages are treated alike. For work on many poses at once, a pose is a row of K
coordinates: the goniometer's own axes, then the ring. All are in degrees, but a lift is in mm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gonio.config.bench import Bench
from gonio.config.sample import Sample
from gonio.geometry import arms
from gonio.geometry.angles import Floats
from gonio.geometry.arms import turn
from gonio.planning.cell import HOLDER, RING, face_centre_mm

_ARM_RAMP_S = 0.2  # for a joint to reach its speed
_BY_HAND_S = 30.0  # for the operator to set manual stages
# Rounding in the kinematics must not refuse a pose that lies exactly at a limit.
ROUNDING = 1e-6


class Pose(NamedTuple):
    """The positions of all axes of a goniometer.

    Attributes:
        axes: An arm's six joints in degrees. For stages: delta, gamma and roll in degrees, and the
            lift in mm.
        ring_deg: The ring's angle from the fixed beam, in degrees.
    """

    axes: tuple[float, ...]
    ring_deg: float


def rows(poses: Sequence[Pose]) -> Floats:
    """Return poses as rows of coordinates, shape (N, K)."""
    return np.array([(*pose.axes, pose.ring_deg) for pose in poses], dtype=float)


def pose_of(row: Sequence[float]) -> Pose:
    """Return a row of coordinates as a pose."""
    return Pose(tuple(row[:-1]), row[-1])


class _AxisSpec(NamedTuple):
    """The limits and dynamics of one coordinate, in its own unit."""

    low: float
    high: float
    speed: float  # per second
    ramp_s: float  # to reach that speed
    tolerance: float


def _axis_specs(bench: Bench) -> dict[str, _AxisSpec]:
    """Return each coordinate's limits and dynamics by its name, in the order of a row."""
    goniometer = bench.goniometer
    tolerance = goniometer.tolerance_deg
    specs = {}
    if arm := arms.ARMS.get(goniometer.kind):
        for joint, (low, high) in enumerate(arm.limits_deg):
            speed = arm.speeds_deg_per_s[joint] * goniometer.speed_rel
            specs[f"J{joint + 1}"] = _AxisSpec(low, high, speed, _ARM_RAMP_S, tolerance)
    else:
        # A stage that is neither set by hand nor driven (below) is fixed at zero.
        spans = {"delta": 180.0, "gamma": 90.0, "roll": 180.0, "lift": goniometer.retract_mm}
        for name, manual_span in spans.items():
            span = manual_span if goniometer.kind == "manual" else 0.0
            specs[name] = _AxisSpec(-span, span, 1.0, 0.0, tolerance)
    for name in goniometer.driven_axes:
        axis = bench.axes[name]
        ramp_s = axis.speed / axis.acceleration
        specs[name] = _AxisSpec(*axis.limits, axis.speed, ramp_s, axis.tolerance)
    return specs


class Mechanism:
    """Converts between poses and the sample's orientation, and knows each axis's limits and speed.

    Attributes:
        arm: The model of the arm; None for stages.
        wedge: The rotation of the sample's face relative to the holder.
        face_mm: The centre of the sample's face in the holder's frame.
        base_mm: The origin of the arm's base in the lab's frame.
        names: The name of each coordinate. `low`, `high`, `speed` and `tolerance` go by these too.
        groups: A number for each coordinate. Those that share one keep in step during a move.
        min_wrist_deg: The least J5; None if there is no wrist singularity to avoid.
    """

    def __init__(self, bench: Bench, sample: Sample, by_edge: bool) -> None:
        goniometer = bench.goniometer
        self.arm = arms.ARMS.get(goniometer.kind)
        self.by_hand = goniometer.kind == "manual"
        self.source_on_ring = bench.source_on_ring
        self.wedge = turn("y", sample.wedge_deg[1]) @ turn("x", sample.wedge_deg[0])
        self.face_mm = np.array(face_centre_mm(goniometer, sample, by_edge))
        self.base_mm = np.array([0.0, 0.0, -goniometer.height_mm])
        specs = _axis_specs(bench)
        self.names = list(specs)
        columns = np.array(list(specs.values())).T
        self.low, self.high, self.speed, self._ramp_s, self.tolerance = columns
        self.groups = np.array([0] * 6 + [1] if self.arm else range(5))
        has_wrist = self.arm is not None and self.arm.has_j4
        self.min_wrist_deg = goniometer.min_wrist_deg if has_wrist else None

    def times_s(self, steps: Floats) -> Floats:
        """Return how long each coordinate takes for steps (..., K), with a trapezoidal speed."""
        cruise_s, ramp_s = np.abs(steps) / self.speed, self._ramp_s
        times_s = np.where(cruise_s < ramp_s, 2 * np.sqrt(cruise_s * ramp_s), cruise_s + ramp_s)
        if self.by_hand:
            moved = np.abs(steps) > self.tolerance
            times_s[..., :-1] = np.where(moved[..., :-1], _BY_HAND_S, 0.0)
        return np.asarray(times_s)

    def leg_s(self, steps: Floats) -> Floats:
        """Return how long direct moves by steps (..., K) take: as long as the slowest axis."""
        return np.asarray(self.times_s(steps).max(axis=-1))

    def route_s(self, waypoints: Sequence[Pose]) -> float:
        """Return how long it takes to move through the waypoints, stopping at each."""
        table = rows(waypoints)
        return float(self.leg_s(table[1:] - table[:-1]).sum())

    def holder_frames(self, rotation: Floats, positions_mm: Floats) -> tuple[Floats, Floats]:
        """Return the holder's rotations and origins that put the sample into the beam.

        `rotation` (N, 3, 3) is that of the sample's face, and `positions_mm` (N, 2) the point on
        the face that is to lie where the beams cross.
        """
        holder = rotation @ self.wedge.T
        centre = -np.einsum("nij,nj->ni", rotation[..., :2], positions_mm)
        return holder, centre - holder @ self.face_mm

    def solve(self, rotation: Floats, positions_mm: Floats) -> Floats:
        """Solve the inverse kinematics, for arguments as those of `holder_frames`.

        Returns the axes without the ring, shape (N, branches, K − 1), with the preferred branch
        first and NaN where the goniometer cannot reach. Limits are not applied.
        """
        holder, origin = self.holder_frames(rotation, positions_mm)
        if self.arm:
            return arms.inverse(self.arm, holder, origin - self.base_mm)
        delta, tilt, spin = arms.zyz_deg(holder).T
        lift = np.where(positions_mm.any(axis=-1), np.nan, 0.0)  # stages cannot shift the sample
        upright = np.stack([delta, 90 - tilt, spin - 90, lift], axis=-1)
        flipped = np.stack([delta + 180, 90 + tilt, spin + 90, lift], axis=-1)
        return np.asarray((np.stack([upright, flipped], axis=1) + 180.0) % 360.0 - 180.0)

    def wrapped(self, coordinates: Floats, centre: Floats) -> Floats:
        """Add whole turns, to come within the limits and then as near to `centre` as they allow."""
        fewest = np.ceil((self.low - ROUNDING - coordinates) / 360)
        most = np.floor((self.high + ROUNDING - coordinates) / 360)
        # The bias settles a tie the same way whatever the rounding.
        nearest = np.round((centre - coordinates) / 360 + ROUNDING)
        turned = np.clip(coordinates + 360 * np.clip(nearest, fewest, most), self.low, self.high)
        can_turn = (fewest <= most) & [name != "lift" for name in self.names]
        return np.asarray(np.where(can_turn, turned, coordinates).round(9) + 0.0)  # no −0.0

    def allowed(self, coordinates: Floats) -> NDArray[np.bool_]:
        """Return which rows lie within the limits, on the positive side of the wrist singularity.

        A leg between two such rows cannot cross the singularity.
        """
        within = (coordinates >= self.low - ROUNDING) & (coordinates <= self.high + ROUNDING)
        if self.min_wrist_deg is not None:
            within[..., 4] &= coordinates[..., 4] >= self.min_wrist_deg
        return np.asarray(within.all(axis=-1))

    def limit_violation(self, row: Floats, allow_singular: bool = False) -> str | None:
        """Return why `allowed` refuses a row, or None. `allow_singular` checks only the limits."""
        for name, value, low, high in zip(self.names, row, self.low, self.high, strict=True):
            if not low - ROUNDING <= value <= high + ROUNDING:
                unit = " mm" if name == "lift" else "°"
                limit = "the cable wrap" if name == "ring" else "its limits"
                return (
                    f"{'the ring' if name == 'ring' else name} would stand at {value:.6g}{unit}, "
                    f"beyond {limit} of {low:g}{unit} to {high:g}{unit}"
                )
        if self.min_wrist_deg is not None and row[4] < self.min_wrist_deg and not allow_singular:
            return (
                f"J5 would stand at {row[4]:.2f}°, and must stay {self.min_wrist_deg:g}° "
                "above the wrist singularity at 0°"
            )
        return None

    def why_out_of_reach(self, rotation: Floats, position_mm: Floats) -> str:
        """Return the reason why `solve` finds nothing for one rotation and position."""
        if position_mm.any() and not (self.arm and self.arm.has_j4):
            return (
                f"this goniometer cannot shift the sample to ({position_mm[0]:g}, "
                f"{position_mm[1]:g}) mm; it measures the centre"
            )
        if self.arm is None or (not self.arm.has_j4 and self.face_mm[1]):
            return "out of reach: five axes cannot turn a sample held by its edge to this geometry"
        holder, origin = self.holder_frames(rotation[None], position_mm[None])
        x, y, z = arms.wrist_centre(self.arm, holder, origin - self.base_mm)[0]
        if (off_axis_mm := math.hypot(x, y)) < self.arm.sideways_mm:
            return (
                f"out of reach: the wrist would be {off_axis_mm:.1f} mm from the waist axis, "
                f"and cannot come nearer than {self.arm.sideways_mm:g} mm"
            )
        reach_mm = self.arm.upper_mm + self.arm.fore_mm
        return (
            f"out of reach: the wrist would be {math.hypot(x, y, z):.0f} mm from the shoulder, "
            f"and the arm spans {abs(self.arm.upper_mm - self.arm.fore_mm):g} to {reach_mm:g} mm"
        )

    def frames(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Return the rotations (N, 8, 3, 3) and origins (N, 8, 3) of the links in the lab."""
        rotations = np.tile(np.eye(3), (len(coordinates), RING + 1, 1, 1))
        origins = np.zeros((len(coordinates), RING + 1, 3))
        rotations[:, RING] = turn("z", coordinates[:, -1])
        if self.arm:
            rotations[:, 1:RING], origins[:, 1:RING] = arms.link_frames(self.arm, coordinates)
            origins[:, 1:RING] += self.base_mm
        else:
            delta, gamma, roll, lift = coordinates[:, :4].T
            rotations[:, HOLDER] = turn("z", delta) @ turn("y", 90 - gamma) @ turn("z", 90 + roll)
            origins[:, 1:RING, 2] = lift[:, None]
        return rotations, origins

    def reached(self, pose: Pose) -> tuple[Floats, Floats]:
        """Return the geometry in degrees and the position on the sample in mm for a pose."""
        if self.arm:
            holder, origin = arms.flange_frame(self.arm, pose.axes)
            centre = origin + self.base_mm + holder @ self.face_mm
        else:
            delta, gamma, roll, lift = pose.axes
            holder, centre = arms.euler_zyz(delta, 90 - gamma, 90 + roll), np.array([0, 0, lift])
        face, ring = holder @ self.wedge, math.radians(pose.ring_deg)
        beams = [face[0].tolist(), ((math.cos(ring), math.sin(ring), 0.0) @ face).tolist()]
        angles = []
        # As frames.geometry_of, in plain floats: this runs for every block of readings.
        for x, y, z in reversed(beams) if self.source_on_ring else beams:
            angles.append(math.degrees(math.atan2(math.hypot(x, y), z)))
            angles.append(round(math.degrees(math.atan2(y, x)), 7) % 360.0)
        return np.array(angles), -centre @ face[:, :2]
