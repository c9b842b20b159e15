"""Forward and inverse kinematics of the supported robot arms.

Their joints J1 to J6 turn about z, y, y, z, y and z, and the arm stands upright when all are zero.
A five-axis arm is treated as a six-axis one whose J4 is fixed at zero. Positions are in millimetres
from the middle of the mounting plane. The inverse follows Brandstötter, Angerer and Hofbaur, Proc.
Austrian Robotics Workshop (2014).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gonio.geometry.angles import Floats

# How far a five-axis arm's wrist may lie from the plane that its flange points along.
_IN_PLANE_MM = 1e-6


class ArmModel(NamedTuple):
    """The dimensions and joint limits of one model of arm.

    Attributes:
        shoulder_mm: The height of J2's axis above the mounting plane.
        sideways_mm: The offset of the forearm from J1's axis, along J2's axis.
        upper_mm: The length of the upper arm, from J2's axis to J3's.
        fore_mm: The length of the forearm, from J3's axis to the wrist centre.
        wrist_mm: The distance from the wrist centre to the flange.
        limits_deg: The lowest and highest angle of each joint.
        speeds_deg_per_s: The top speed of each joint.
        folded_deg: The joint angles of a low, folded pose with the flange facing forwards.
    """

    shoulder_mm: float
    sideways_mm: float
    upper_mm: float
    fore_mm: float
    wrist_mm: float
    limits_deg: tuple[tuple[float, float], ...]
    speeds_deg_per_s: tuple[float, ...]
    folded_deg: tuple[float, ...]

    @property
    def has_j4(self) -> bool:
        """Whether the forearm can roll, which makes this a six-axis arm."""
        return self.limits_deg[3] != (0, 0)

    @property
    def offsets_mm(self) -> Floats:
        """The vector to each joint from the one before, in the earlier link's frame: (6, 3)."""
        offsets = np.zeros((6, 3))
        offsets[:, 2] = self.shoulder_mm, 0, self.upper_mm, 0, self.fore_mm, self.wrist_mm
        offsets[2, 1] = self.sideways_mm
        return offsets


ARMS = {
    "tx60": ArmModel(
        shoulder_mm=375,
        sideways_mm=20,
        upper_mm=290,
        fore_mm=310,
        wrist_mm=70,
        limits_deg=(
            (-180, 180),
            (-127.5, 127.5),
            (-142.5, 142.5),
            (-270, 270),
            (-122.5, 132.5),
            (-270, 270),
        ),
        speeds_deg_per_s=(435, 410, 540, 995, 1065, 1445),
        folded_deg=(0, -100, 125, 0, 65, 0),
    ),
    "rv2aj": ArmModel(
        shoulder_mm=300,
        sideways_mm=0,
        upper_mm=250,
        fore_mm=160,
        wrist_mm=72,
        limits_deg=((-150, 150), (-60, 120), (-110, 120), (0, 0), (-90, 90), (-200, 200)),
        speeds_deg_per_s=(180, 90, 135, 180, 180, 210),
        folded_deg=(0, -58, 118, 0, 30, 0),
    ),
}


def turn(axis: str, angle_deg: ArrayLike) -> Floats:
    """Return right-handed rotation matrices about "x", "y" or "z", shape (..., 3, 3)."""
    angle, k = np.radians(angle_deg), "xyz".index(axis)
    i, j = (k + 1) % 3, (k + 2) % 3
    matrix = np.zeros((*angle.shape, 3, 3))
    matrix[..., k, k] = 1.0
    matrix[..., i, i] = matrix[..., j, j] = np.cos(angle)
    matrix[..., j, i] = np.sin(angle)
    matrix[..., i, j] = -matrix[..., j, i]
    return matrix


def euler_zyz(first_deg: float, second_deg: float, third_deg: float) -> Floats:
    """Return the matrix Rz Ry Rz for one set of angles, several times faster than `turn` would."""
    a, b, c = math.radians(first_deg), math.radians(second_deg), math.radians(third_deg)
    ca, cb, cc = math.cos(a), math.cos(b), math.cos(c)
    sa, sb, sc = math.sin(a), math.sin(b), math.sin(c)
    return np.array(
        [
            [ca * cb * cc - sa * sc, -ca * cb * sc - sa * cc, ca * sb],
            [sa * cb * cc + ca * sc, -sa * cb * sc + ca * cc, sa * sb],
            [-sb * cc, sb * sc, cb],
        ]
    )


def zyz_deg(rotation: Floats) -> Floats:
    """Return the angles (..., 3) that `euler_zyz` takes, with the second in [0, 180]."""
    x, y, z = rotation[..., 0, 2], rotation[..., 1, 2], rotation[..., 2, 2]
    first = np.arctan2(y, x)
    # The third angle is derived from the first, so that the two stay consistent where the second
    # is 0 or 180° and only their sum or difference is defined.
    row = np.cos(first)[..., None] * rotation[..., 1, :]
    row -= np.sin(first)[..., None] * rotation[..., 0, :]
    angles = first, np.arctan2(np.hypot(x, y), z), np.arctan2(row[..., 0], row[..., 1])
    return np.asarray(np.degrees(np.stack(angles, axis=-1)))


