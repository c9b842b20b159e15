"""A goniometer with a sample on it, as rows of coordinates: its own axes, then the ring."""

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

_ARM_RAMP_S = 0.2
_BY_HAND_S = 30.0
# Rounding in the kinematics must not refuse a pose that lies exactly at a limit.
ROUNDING = 1e-6


class Pose(NamedTuple):
    """An arm's six joints, or else (delta, gamma, roll, lift), and the ring's angle."""

    axes: tuple[float, ...]
    ring_deg: float


def rows(poses: Sequence[Pose]) -> Floats:
    return np.array([(*pose.axes, pose.ring_deg) for pose in poses], dtype=float)


def pose_of(row: Sequence[float]) -> Pose:
    return Pose(tuple(row[:-1]), row[-1])


class Mechanism:
    def __init__(self, bench: Bench, sample: Sample, by_edge: bool) -> None:
        goniometer = self.goniometer = bench.goniometer
        self.arm = arms.ARMS.get(goniometer.kind)
        self.by_hand = goniometer.kind == "manual"
        self.source_on_ring = bench.source_on_ring
        self.wedge = turn("y", sample.wedge_deg[1]) @ turn("x", sample.wedge_deg[0])
        self.face_mm = np.array(face_centre_mm(goniometer, sample, by_edge))
        self.base_mm = np.array([0.0, 0.0, -goniometer.height_mm])
        # Low and high limit, speed, time to reach that speed, and tolerance.
        table: dict[str, tuple[float, ...]] = {}
        if self.arm:
            for joint, limits in enumerate(self.arm.limits_deg):
                speed = self.arm.speeds_deg_per_s[joint] * goniometer.speed_rel
                table[f"J{joint + 1}"] = (*limits, speed, _ARM_RAMP_S, goniometer.tolerance_deg)
        else:
            spans = {"delta": 180.0, "gamma": 90.0, "roll": 180.0, "lift": goniometer.retract_mm}
            for name, span in spans.items():
                span *= self.by_hand
                table[name] = (-span, span, 1.0, 0.0, goniometer.tolerance_deg)
        for name in goniometer.driven_axes:
            axis = bench.axes[name]
            table[name] = (*axis.limits, axis.speed, axis.speed / axis.acceleration, axis.tolerance)
        self.names = list(table)
        self.low, self.high, self.speed, self._ramp_s, self.tolerance = np.array(
            list(table.values())
        ).T
        # Coordinates of one group keep in step; different groups do not.
        self.groups = np.array([0] * 6 + [1] if self.arm else range(5))
        has_wrist = self.arm is not None and self.arm.has_j4
        self.min_wrist_deg = goniometer.min_wrist_deg if has_wrist else None

    def times_s(self, steps: Floats) -> Floats:
        """How long each coordinate takes for steps of shape (..., K)."""
        cruise, ramp = np.abs(steps) / self.speed, self._ramp_s
        times = np.where(cruise < ramp, 2 * np.sqrt(cruise * ramp), cruise + ramp)
        if self.by_hand:
            times[..., :-1] = _BY_HAND_S * (np.abs(steps) > self.tolerance)[..., :-1]
        return np.asarray(times)

    def leg_s(self, steps: Floats) -> Floats:
        return np.asarray(self.times_s(steps).max(axis=-1))

    def route_s(self, stops: Sequence[Pose]) -> float:
        table = rows(stops)
        return float(self.leg_s(table[1:] - table[:-1]).sum())

    def holder_frames(self, rotation: Floats, positions_mm: Floats) -> tuple[Floats, Floats]:
        """Where the holder must be for the face to have that rotation and measured point."""
        holder = rotation @ self.wedge.T
        centre = -np.einsum("nij,nj->ni", rotation[..., :2], positions_mm)
        return holder, centre - holder @ self.face_mm

    def solve(self, rotation: Floats, positions_mm: Floats) -> Floats:
        """The axes (N, branches, K − 1), the preferred branch first; NaN where out of reach."""
        holder, origin = self.holder_frames(rotation, positions_mm)
        if self.arm:
            return arms.inverse(self.arm, holder, origin - self.base_mm)
        delta, tilt, spin = arms.zyz_deg(holder).T
        lift = np.where(positions_mm.any(axis=-1), np.nan, 0.0)
        upright = np.stack([delta, 90 - tilt, spin - 90, lift], axis=-1)
        over = np.stack([delta + 180, 90 + tilt, spin + 90, lift], axis=-1)
        return np.asarray((np.stack([upright, over], axis=1) + 180.0) % 360.0 - 180.0)

    def wrapped(self, coordinates: Floats, centre: Floats) -> Floats:
        """Add whole turns, to come within the limits and then as near to `centre` as they allow."""
        fewest = np.ceil((self.low - ROUNDING - coordinates) / 360)
        most = np.floor((self.high + ROUNDING - coordinates) / 360)
        # The bias settles a tie the same way whatever the rounding.
        nearest = np.round((centre - coordinates) / 360 + ROUNDING)
        turned = np.clip(coordinates + 360 * np.clip(nearest, fewest, most), self.low, self.high)
        fits = (fewest <= most) & [name != "lift" for name in self.names]
        return np.asarray(np.where(fits, turned, coordinates).round(9) + 0.0)

    def allowed(self, coordinates: Floats) -> NDArray[np.bool_]:
        """Whether rows lie within the limits and on the positive side of the wrist singularity.

        A leg between two such rows cannot cross it.
        """
        within = (coordinates >= self.low - ROUNDING) & (coordinates <= self.high + ROUNDING)
        if self.min_wrist_deg is not None:
            within[..., 4] &= coordinates[..., 4] >= self.min_wrist_deg
        return np.asarray(within.all(axis=-1))

    def fault(self, row: Floats, singular: bool = False) -> str | None:
        """Why `allowed` refuses a row; with `singular`, only for the limits."""
        for name, value, low, high in zip(self.names, row, self.low, self.high, strict=True):
            if not low - ROUNDING <= value <= high + ROUNDING:
                unit = " mm" if name == "lift" else "°"
                limit = "the cable wrap" if name == "ring" else "its limits"
                return (
                    f"{'the ring' if name == 'ring' else name} would stand at {value:.6g}{unit}, "
                    f"beyond {limit} of {low:g}{unit} to {high:g}{unit}"
                )
        if self.min_wrist_deg is not None and row[4] < self.min_wrist_deg and not singular:
            return (
                f"J5 would stand at {row[4]:.2f}°, and must stay {self.min_wrist_deg:g}° "
                "above the wrist singularity at 0°"
            )
        return None

    def out_of_reach(self, rotation: Floats, position_mm: Floats) -> str:
        """Why `solve` finds nothing."""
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
        """Rotations (N, 8, 3, 3) and origins (N, 8, 3) of the links that parts are fixed to."""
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
