"""Isotropic surfaces, as Mueller BRDFs that can be summed over a bundle of rays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from gonio.simulators.kinematics import Floats
from gonio.simulators.optics import mueller
from gonio.simulators.optics.mueller import DEPOLARIZER, Complexes

SpectralShape: TypeAlias = Callable[[Floats], Floats]
RefractiveIndex: TypeAlias = Callable[[Floats], Complexes]

# Picks a plane of reflection for rays that go back exactly where they came from.
_NUDGE = np.array([[3e-13], [5e-13], [7e-13]])


def flat(wavelength_nm: Floats) -> Floats:
    """Return 1 at every wavelength."""
    return np.ones_like(wavelength_nm)


class Rays:
    """N pairs of an incident and a scattered ray, with each pair's weight in the sum.

    Directions are unit vectors (3, N) away from the surface. `bases` are the polarization bases of
    the incident and the scattered beam, as `mueller` defines them.
    """

    def __init__(
        self,
        to_source: Floats,
        to_detector: Floats,
        normal: Floats,
        bases: tuple[Complexes, Complexes],
        weights: Floats,
    ) -> None:
        self.to_source, self.to_detector, self.normal = to_source, to_detector, normal
        self.bases, self.weights = bases, weights
        self.cos_i, self.cos_r = normal @ to_source, normal @ to_detector
        self.cos_between = np.einsum("ij,ij->j", to_source, to_detector)
        self._rays_in_bases = bases[0] @ to_source, bases[1] @ to_detector

    def normal_across(self) -> tuple[Complexes, Complexes]:
        """Return the normal's part across each incident and each scattered ray, as s + ip."""
        return (
            self.bases[0] @ self.normal - self.cos_i * self._rays_in_bases[0],
            self.bases[1] @ self.normal - self.cos_r * self._rays_in_bases[1],
        )

    def reflections(self, weights: Floats) -> Floats:
        """Return `mueller.reflections` for facets that mirror each incident ray into its pair."""
        chord = self.to_detector - self.to_source + _NUDGE
        sides = []
        for basis, ray_in_basis, ray in zip(
            self.bases, self._rays_in_bases, (self.to_source, self.to_detector), strict=True
        ):
            p = basis @ chord - np.einsum("ij,ij->j", chord, ray) * ray_in_basis
            sides.append(_linear_stokes(-p / p.conj()))
        return mueller.reflections(sides[0], sides[1], weights)


def _linear_stokes(linear: Complexes) -> Floats:
    """Return S0 to S2, shape (3, N), for S0 = 1 and the given S1 + iS2."""
    stokes = np.ones((3, len(linear)))
    stokes[1], stokes[2] = linear.real, linear.imag
    return stokes


@dataclass(frozen=True)
class Fluorophore:
    """Converts light from one range of wavelengths to another.

    The emission is Lambertian and unpolarized, and is missing from the reflected light.
    """

    converted: SpectralShape  # the radiance factor that is lost at each exciting wavelength
    emission: SpectralShape  # per nm, with an integral of 1
    excitation_nm: tuple[float, float]
    emission_nm: tuple[float, float]


class MuellerTerm(NamedTuple):
    """A Mueller matrix that depends on wavelength, as a sum of constant ones times spectra.

    It has K matrices (K, 4, 4) and a function that gives (K, wavelengths), or just one of each.
    """

    matrices: Floats
    spectra: SpectralShape | Fluorophore


class Scatterer(Protocol):
    """One way in which a surface scatters light."""

    def __call__(self, rays: Rays) -> MuellerTerm:
        """Return its Mueller BRDF in 1/sr, summed with the rays' weights."""


@dataclass(frozen=True)
class Volume:
    """Scattering inside the sample. Without options it is Lambertian and depolarizing."""

    reflectance: SpectralShape
    limb: float = 0.0  # brighter along the normal; at normal incidence the total stays the same
    forward: float = 0.0  # brighter on the specular side than towards the source
    polarization: float = 0.0  # p crosses the boundary more easily: this much at grazing angles
    transmitted: bool = False

    def __call__(self, rays: Rays) -> MuellerTerm:
        side = rays.cos_r < 0 if self.transmitted else rays.cos_r > 0
        weights = rays.weights * side / math.pi
        if self.limb or self.forward:
            ahead = rays.cos_i * rays.cos_r - rays.cos_between
            weights *= 1 + self.limb * (rays.cos_i + rays.cos_r - 5 / 3) + self.forward * ahead
        if not self.polarization:
            return MuellerTerm(DEPOLARIZER * weights.sum(), self.reflectance)
        entering, leaving = (
            _linear_stokes(self.polarization * p * p) for p in rays.normal_across()
        )
        matrix = np.zeros((4, 4))
        matrix[:3, :3] = (leaving * weights) @ entering.T
        return MuellerTerm(matrix, self.reflectance)


