"""Measurement geometries in the sample's frame, and the ways people write them.

The frame's z axis is the sample's normal. The polar angle θ counts from z, and the azimuth φ from x
towards y. Throughout gonio, an array named `angles_deg` has θi, φi, θr and φr along its last axis.
"""

import re
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]

_NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
_DIRECTION = rf"\(?{_NUMBER}(?:,{_NUMBER})?\)?"
_GEOMETRY = re.compile(rf"{_DIRECTION}[:/]{_DIRECTION}")


class Geometry(NamedTuple):
    """The directions of illumination and viewing, in the sample's frame.

    Both directions point away from the surface, so the specular direction has θr = θi and φr − φi =
    180°. `str()` gives the form that scan files use, such as `45,0:45,90`.

    Attributes:
        theta_i: The angle between the sample's normal and the direction to the source, in degrees.
        phi_i: The azimuth of the source, in degrees from the sample's x axis towards its y axis.
        theta_r: The angle between the normal and the direction to the detector, in degrees. It is
            above 90 for transmitted light.
        phi_r: The azimuth of the detector, in degrees, counted like `phi_i`.
    """

    theta_i: float
    phi_i: float
    theta_r: float
    phi_r: float

    def __str__(self) -> str:
        return f"{self.theta_i:g},{self.phi_i:g}:{self.theta_r:g},{self.phi_r:g}"


def parse_geometry(text: str) -> Geometry:
    """Parse a geometry written as `0:45`, `6/-6`, `45,0:45,90` or `(45°, 0°):(45°, 90°)`.

    Illumination comes first. Without azimuths the angles are signed and lie in one plane, so `6/-6`
    is specular. The result is normalized.

    Raises:
        ValueError: The text is not a geometry, or a polar angle is out of range.
    """
    cleaned = re.sub(r"[°º]", "", text.replace("−", "-")).strip()
    match = _GEOMETRY.fullmatch(re.sub(r"\s*([,:/()])\s*", r"\1", cleaned))
    if match is None:
        raise ValueError(f"{text!r} is not a geometry; write it as 0:45, 6/-6 or 45,0:45,90")
    if (match[2] is None) != (match[4] is None):
        raise ValueError(
            f"{text!r} gives an azimuth on one side only; "
            "give both, as in 45,0:45,90, and write decimals with a point"
        )
    angles = [float(group or 0) for group in match.groups()]
    if not np.isfinite(angles).all() or abs(angles[0]) >= 90 or abs(angles[2]) > 180:
        raise ValueError(f"{text!r}: θi must be below 90° and θr at most 180°")
    return Geometry(*normalize(angles).tolist())


def normalize(angles_deg: ArrayLike) -> Floats:
    """Return the same geometries with θ ≥ 0 and φ in [0, 360), shape (..., 4).

    A negative θ becomes a positive one at φ + 180°.
    """
    angles = np.array(angles_deg, dtype=float)
    theta, phi = angles[..., 0::2], angles[..., 1::2]
    phi[...] = (phi + np.where(theta < 0, 180.0, 0.0)) % 360.0
    phi[phi == 360.0] = 0.0  # a tiny negative φ rounds to 360
    theta[...] = np.abs(theta)
    return angles


def direction(theta_deg: ArrayLike, phi_deg: ArrayLike) -> Floats:
    """Return the unit vectors with these polar angles and azimuths, shape (..., 3)."""
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    sine = np.sin(theta)
    return np.stack(np.broadcast_arrays(sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)), -1)


def s_direction(phi_deg: ArrayLike) -> Floats:
    """Return the unit vector of s polarization for a beam at this azimuth, shape (..., 3).

    It is perpendicular to the plane of the beam and the normal. Taking it from φ alone keeps it
    defined at θ = 0.
    """
    phi = np.radians(phi_deg)
    return np.stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)], -1)


def directions(angles_deg: ArrayLike) -> tuple[Floats, Floats]:
    """Return the unit vectors towards the source and the detector, each of shape (..., 3)."""
    angles = np.asarray(angles_deg, dtype=float)
    return direction(angles[..., 0], angles[..., 1]), direction(angles[..., 2], angles[..., 3])


def polar_deg(vector: Floats) -> tuple[Floats, Floats]:
    """Return θ and φ of vectors of shape (..., 3), which need not have unit length."""
    x, y, z = np.moveaxis(vector, -1, 0)
    return np.degrees(np.arctan2(np.hypot(x, y), z)), np.degrees(np.arctan2(y, x)) % 360.0


def off_specular_deg(angles_deg: ArrayLike) -> Floats:
    """Return the angle between each geometry's viewing direction and its specular direction."""
    source, detector = directions(angles_deg)
    return separation_deg(source * (-1, -1, 1), detector)


def viewing_separation_deg(angles_deg: ArrayLike, others_deg: ArrayLike) -> Floats:
    """The angle between the detector's directions in two geometries."""
    return separation_deg(directions(angles_deg)[1], directions(others_deg)[1])


def separation_deg(a: Floats, b: Floats) -> Floats:
    """Return the angle between unit vectors. Unlike arccos, this is precise near 0 and 180°."""
    angle = np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, axis=-1))
    return np.asarray(np.degrees(angle))


def half_vector(angles_deg: ArrayLike) -> Floats:
    """Return the normal of the facet that mirrors the source into the detector, shape (..., 3).

    A glossy sample's BRDF depends mostly on it. A detector behind the sample is first mirrored to
    the front, so that the straight direction takes the place of the specular one.
    """
    source, detector = directions(angles_deg)
    detector[..., 2] = np.abs(detector[..., 2])
    between = source + detector
    return np.asarray(between / np.linalg.norm(between, axis=-1, keepdims=True))


def stepped(angles_deg: Floats, beam: int, towards: Floats, step_rad: ArrayLike) -> Floats:
    """Return geometries (N, 4) with one beam turned by an angle, towards unit vectors across it.

    Beam 0 is the incident one.
    """
    step = np.reshape(step_rad, (-1, 1))
    moved = np.cos(step) * directions(angles_deg)[beam] + np.sin(step) * towards
    other = angles_deg.copy()
    other[:, 2 * beam], other[:, 2 * beam + 1] = polar_deg(moved)
    return other
