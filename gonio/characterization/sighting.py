"""Where a beam meets the aperture, and how the errors of the axes would move it there."""

import math
from typing import NamedTuple

import numpy as np

from gonio.characterization.findings import InconclusiveError
from gonio.characterization.levels import Levels
from gonio.characterization.mirror import RIM_REL, Mirror
from gonio.geometry.frames import lay_out
from gonio.model.arrays import Floats
from gonio.model.blocks import Block

# True minus set. The last three only have to be allowed for.
ERRORS = (
    "ring_mrad",
    "delta_mrad",
    "gamma_mrad",
    "sample_tilt_x_mrad",
    "sample_tilt_y_mrad",
    "centring_y_mm",
    "centring_z_mm",
    "face_height_mm",
)
ACROSS, UP = 0, 1

_NO_ERRORS = np.zeros(len(ERRORS))
_UP = np.array([0.0, 0.0, 1.0])
_SMALL = 1e-3
_LEAST_SLOPE_REL = 0.3


class Sighting(NamedTuple):
    """The beam lay `miss_mm` from where it should, which is `sensitivities` times the errors."""

    miss_mm: float
    u_mm: float
    sensitivities: Floats
    profile: tuple[Floats, Floats]


class Jitter(NamedTuple):
    """The beam's scatter on return to one place, and how much of that is only noise."""

    mm: float
    dof: float = math.inf
    noise_mm: float = 0.0


def miss_mm(mirror: Mirror, block: Block, errors: Floats = _NO_ERRORS) -> Floats:
    """From the aperture's centre to the beam's, across and up, for the pose as read back."""
    ring, delta, gamma, tilt_x, tilt_y = 1e-3 * errors[:5]
    ring += math.radians(block.ring_deg)
    start, direction = np.array([0.0, *errors[5:7]]), np.array([-1.0, 0.0, 0.0])
    if block.role != "incident":
        side, on_ring = math.copysign(1, block.ring_deg), mirror.job.bench.source_on_ring
        x, y, normal = lay_out(block.angles_deg, side, on_ring).rotation.T
        level = np.array([-normal[1], normal[0], 0.0])
        raised = (_UP - normal[2] * normal) / np.linalg.norm(level)
        normal = normal + delta * level + gamma * raised - tilt_x * y + tilt_y * x
        normal /= np.linalg.norm(normal)
        start = start + direction * (errors[7] - normal @ start) / (normal @ direction)
        direction = direction - 2 * (normal @ direction) * normal
    cos, sin = math.cos(ring), math.sin(ring)
    outward = np.array([cos, sin, 0.0])
    hit = start + direction * (mirror.distance_mm - outward @ start) / (outward @ direction)
    return np.array([hit[1] * cos - hit[0] * sin, hit[2]])


def sighting(mirror: Mirror, levels: Levels, axis: int, jitter_mm: float) -> Sighting:
    """From the centroid of a sweep through the aperture, whatever the beam's own profile."""
    x_mm = np.array([miss_mm(mirror, block)[axis] for block in levels.blocks])
    share = levels.value / levels.value.max()
    if not max(share[0], share[-1]) < RIM_REL:
        raise InconclusiveError(
            "a sweep through the aperture did not end in the dark. Check that the face is a "
            f"mirror, and that its beam lies within {mirror.margin_mm:g} mm of the centre; a "
            "known tilt belongs in sample.wedge_deg"
        )
    weights = share * abs(np.gradient(x_mm))
    centre_mm = float(np.average(x_mm, weights=weights))
    lever = (x_mm - centre_mm) / share.sum()
    u_mm = math.hypot(
        jitter_mm * np.linalg.norm(lever * np.gradient(share, x_mm)),
        np.linalg.norm(lever * levels.u) / levels.value.max(),
        mirror.ripple(1 / mirror.step_mm)[1] * mirror.step_mm / (2 * math.pi),
    )
    block = levels.blocks[len(levels.blocks) // 2]
    moved = [miss_mm(mirror, block, _SMALL * unit)[axis] for unit in np.eye(len(ERRORS))]
    sensitivities = (np.array(moved) - miss_mm(mirror, block)[axis]) / _SMALL
    return Sighting(-centre_mm, u_mm, sensitivities, (x_mm, share))


def jitter(mirror: Mirror, levels: Levels, axis: int) -> Jitter | None:
    """The takes go round: away, to one place on the aperture's edge, away, to another. None if
    they missed the edge."""
    full = levels.value[::2].mean()
    inner, outer = (levels.value[first::4] / full for first in (1, 3))
    first, second = (miss_mm(mirror, levels.blocks[at])[axis] for at in (1, 3))
    fall = float(inner.mean() - outer.mean())
    slope = fall / abs(second - first)
    if not slope > _LEAST_SLOPE_REL * 2 / (math.pi * mirror.beam_mm):
        return None
    scatter, count = math.sqrt((inner.var(ddof=1) + outer.var(ddof=1)) / 2), len(inner)
    dof = 1 / (1 / (2 * count - 2) + 4 * (scatter / fall) ** 2 / count)  # the slope's doubt too
    noise = math.sqrt(float(np.mean(levels.u_light[1::2] ** 2))) / full
    return Jitter(scatter / slope, dof, noise / slope)