def link_frames(arm: ArmModel, joints_deg: Floats) -> tuple[Floats, Floats]:
    """Return the rotations (N, 6, 3, 3) and origins (N, 6, 3) of all links, for N poses.

    This is the forward kinematics. The last link is the flange.
    """
    rotations = np.empty((len(joints_deg), 6, 3, 3))
    rotations[:, [0, 3, 5]] = turn("z", joints_deg[:, [0, 3, 5]])
    rotations[:, [1, 2, 4]] = turn("y", joints_deg[:, [1, 2, 4]])
    for link in range(1, 6):
        rotations[:, link] = rotations[:, link - 1] @ rotations[:, link]
    offsets = arm.offsets_mm
    steps = np.empty((len(joints_deg), 6, 3))
    steps[:, 0] = offsets[0]
    steps[:, 1:] = rotations[:, :5, :, 1] * offsets[1:, 1:2]
    steps[:, 1:] += rotations[:, :5, :, 2] * offsets[1:, 2:]
    return rotations, np.cumsum(steps, axis=1)


def flange_frame(arm: ArmModel, joints_deg: Sequence[float]) -> tuple[Floats, Floats]:
    """Return the flange's rotation and origin for one pose, faster than `link_frames` would."""
    j1, j2, j3, j4, j5, j6 = joints_deg
    forearm = euler_zyz(j1, j2 + j3, 0.0)
    rotation = forearm @ euler_zyz(j4, j5, j6)
    elbow = euler_zyz(j1, j2, 0.0) @ (0.0, arm.sideways_mm, arm.upper_mm)
    origin = elbow + arm.fore_mm * forearm[:, 2] + arm.wrist_mm * rotation[:, 2]
    origin[2] += arm.shoulder_mm
    return rotation, origin


def wrist_centre(arm: ArmModel, rotation: Floats, origin_mm: Floats) -> Floats:
    """Return the point where the wrist's axes meet, relative to the shoulder, for flange frames."""
    return np.asarray(origin_mm - arm.wrist_mm * rotation[..., 2] - (0.0, 0.0, arm.shoulder_mm))


def inverse(arm: ArmModel, rotation: Floats, origin_mm: Floats) -> Floats:
    """Return the joint angles (N, 4, 6), in degrees, that give N flange frames.

    Each frame has four solutions, or branches: the shoulder leans back or forward, and the elbow
    bends either way. The first leans back and reaches forward from the elbow. A six-axis arm's
    other four, with the wrist flipped to J5 < 0, put every link in the same place and are left out.
    Joint limits are not applied. A branch that cannot reach the frame holds NaN.
    """
    positioning = _positioning_joints_deg(arm, rotation, origin_mm)
    forearm = turn("z", positioning[..., 0]) @ turn("y", positioning[..., 1] + positioning[..., 2])
    wrist = _wrist_joints_deg(arm, forearm.swapaxes(-1, -2) @ rotation[:, None])
    return (np.concatenate([positioning, wrist], axis=-1) + 180.0) % 360.0 - 180.0


def _positioning_joints_deg(arm: ArmModel, rotation: Floats, origin_mm: Floats) -> Floats:
    """Return J1 to J3, which place the wrist centre, for the four branches: shape (N, 4, 3)."""
    x, y, z = wrist_centre(arm, rotation, origin_mm).T[..., None]
    shoulder_sign, elbow_sign = np.array([1, -1, 1, -1]), np.array([1, -1, -1, 1])
    with np.errstate(invalid="ignore"):
        # `reach` is the wrist centre's signed horizontal distance within the arm's own plane.
        if arm.has_j4:
            reach = -shoulder_sign * np.sqrt(x**2 + y**2 - arm.sideways_mm**2)
            j1 = np.arctan2(y, x) - np.arctan2(arm.sideways_mm, reach)
        else:
            # Without J4 the flange can only point along the arm's plane, which fixes J1.
            j1 = np.arctan2(shoulder_sign * rotation[:, 1, 2:], shoulder_sign * rotation[:, 0, 2:])
            in_plane = np.abs(y * np.cos(j1) - x * np.sin(j1)) < _IN_PLANE_MM
            reach = np.where(in_plane, x * np.cos(j1) + y * np.sin(j1), np.nan)
        upper, fore = arm.upper_mm, arm.fore_mm
        j3 = elbow_sign * np.arccos((reach**2 + z**2 - upper**2 - fore**2) / (2 * upper * fore))
    j2 = np.arctan2(reach, z) - np.arctan2(fore * np.sin(j3), upper + fore * np.cos(j3))
    return np.asarray(np.degrees(np.stack([j1, j2, j3], axis=-1)))


def _wrist_joints_deg(arm: ArmModel, rotation: Floats) -> Floats:
    """Return J4 to J6 for rotations of the flange relative to the forearm."""
    if arm.has_j4:
        return zyz_deg(rotation)
    j5 = np.arctan2(rotation[..., 0, 2], rotation[..., 2, 2])
    j6 = np.arctan2(rotation[..., 1, 0], rotation[..., 1, 1])
    return np.asarray(np.degrees(np.stack([np.zeros_like(j5), j5, j6], axis=-1)))
