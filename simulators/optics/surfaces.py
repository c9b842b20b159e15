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
Index: TypeAlias = Callable[[Floats], Complexes]

# Picks a plane of reflection for rays that go back exactly where they came from.
_NUDGE = np.array([[3e-13], [5e-13], [7e-13]])


def flat(wavelength_nm: Floats) -> Floats:
    return np.ones_like(wavelength_nm)


class Rays:
    """Pairs of unit vectors (3, N) away from the surface, with each pair's weight in the sum."""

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
        self._leans = bases[0] @ to_source, bases[1] @ to_detector

    def normal_across(self) -> tuple[Complexes, Complexes]:
        """The normal as seen along each incident and each scattered ray."""
        return (
            self.bases[0] @ self.normal - self.cos_i * self._leans[0],
            self.bases[1] @ self.normal - self.cos_r * self._leans[1],
        )

    def reflections(self, weights: Floats) -> Floats:
        """Of mirrors that turn each incident ray into its scattered one."""
        chord = self.to_detector - self.to_source + _NUDGE
        sides = []
        for basis, lean, ray in zip(
            self.bases, self._leans, (self.to_source, self.to_detector), strict=True
        ):
            p = basis @ chord - np.einsum("ij,ij->j", chord, ray) * lean
            sides.append(_stokes(-p / p.conj()))
        return mueller.reflections(sides[0], sides[1], weights)


def _stokes(linear: Complexes) -> Floats:
    stokes = np.ones((3, len(linear)))
    stokes[1], stokes[2] = linear.real, linear.imag
    return stokes


@dataclass(frozen=True)
class Fluorophore:
    """Lambertian and unpolarized. What is emitted is missing from the reflected light."""

    converted: SpectralShape  # the radiance factor that is lost at each exciting wavelength
    emission: SpectralShape  # per nm, with an integral of 1
    excitation_nm: tuple[float, float]
    emission_nm: tuple[float, float]


class MuellerTerm(NamedTuple):
    """Matrices (K, 4, 4) times their spectra (K, wavelengths), or one matrix times one spectrum."""

    matrices: Floats
    spectra: SpectralShape | Fluorophore


class Scatterer(Protocol):
    def __call__(self, rays: Rays) -> MuellerTerm: ...


@dataclass(frozen=True)
class Volume:
    """Light that has been inside the sample. Without options it is Lambertian and depolarized."""

    reflectance: SpectralShape
    limb: float = 0.0  # brighter along the normal; at normal incidence the total stays the same
    forward: float = 0.0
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
        entering, leaving = (_stokes(self.polarization * p * p) for p in rays.normal_across())
        matrix = np.zeros((4, 4))
        matrix[:3, :3] = (leaving * weights) @ entering.T
        return MuellerTerm(matrix, self.reflectance)


@dataclass(frozen=True)
class Facets:
    """Small mirrors with Gaussian slopes, of a clear dielectric or of a metal."""

    index: float | Index
    rms_slope: float
    shadowed: bool = True

    def __call__(self, rays: Rays) -> MuellerTerm:
        cos_i, cos_r = np.maximum(rays.cos_i, 1e-9), np.maximum(rays.cos_r, 1e-9)
        local2 = np.maximum(1 + rays.cos_between, 1e-12) / 2
        secant2 = np.maximum(4 * local2 / (cos_i + cos_r) ** 2, 1.0)  # of the facet's tilt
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
        cos_local = math.sqrt(weights @ local2 / total) if total > 1e-200 else 1.0
        return _reflected(rays.reflections(weights), self.index, cos_local)


def _reflected(matrices: Floats, index: float | Index, cos: float) -> MuellerTerm:
    if callable(index):
        return MuellerTerm(
            matrices, lambda wavelength_nm: mueller.fresnel(index(wavelength_nm), cos)
        )
    elements = mueller.fresnel(complex(index), cos)
    return MuellerTerm((elements @ matrices.reshape(4, 16)).reshape(4, 4), flat)


@dataclass(frozen=True)
class Surface:
    """A simulated sample. Beyond `range_nm` its spectrum holds the value at the end."""

    parts: tuple[Scatterer, ...] = ()
    polished: Index | None = None
    fluorescence: Fluorophore | None = None
    range_nm: tuple[float, float] = (0.0, math.inf)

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
        """Exciting and emitted wavelengths, and the bispectral radiance factor per nm of emission
        with a row for each exciting wavelength."""
        if (glow := self.fluorescence) is None:
            raise ValueError("this surface does not fluoresce")
        exciting, emitted = (
            np.arange(low, high + step_nm / 2, step_nm, dtype=float)
            for low, high in (glow.excitation_nm, glow.emission_nm)
        )
        return exciting, emitted, np.outer(glow.converted(exciting), glow.emission(emitted))