@dataclass(frozen=True)
class Facets:
    """Small mirrors with Gaussian slopes, of a clear dielectric or of a metal."""

    index: float | RefractiveIndex
    rms_slope: float
    shadowed: bool = True

    def __call__(self, rays: Rays) -> MuellerTerm:
        cos_i, cos_r = np.maximum(rays.cos_i, 1e-9), np.maximum(rays.cos_r, 1e-9)
        cos2_local = np.maximum(1 + rays.cos_between, 1e-12) / 2
        secant2 = np.maximum(4 * cos2_local / (cos_i + cos_r) ** 2, 1.0)  # of the facet's tilt
        slope2 = self.rms_slope**2
        weights = np.exp((1 - secant2) / slope2) * secant2**2 * rays.weights * (rays.cos_r > 0)
        if self.shadowed:  # Smith's function, in the closed form it has for GGX slopes
            for cos in (cos_i, cos_r):
                weights /= cos + np.sqrt(slope2 + (1 - slope2) * cos * cos)
        else:
            weights /= 4 * cos_i * cos_r
        weights /= math.pi * slope2
        # Fresnel's terms vary slowly beside the lobe, so they are taken at its centroid.
        total = weights.sum()
        cos_local = math.sqrt(weights @ cos2_local / total) if total > 1e-200 else 1.0
        return _reflected(rays.reflections(weights), self.index, cos_local)


def _reflected(matrices: Floats, index: float | RefractiveIndex, cos: float) -> MuellerTerm:
    """Combine the matrices from `Rays.reflections` with Fresnel's elements at that incidence."""
    if callable(index):
        return MuellerTerm(
            matrices, lambda wavelength_nm: mueller.fresnel(index(wavelength_nm), cos)
        )
    elements = mueller.fresnel(complex(index), cos)
    return MuellerTerm((elements @ matrices.reshape(4, 16)).reshape(4, 4), flat)


@dataclass(frozen=True)
class Surface:
    """The optical model of a sample: its scatterers, and any mirror reflection or fluorescence.

    Beyond `range_nm` its spectrum keeps the value at the end. For each kelvin of warming it moves
    to longer wavelengths by `thermochromism_nm_per_k`, unless the scan states another coefficient.
    """

    parts: tuple[Scatterer, ...] = ()
    polished: RefractiveIndex | None = None  # of a face that reflects as a mirror
    fluorescence: Fluorophore | None = None
    range_nm: tuple[float, float] = (0.0, math.inf)
    thermochromism_nm_per_k: float = 0.0

    def scattered(self, rays: Rays) -> list[MuellerTerm]:
        """The BRDF in 1/sr, summed with the rays' weights."""
        terms = [part(rays) for part in self.parts]
        if self.fluorescence:
            terms.append(MuellerTerm(Volume(flat)(rays).matrices, self.fluorescence))
        return terms

    def mirrored(self, ray: Rays) -> list[MuellerTerm]:
        """The specular reflectance for one ray, times its weight."""
        if self.polished is None:
            return []
        return [_reflected(ray.reflections(ray.weights), self.polished, float(ray.cos_i[0]))]

    def fluorescence_table(self, step_nm: float = 5.0) -> tuple[Floats, Floats, Floats]:
        """Return exciting and emitted wavelengths, and the bispectral radiance factor.

        That is per nm of emission, with a row for each exciting wavelength.
        """
        if (fluorophore := self.fluorescence) is None:
            raise ValueError("this surface does not fluoresce")
        exciting, emitted = (
            np.arange(low, high + step_nm / 2, step_nm, dtype=float)
            for low, high in (fluorophore.excitation_nm, fluorophore.emission_nm)
        )
        return (
            exciting,
            emitted,
            np.outer(fluorophore.converted(exciting), fluorophore.emission(emitted)),
        )
