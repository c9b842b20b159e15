"""How finely a bench resolves angles and wavelengths, which sets the distance of its probes."""

import math

from gonio.config.bench import Bench
from gonio.config.cell import aperture_radius_mm, footprint_mm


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


def spectral_reach_nm(bandwidth_nm: float) -> float:
    """Return the widest step of a scan that gives a spectrum's slope and curvature by itself."""
    return max(12.0, 1.1 * bandwidth_nm)
