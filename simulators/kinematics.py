"""Where the simulated mechanics put the sample, worked out frame by frame from the joints.

None of this is shared with the planner, so that an error in either shows as a wrong result. The
lab's origin is where the beams cross, with +x towards the fixed instrument and +z up.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gonio.config.mechanics import GoniometerSection
from gonio.config.sample import Sample
from gonio.simulators.hardware import Hardware

Floats: TypeAlias = NDArray[np.float64]


class Frame(NamedTuple):
    """A frame's axes, as columns, and its origin, both given in its parent frame or the lab."""

    rotation: Floats
    origin_mm: Floats

    def shifted(self, y_mm: float = 0.0, z_mm: float = 0.0) -> "Frame":
        """Return this frame, moved along its own axes."""
        return Frame(self.rotation, self.origin_mm + self.rotation @ (0.0, y_mm, z_mm))

    def turned(self, rotation: Floats) -> "Frame":
        """Return this frame, turned about its origin by a rotation given in its own axes."""
        return Frame(self.rotation @ rotation, self.origin_mm)

    def carrying(self, child: "Frame") -> "Frame":
        """Return a frame that is given in this one, in this one's parent."""
        origin_mm = self.origin_mm + self.rotation @ child.origin_mm
        return Frame(self.rotation @ child.rotation, origin_mm)


class SampleFrames(NamedTuple):
    """The centres of a sample's back and of its face, with z along the face's outward normal."""

    back: Frame
    face: Frame


class KinematicChain(NamedTuple):
    """An arm's dimensions, and the top speed and limits of each joint."""

    offsets_mm: tuple[tuple[float, float, float], ...]  # to each joint from the one before
    speeds_deg_per_s: tuple[float, ...]
    limits_deg: tuple[tuple[float, float], ...]


# Both arms turn about these axes, and point straight up at zero.
JOINT_AXES = "zyyzyz"
CHAINS = {
    "tx60": KinematicChain(
        ((0, 0, 375), (0, 0, 0), (0, 20, 290), (0, 0, 0), (0, 0, 310), (0, 0, 70)),
        (435, 410, 540, 995, 1065, 1445),
        ((-180, 180), (-127.5, 127.5), (-142.5, 142.5), (-270, 270), (-122.5, 132.5), (-270, 270)),
    ),
    "rv2aj": KinematicChain(
        ((0, 0, 300), (0, 0, 0), (0, 0, 250), (0, 0, 0), (0, 0, 160), (0, 0, 72)),
        (180, 90, 135, 180, 180, 210),
        ((-150, 150), (-60, 120), (-110, 120), (0, 0), (-90, 90), (-200, 200)),
    ),
}
STAGES = ("delta", "gamma", "roll", "lift")

_IDENTITY = np.eye(3)
# The cross product with each axis, as a matrix.
_CROSS = dict(zip("xyz", np.cross(np.eye(3), np.eye(3)[:, None]), strict=True))


def turn(axis: str, angle_deg: ArrayLike) -> Floats:
    """Return the right-handed rotation about "x", "y" or "z", for one angle or many."""
    angle, cross = np.radians(angle_deg)[..., None, None], _CROSS[axis]
    return np.asarray(_IDENTITY + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross))


def link_frames(kind: str, height_mm: float, joints_deg: Iterable[ArrayLike]) -> list[Frame]:
    """Return each link's frame in the lab; the last is the flange. A joint may be an array."""
    rotation, origin, frames = _IDENTITY, np.array([0.0, 0.0, -height_mm]), []
    for axis, offset, angle in zip(JOINT_AXES, CHAINS[kind].offsets_mm, joints_deg, strict=True):
        origin = origin + rotation @ offset
        rotation = rotation @ turn(axis, angle)
        frames.append(Frame(rotation, origin))
    return frames


def stage_rotation(delta_deg: ArrayLike, gamma_deg: ArrayLike, roll_deg: ArrayLike) -> Floats:
    """Return the holder's rotation on stages. At zero it faces the fixed beam, with y up."""
    tilt, spin = np.subtract(90, gamma_deg), np.add(90, roll_deg)
    return turn("z", delta_deg) @ turn("y", tilt) @ turn("z", spin)


@lru_cache(maxsize=16)
def mounted_sample(goniometer: GoniometerSection, sample: Sample, by_edge: bool) -> SampleFrames:
    """Return where a sample is in the frame of an arm's flange, or of the last stage."""
    carrier = Frame(_IDENTITY, np.zeros(3))
    if goniometer.is_arm:
        back = carrier.shifted(z_mm=goniometer.holder_mm)
        if by_edge:  # the bracket grips the sample's −y edge
            gripped_edge = back.shifted(y_mm=goniometer.edge_holder_mm)
            height_mm = sample.size_mm[0] if sample.is_round else sample.size_mm[1]
            back = gripped_edge.shifted(y_mm=height_mm / 2)
    else:  # stages turn about the centre of the face, whatever the sample's thickness
        back = carrier.shifted(z_mm=-sample.thickness_mm)
    about_x_deg, about_y_deg = sample.wedge_deg
    wedge = turn("y", about_y_deg) @ turn("x", about_x_deg)
    return SampleFrames(back, back.shifted(z_mm=sample.thickness_mm).turned(wedge))


def face_frame(hardware: Hardware, sample: Sample, time_s: float) -> Frame:
    """Return the centre of the sample's face in the lab, without the hidden errors."""
    goniometer = hardware.bench.goniometer
    if goniometer.is_arm:
        joints = hardware.movers["arm"].at(time_s)
        carrier = link_frames(goniometer.kind, goniometer.height_mm, joints)[-1]
    else:
        delta, gamma, roll, lift = (
            hardware.movers[name].at(time_s)[0] if name in hardware.movers else 0.0
            for name in STAGES
        )
        carrier = Frame(stage_rotation(delta, gamma, roll), np.array([0.0, 0.0, lift]))
    return carrier.carrying(mounted_sample(goniometer, sample, hardware.by_edge).face)
