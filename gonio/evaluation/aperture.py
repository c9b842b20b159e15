"""The geometry of a finite aperture and a finite spot.

The solid angle A/D² holds for a small aperture seen from a point. For an aperture of radius Ra at
the distance D, and a beam of radius Ri, it is multiplied by (Patrick et al. 2021, equation 8)

    Cf = 1 − Ra²/D² + Ri²/(D² cos²θi) · [cos 2φ sin²θi sin²θr − cos 2θr (3 + cos 2θi)/4]

with φ = φr − φi. By reciprocity this serves over-illumination too, with i and r exchanged and the
detector's field of view as the beam.

The same sizes spread the rays over a range of directions, whose moments `angular_effects` needs.
"""

import math

import numpy as np

from gonio.config.bench import Bench
from gonio.evaluation.angle_sensitivity import PoseGeometry
from gonio.model.arrays import Floats


def _radius_over_distance(bench: Bench) -> tuple[float, float]:
    """Return Ra/D and Ri/D."""
    optics = bench.optics
    diameter_mm = optics.field_of_view_mm if bench.reads_radiance else optics.spot_diameter_mm
    aperture_radius_mm = math.sqrt(optics.aperture_area_mm2.value / math.pi)
    return aperture_radius_mm / optics.distance_mm.value, diameter_mm / 2 / optics.distance_mm.value


def finite_aperture_factor(bench: Bench, angles_deg: Floats) -> Floats:
    """Return Cf for geometries (N, 4), with the terms that `optics.finite_aperture` selects."""
    aperture, spot = _radius_over_distance(bench)
    theta_i, phi_i, theta_r, phi_r = np.radians(angles_deg).T
    fixed, ring = (theta_r, theta_i) if bench.source_on_ring else (theta_i, theta_r)
    shape = np.cos(2 * (phi_r - phi_i)) * (np.sin(fixed) * np.sin(ring)) ** 2
    shape -= np.cos(2 * ring) * (3 + np.cos(2 * fixed)) / 4
    factor = np.ones_like(shape)
    if bench.optics.finite_aperture != "none":
        factor -= aperture**2
    if bench.optics.finite_aperture == "aperture-and-spot":
        factor += spot**2 / np.cos(fixed) ** 2 * shape
    return np.asarray(factor)


def direction_moments(bench: Bench, geometry: PoseGeometry) -> tuple[Floats, Floats]:
    """Return the moments of the directions of the rays that make up the signal.

    They are taken about the nominal geometry, along the four tangents of `angle_sensitivity`.

    Returns:
        The mean in rad, of shape (P, 4), and the covariance in rad², of shape (P, 4, 4).
    """
    aperture, spot = _radius_over_distance(bench)
    ring, fixed = geometry.ring_beam, geometry.fixed_beam
    # Each is (P, 2 beams, 2 tangents), and a beam's tangent 0 is along its θ.
    mean, variance = np.zeros((2, len(geometry.beams), 2, 2))
    # A uniform disc of radius r has the variance r²/4 along each axis.
    variance[:, ring] = aperture**2 / 4
    variance[:, fixed] = math.radians(bench.optics.fixed_half_angle_deg) ** 2 / 4

    # The cosine weights one cone, which pulls its mean towards the normal.
    by_radiance = bench.method == "relative-radiance"
    weighted, defining = (fixed, ring) if by_radiance else (ring, fixed)
    mean[:, weighted, 0] = -np.tan(geometry.theta_rad[:, weighted]) * variance[:, weighted, 0]

    # Each point of the measured ellipse sees the aperture from a slightly different direction.
    # The ellipse is the defining beam's cross-section, projected along it onto the face z = 0.
    # In `einsum`, p is a set of angles, t a tangent, a a semi-axis and x a Cartesian component.
    beam, across = geometry.beams[:, None, defining], geometry.tangents[:, defining]
    semi_axes = (across - beam * (across[..., 2:] / beam[..., 2:])) * spot / 2
    sideways = np.einsum("ptx,pax->pta", geometry.tangents[:, ring], semi_axes)
    variance[:, ring] += np.sum(sideways**2, axis=-1)
    nearer = np.einsum("px,pax->pa", geometry.beams[:, ring], semi_axes)
    # The parts of the ellipse that are nearer to the aperture count for more.
    mean[:, ring] -= (1 if by_radiance else 4) * np.einsum("pta,pa->pt", sideways, nearer)
    covariance = variance.reshape(-1, 4, 1) * np.eye(4)
    mixed = np.sum(sideways[:, 0] * sideways[:, 1], axis=-1)
    covariance[:, 2 * ring, 2 * ring + 1] = covariance[:, 2 * ring + 1, 2 * ring] = mixed
    return mean.reshape(-1, 4), covariance
