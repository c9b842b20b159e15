"""The measured quantities: how the sample is mounted for each, and its true value.

The simulator keeps its own definitions, so that its truth can reveal an error in the evaluator's.
An entry in `QUANTITIES` does not decide what light reaches the detector: that is traced from where
the sample and the instruments are. If no surface gives the light of a new quantity yet, as for the
regular beam through a clear sample, add it to `surfaces`, `collection` and `samples` in `optics`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gonio.simulators.kinematics import Floats
from gonio.simulators.optics.mueller import basis
from gonio.simulators.optics.passband import triangle
from gonio.simulators.optics.surfaces import Fluorophore, MuellerTerm, Rays, Surface

_NORMAL = np.array([0.0, 0.0, 1.0])


class Measurand(NamedTuple):
    """The simulator's definition of one measured quantity.

    Attributes:
        terms: The method of `Surface` that gives the light which the quantity counts. The true
            value is the sum of its terms for a single ray.
        in_mirror_direction: The true value is taken in the mirror direction of the incident beam,
            whatever viewing direction is given.
        by_edge: The sample is held by its edge, so that light can pass through it.
    """

    terms: Callable[[Surface, Rays], list[MuellerTerm]]
    in_mirror_direction: bool = False
    by_edge: bool = False


QUANTITIES = {
    "brdf": Measurand(Surface.scattered),
    "specular": Measurand(Surface.mirrored, in_mirror_direction=True),
    "btdf": Measurand(Surface.scattered, by_edge=True),
}


def main_quantity(surface: Surface) -> Measurand:
    """Return the BRDF for a surface that scatters, and the specular reflectance for a mirror."""
    return QUANTITIES["brdf" if surface.parts else "specular"]


def mueller_matrices(
    surface: Surface,
    angles_deg: ArrayLike,
    wavelength_nm: ArrayLike,
    quantity: Measurand = QUANTITIES["brdf"],
    bandwidth_nm: float | None = None,
) -> Floats:
    """Return a quantity's true Mueller matrices (N, 4, 4), in the sample's s/p frame.

    Each is for exactly one geometry, and leaves out fluorescence. With a bandwidth, it is the
    mean over a triangular band of that FWHM.
    """
    angles, wavelengths = np.broadcast_arrays(
        np.asarray(angles_deg, dtype=float).reshape(-1, 4),
        np.asarray(wavelength_nm, dtype=float).reshape(-1, 1),
    )
    offsets_nm, weights = triangle(bandwidth_nm) if bandwidth_nm else (np.zeros(1), np.ones(1))
    rows_by_geometry: dict[tuple[float, ...], list[int]] = {}
    for row, geometry in enumerate(angles.tolist()):
        rows_by_geometry.setdefault(tuple(geometry), []).append(row)
    result = np.zeros((len(angles), 4, 4))
    for (theta_i, phi_i, theta_r, phi_r), rows in rows_by_geometry.items():
        if quantity.in_mirror_direction:
            theta_r, phi_r = theta_i, phi_i + 180
        to_source, s_in = _direction_and_s(theta_i, phi_i)
        to_detector, s_out = _direction_and_s(theta_r, phi_r)
        bases = basis(s_in, -to_source), basis(s_out, to_detector)
        ray = Rays(to_source[:, None], to_detector[:, None], _NORMAL, bases, np.ones(1))
        grid_nm = (wavelengths[rows, :1] + offsets_nm).ravel()
        for matrices, shapes in quantity.terms(surface, ray):
            if not isinstance(shapes, Fluorophore):
                means = shapes(grid_nm).reshape(-1, len(rows), len(weights)) @ weights
                result[rows] += (means.T @ matrices.reshape(-1, 16)).reshape(-1, 4, 4)
    return result


def _direction_and_s(theta_deg: float, phi_deg: float) -> tuple[Floats, Floats]:
    """Return a beam's direction away from the surface, and its direction of s polarization."""
    theta, phi = math.radians(theta_deg), math.radians(phi_deg)
    sin, cos = math.sin(phi), math.cos(phi)
    outward = np.array([math.sin(theta) * cos, math.sin(theta) * sin, math.cos(theta)])
    return outward, np.array([-sin, cos, 0.0])
