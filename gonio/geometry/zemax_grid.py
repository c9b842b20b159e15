"""Conversion between gonio's angles and Zemax's scatter angles, centred on the specular ray.

Zemax gives a sample rotation, which is φi; an angle of incidence, which is θi; an azimuth; and a
radial angle. The radial angle counts from the specular ray. Azimuth 0 points from that ray towards
the normal, and azimuths run anticlockwise as seen from above.
"""

import numpy as np
from numpy.typing import ArrayLike

from gonio.geometry.angles import (
    Floats,
    direction,
    normalize,
    polar_deg,
    s_direction,
    separation_deg,
)

# Rounding keeps points of the plane of incidence exactly in it.
_DECIMALS = 9


def from_zemax(zemax_deg: ArrayLike) -> Floats:
    """Convert rotation, incidence, azimuth and radial angle to θi, φi, θr, φr: shape (..., 4).

    Zemax's grid reaches below the surface, where θr is above 90°.
    """
    phi_i, theta_i, azimuth, radial = np.moveaxis(np.asarray(zemax_deg, dtype=float), -1, 0)
    local = direction(radial, azimuth)
    viewing = np.einsum("...i,...ij->...j", local, _specular_frame(theta_i, phi_i))
    theta_r, phi_r = np.round(polar_deg(viewing), _DECIMALS)
    phi_r = np.where(theta_r == 0, 0.0, phi_r)
    return normalize(np.stack([theta_i, phi_i, theta_r, phi_r], -1))


def to_zemax(angles_deg: ArrayLike) -> Floats:
    """Convert geometries to Zemax's four angles. The specular ray itself gets azimuth 0."""
    theta_i, phi_i, theta_r, phi_r = np.moveaxis(normalize(angles_deg), -1, 0)
    axes, viewing = _specular_frame(theta_i, phi_i), direction(theta_r, phi_r)
    _, azimuth = polar_deg(np.einsum("...ij,...j->...i", axes, viewing))
    radial = np.round(separation_deg(axes[..., 2, :], viewing), _DECIMALS)
    azimuth = np.where(radial == 0, 0.0, np.round(azimuth, _DECIMALS) % 360)
    return np.stack([phi_i, theta_i, azimuth, radial], -1)


def _specular_frame(theta_i: Floats, phi_i: Floats) -> Floats:
    """Return as rows the unit vectors towards azimuth 0, azimuth 90° and the specular ray."""
    specular = direction(theta_i, phi_i + 180)
    return np.stack([direction(90 - theta_i, phi_i), s_direction(phi_i), specular], -2)
