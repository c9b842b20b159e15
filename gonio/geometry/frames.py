"""Conversion between a geometry in the sample's frame and the positions of sample and ring.

On the bench both beams are horizontal: one is fixed, and the other turns with the ring. The sample
is tilted so that they meet it at the wanted angles.

The lab frame has its origin at the measured point on the sample. +x points along the fixed beam,
towards the source (or the detector, where the source rides on the ring), and +z points up. At a
ring angle g, the other beam lies along (cos g, sin g, 0).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gonio.geometry.angles import Floats, directions, polar_deg, s_direction, separation_deg

# Below this sine of the ring angle, the two beams define no plane.
_COLLINEAR = 1e-9


class Layout(NamedTuple):
    """The orientation of the sample and the ring angle that realize a geometry.

    Attributes:
        rotation: From the sample's frame to the lab's, shape (..., 3, 3). The last column is the
            sample's normal.
        ring_deg: The signed angle from the fixed beam to the one on the ring.
    """

    rotation: Floats
    ring_deg: Floats


def lay_out(angles_deg: ArrayLike, side: ArrayLike, source_on_ring: bool = False) -> Layout:
    """Return the sample's orientation and the ring angle for geometries of shape (..., 4).

    Each geometry can be realized with the ring on either side of the fixed beam. `side` is +1 or
    −1, the sign of the ring angle.
    """
    angles = np.asarray(angles_deg, dtype=float)
    if source_on_ring:
        angles = angles[..., [2, 3, 0, 1]]
    fixed, moving = directions(angles)
    sign = np.asarray(side, dtype=float)
    plane_normal = np.cross(fixed, moving)
    sine = np.linalg.norm(plane_normal, axis=-1, keepdims=True)
    collinear_up = s_direction(angles[..., 1])
    up = sign[..., None] * np.where(
        sine > _COLLINEAR, plane_normal / np.maximum(sine, _COLLINEAR), collinear_up
    )
    rotation = np.stack(np.broadcast_arrays(fixed, np.cross(up, fixed), up), axis=-2)
    return Layout(rotation, sign * separation_deg(fixed, moving))


def geometry_of(layout: Layout, source_on_ring: bool = False) -> Floats:
    """Return θi, φi, θr and φr in degrees, the inverse of `lay_out`. At θ = 0, φ is arbitrary."""
    ring = np.radians(layout.ring_deg)[..., None]
    fixed = layout.rotation[..., 0, :]
    moving = np.cos(ring) * fixed + np.sin(ring) * layout.rotation[..., 1, :]
    source, detector = (moving, fixed) if source_on_ring else (fixed, moving)
    return np.stack([*polar_deg(source), *polar_deg(detector)], axis=-1)


def s_angles_deg(angles_deg: ArrayLike, rotation: Floats) -> tuple[Floats, Floats]:
    """Return ψi and ψr, the angles from the lab's vertical to each beam's s axis, modulo 180°.

    `rotation` is that of the geometry's `Layout`. The angles are right-handed about the beam's
    outward direction, which for the incident beam is against the light's travel. p lies at ψ + 90°.
    """
    angles = np.asarray(angles_deg, dtype=float)
    up = rotation[..., 2, :]

    def psi(outward: Floats, phi_deg: Floats) -> Floats:
        s = s_direction(phi_deg)
        angle = np.arctan2(np.sum(np.cross(up, s) * outward, axis=-1), np.sum(up * s, axis=-1))
        return np.asarray(np.round(np.degrees(angle), 9) % 180.0)

    incident, reflected = directions(angles)
    return psi(incident, angles[..., 1]), psi(reflected, angles[..., 3])
