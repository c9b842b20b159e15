"""Measures where a beam meets the aperture, and models how errors of alignment move it there."""

import math
from typing import NamedTuple

import numpy as np

from gonio.characterization.findings import InconclusiveError
from gonio.characterization.mirror import MAX_RIM_REL, MirrorSetup
from gonio.characterization.signals import NetSignals
from gonio.geometry.frames import lay_out
from gonio.model.arrays import Floats
from gonio.model.blocks import Block

# The errors of alignment, each as true minus set. Δ turns the sample about the vertical, and Γ
# tilts it upwards. The last three are fitted only so that they do not bias the others.
ERROR_NAMES = (
    "ring_mrad",
    "delta_mrad",
    "gamma_mrad",
    "sample_tilt_x_mrad",
    "sample_tilt_y_mrad",
    "centring_y_mm",
    "centring_z_mm",
    "face_height_mm",
)
ACROSS, UP = 0, 1  # the axes in the aperture's plane

_NO_ERRORS = np.zeros(len(ERROR_NAMES))
_UP = np.array([0.0, 0.0, 1.0])
_DERIVATIVE_STEP = 1e-3
_LEAST_SLOPE_REL = 0.3


class BeamOffset(NamedTuple):
    """How far the beam lay from where a perfect bench would put it, along one axis.

    Attributes:
        offset_mm: The measured offset.
        u_mm: Its standard uncertainty.
        sensitivities: Its derivative by each of `ERROR_NAMES`, in mm per unit of that error.
        profile: The sweep, as positions in mm and signals relative to the peak.
    """

    offset_mm: float
    u_mm: float
    sensitivities: Floats
    profile: tuple[Floats, Floats]


class Jitter(NamedTuple):
    """The scatter of the beam's position when the bench returns to one pose.

    Attributes:
        mm: The standard deviation at the aperture.
        dof: Its degrees of freedom.
        noise_mm: The part of it that is only noise of the signal.
    """

    mm: float
    dof: float = math.inf
    noise_mm: float = 0.0


def trace_beam_mm(mirror: MirrorSetup, block: Block, errors: Floats = _NO_ERRORS) -> Floats:
    """Trace the beam for a block's pose as read back, and return where it meets the aperture.

    The result is (across, up) from the aperture's centre. `errors` are as in `ERROR_NAMES`.
    """
    ring, delta, gamma, tilt_x, tilt_y = 1e-3 * errors[:5]
    ring += math.radians(block.ring_deg)
    start, direction = np.array([0.0, *errors[5:7]]), np.array([-1.0, 0.0, 0.0])
    if block.role != "incident":
        side, on_ring = math.copysign(1, block.ring_deg), mirror.experiment.bench.source_on_ring
        x, y, normal = lay_out(block.angles_deg, side, on_ring).rotation.T
        horizontal = np.array([-normal[1], normal[0], 0.0])
        upward = (_UP - normal[2] * normal) / np.linalg.norm(horizontal)
        normal = normal + delta * horizontal + gamma * upward - tilt_x * y + tilt_y * x
        normal /= np.linalg.norm(normal)
        start = start + direction * (errors[7] - normal @ start) / (normal @ direction)
        direction = direction - 2 * (normal @ direction) * normal
    cos, sin = math.cos(ring), math.sin(ring)
    outward = np.array([cos, sin, 0.0])
    hit = start + direction * (mirror.distance_mm - outward @ start) / (outward @ direction)
    return np.array([hit[1] * cos - hit[0] * sin, hit[2]])


def beam_offset(
    mirror: MirrorSetup, signals: NetSignals, axis: int, jitter_mm: float
) -> BeamOffset:
    """Find the beam's offset along `axis` from a sweep through the aperture.

    The sweep's centroid is used, since it does not depend on the beam's own profile.
    """
    x_mm = np.array([trace_beam_mm(mirror, block)[axis] for block in signals.blocks])
    profile = signals.value / signals.value.max()
    if not max(profile[0], profile[-1]) < MAX_RIM_REL:
        raise InconclusiveError(
            "a sweep through the aperture did not end in the dark. Check that the face is a "
            f"mirror, and that its beam lies within {mirror.margin_mm:g} mm of the centre; a "
            "known tilt belongs in sample.wedge_deg"
        )
    weights = profile * abs(np.gradient(x_mm))
    centre_mm = float(np.average(x_mm, weights=weights))
    lever = (x_mm - centre_mm) / profile.sum()
    # From the pointing, from noise, and from the finite step.
    u_mm = math.hypot(
        jitter_mm * np.linalg.norm(lever * np.gradient(profile, x_mm)),
        np.linalg.norm(lever * signals.u) / signals.value.max(),
        mirror.ripple(1 / mirror.step_mm)[1] * mirror.step_mm / (2 * math.pi),
    )
    block = signals.blocks[len(signals.blocks) // 2]
    moved = [
        trace_beam_mm(mirror, block, _DERIVATIVE_STEP * unit)[axis]
        for unit in np.eye(len(ERROR_NAMES))
    ]
    sensitivities = (np.array(moved) - trace_beam_mm(mirror, block)[axis]) / _DERIVATIVE_STEP
    return BeamOffset(-centre_mm, u_mm, sensitivities, (x_mm, profile))


def pointing_jitter(mirror: MirrorSetup, signals: NetSignals, axis: int) -> Jitter | None:
    """Find the beam's jitter from repeated returns to the aperture's edge.

    The blocks cycle through four poses: away with full signal, just inside the edge, away, and just
    outside the edge. The slope between the two on the edge converts the scatter of their signals
    into a length. Returns None if that slope is too small, because the beam missed the edge.
    """
    full = signals.value[::2].mean()
    inner, outer = (signals.value[first::4] / full for first in (1, 3))
    first, second = (trace_beam_mm(mirror, signals.blocks[index])[axis] for index in (1, 3))
    fall = float(inner.mean() - outer.mean())
    slope = fall / abs(second - first)
    if not slope > _LEAST_SLOPE_REL * 2 / (math.pi * mirror.beam_radius_mm):
        return None
    scatter, count = math.sqrt((inner.var(ddof=1) + outer.var(ddof=1)) / 2), len(inner)
    # The second term allows for the uncertainty of the slope.
    dof = 1 / (1 / (2 * count - 2) + 4 * (scatter / fall) ** 2 / count)
    noise = math.sqrt(float(np.mean(signals.u_light[1::2] ** 2))) / full
    return Jitter(scatter / slope, dof, noise / slope)
