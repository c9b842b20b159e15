"""How finely a bench resolves angles and wavelengths, which sets the distance of its probes."""

import math

import numpy as np

from gonio.config.bench import Bench
from gonio.config.cell import aperture_radius_mm, footprint_mm
from gonio.geometry.angles import Floats, directions, half_vector, viewing_separation_deg
from gonio.model.quantities import Quantity

_PEAK_WITHIN_DEG = 30.0  # of the regular beam, where the sharp features of a BRDF are


def angular_half_width_deg(bench: Bench) -> float:
    """Return how far from the nominal geometry a ray can be and still be counted."""
    radius_mm = aperture_radius_mm(bench) + footprint_mm(bench)
    optics = bench.optics
    return math.degrees(radius_mm / optics.distance_mm.value) + optics.fixed_half_angle_deg


def probe_step_deg(bench: Bench) -> float:
    """Return the angle between a point and its probes.

    They lie just outside the instrument's own profile. Closer ones would amplify the noise, and
    would not tell a mirror's peak from a flat BRDF.
    """
    return round(min(max(1.1 * angular_half_width_deg(bench), 2.0), 5.0), 1)


def probe_step_nm(bandwidth_nm: float) -> float:
    """Return the distance in wavelength between a point and its probes."""
    return max(5.0, round(0.75 * bandwidth_nm))


def least_step_nm(bandwidth_nm: float) -> float:
    """Return how far away another wavelength must be to tell something of a spectrum's slope."""
    return 0.7 * probe_step_nm(bandwidth_nm)


def spectral_reach_nm(bandwidth_nm: float) -> float:
    """Return the widest step of a scan that gives a spectrum's slope and curvature by itself."""
    return max(12.0, 1.1 * bandwidth_nm)


def lobe_coordinates(quantity: Quantity, angles_deg: Floats) -> Floats:
    """Return the unit vectors on which the measured quantity mostly depends."""
    return directions(angles_deg)[0] if quantity.follows_beam else half_vector(angles_deg)


def angular_reach_deg(quantity: Quantity, angles_deg: Floats) -> Floats:
    """Return how far from each geometry another can be and still tell something of its slopes."""
    off_beam_deg = viewing_separation_deg(angles_deg, quantity.into_beam(angles_deg))
    return np.where(off_beam_deg > _PEAK_WITHIN_DEG, 21.0, 10.5)
