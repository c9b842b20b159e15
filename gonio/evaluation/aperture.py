"""What a finite aperture and a finite spot do to the measurement."""

import math

import numpy as np

from gonio.config.bench import Bench
from gonio.evaluation.angle_sensitivity import StandGeometry
from gonio.model.arrays import Floats


def _radius_over_distance(bench: Bench) -> tuple[float, float]:
    """Of the aperture, and of the beam that defines the measured area."""
    optics = bench.optics
    area_mm = optics.field_of_view_mm if bench.reads_radiance else optics.spot_diameter_mm
    aperture_mm = math.sqrt(optics.aperture_area_mm2.value / math.pi)
    return aperture_mm / optics.distance_mm.value, area_mm / 2 / optics.distance_mm.value


def finite_aperture_factor(bench: Bench, angles_deg: Floats) -> Floats:
    """Cf (Patrick et al. 2021, equation 8). By reciprocity it serves over-illumination too."""
    aperture, spot = _radius_over_distance(bench)
    theta_i, phi_i, theta_r, phi_r = np.radians(angles_deg).T
    fixed, ring = (theta_r, theta_i) if bench.source_on_ring else (theta_i, theta_r)
    shape = np.cos(2 * (phi_r - phi_i)) * (np.sin(fixed) * np.sin(ring)) ** 2
    shape -= np.cos(2 * ring) * (3 + np.cos(2 * fixed)) / 4
    kept = ("none", "aperture", "aperture-and-spot").index(bench.optics.finite_aperture)
    spot_term = spot**2 / np.cos(fixed) ** 2 * shape
    return np.asarray(1 - (kept > 0) * aperture**2 + (kept > 1) * spot_term)


def direction_moments(bench: Bench, geometry: StandGeometry) -> tuple[Floats, Floats, Floats]:
    """Of the rays that make up the signal: mean and variance along the four tangents, and the
    covariance of each beam's two."""
    aperture, spot = _radius_over_distance(bench)
    ring, fixed = geometry.ring, geometry.fixed
    mean, variance = np.zeros((2, len(geometry.beams), 2, 2))
    variance[:, ring] = aperture**2 / 4
    variance[:, fixed] = math.radians(bench.optics.fixed_half_angle_deg) ** 2 / 4

    # The cosine weights one cone, which pulls its mean towards the normal.
    by_radiance = bench.method == "relative-radiance"
    weighted, defining = (fixed, ring) if by_radiance else (ring, fixed)
    mean[:, weighted, 0] = -np.tan(geometry.theta_rad[:, weighted]) * variance[:, weighted, 0]

    # Each point of the measured ellipse sees the aperture from a slightly different direction.
    beam, across = geometry.beams[:, None, defining], geometry.tangents[:, defining]
    semi_axes = (across - beam * (across[..., 2:] / beam[..., 2:])) * spot / 2
    sideways = np.einsum("ptx,pax->pta", geometry.tangents[:, ring], semi_axes)
    variance[:, ring] += np.sum(sideways**2, axis=-1)
    nearer = np.einsum("px,pax->pa", geometry.beams[:, ring], semi_axes)
    mean[:, ring] -= (1 if by_radiance else 4) * np.einsum("pta,pa->pt", sideways, nearer)
    covariance = np.zeros((len(geometry.beams), 2))
    covariance[:, ring] = np.sum(sideways[:, 0] * sideways[:, 1], axis=-1)
    return mean.reshape(-1, 4), variance.reshape(-1, 4), covariance
