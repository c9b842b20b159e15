"""The built-in samples. Their spectra are smooth shapes that resemble the materials, not data."""

import functools
import math
from dataclasses import replace

import numpy as np

from gonio.errors import RefusedError, suggest
from gonio.simulators.kinematics import Floats
from gonio.simulators.optics.mueller import Complexes
from gonio.simulators.optics.spectra import edge, pchip, peak
from gonio.simulators.optics.surfaces import Facets, Fluorophore, SpectralShape, Surface, Volume

# Wavelength in nm, n and k, from McPeak et al., ACS Photonics 2, 326 (2015).
_ALUMINIUM = (
    (200, 0.1108, 1.909),
    (250, 0.1412, 2.515),
    (300, 0.2050, 3.101),
    (400, 0.3752, 4.226),
    (500, 0.6257, 5.320),
    (550, 0.7894, 5.852),
    (600, 0.9925, 6.369),
    (650, 1.2464, 6.852),
    (700, 1.5598, 7.274),
    (750, 1.9584, 7.571),
    (775, 2.1899, 7.611),
    (800, 2.3737, 7.523),
    (825, 2.3995, 7.326),
    (850, 2.2049, 7.188),
    (875, 1.9155, 7.218),
    (900, 1.6472, 7.393),
    (950, 1.3022, 7.929),
    (1000, 1.1266, 8.512),
    (1100, 1.0099, 9.650),
    (1200, 1.0217, 10.706),
    (1400, 1.1796, 12.702),
    (1700, 1.5840, 15.556),
)


@functools.cache
def _measured_aluminium() -> tuple[SpectralShape, SpectralShape]:
    wavelength_nm, n, k = np.array(_ALUMINIUM).T
    return pchip(wavelength_nm, n), pchip(wavelength_nm, k)


def aluminium(wavelength_nm: Floats) -> Complexes:
    """Return the complex refractive index n + ik of aluminium."""
    n, k = _measured_aluminium()
    # Free electrons carry on from the last value: n goes with λ², and k with λ.
    beyond = np.maximum(wavelength_nm / _ALUMINIUM[-1][0], 1.0)
    return np.asarray(n(wavelength_nm) * beyond**2 + 1j * k(wavelength_nm) * beyond)


def _constant(value: float) -> SpectralShape:
    return lambda nm: np.full_like(nm, value)


def _ptfe(nm: Floats) -> Floats:
    ultraviolet: Floats = 0.04 * np.exp((250 - np.maximum(nm, 150)) / 45)
    return 0.993 - ultraviolet - 0.04 * edge(nm, 2200, 250) - 0.025 * peak(nm, 2140, 50)


def _grey_ptfe(nm: Floats) -> Floats:
    return 0.48 + 0.05 * edge(nm, 1100, 500)


def _white(nm: Floats) -> Floats:
    return 0.05 + 0.74 * edge(nm, 355, 18) + 0.06 * edge(nm, 480, 70) - 0.05 * edge(nm, 2200, 150)


def _red(nm: Floats) -> Floats:
    return 0.02 + 0.66 * edge(nm, 605, 13) + 0.09 * edge(nm, 690, 50)


def _blue(nm: Floats) -> Floats:
    infrared = 0.6 * edge(nm, 760, 18) - 0.4 * peak(nm, 1400, 180)
    return 0.03 + 0.26 * peak(nm, 425, 45) + infrared


def _satin(nm: Floats) -> Floats:
    return 0.06 + 0.58 * edge(nm, 390, 14) - 0.1 * edge(nm, 1900, 250)


def _ceramic(body: SpectralShape, nm_per_k: float) -> Surface:
    # One matte glaze for all colours, so the darker the body, the more polarized the light.
    parts = Volume(body, limb=0.02, polarization=0.02), Facets(1.78, 0.42)
    return Surface(parts, thermochromism_nm_per_k=nm_per_k)


def _sine_squared(low_nm: float, high_nm: float, height: float) -> SpectralShape:
    return lambda nm: (
        height * np.sin(math.pi * np.clip((nm - low_nm) / (high_nm - low_nm), 0, 1)) ** 2
    )


_FLUOROPHORE = Fluorophore(
    converted=_sine_squared(340, 460, 0.04),
    emission=_sine_squared(480, 620, 2 / 140),
    excitation_nm=(340, 460),
    emission_nm=(480, 620),
)

_SAMPLES = {
    "ptfe": Surface((Volume(_ptfe, limb=0.045, forward=0.04, polarization=0.006),)),
    "grey-ptfe": Surface((Volume(_grey_ptfe, limb=0.02, forward=0.12, polarization=0.02),)),
    "white-ceramic": _ceramic(_white, 0.03),
    "red-ceramic": _ceramic(_red, 0.1),
    "blue-ceramic": _ceramic(_blue, 0.04),
    "satin": Surface(
        (Volume(_satin, limb=0.02, polarization=0.02), Facets(1.5, 0.092)),
        thermochromism_nm_per_k=0.05,
    ),
    "mirror": Surface(polished=aluminium),
    "black": Surface((Volume(_constant(0.012)), Facets(1.3, 0.5))),
    "lambertian": Surface((Volume(_constant(0.99)),)),
    "diffuser": Surface((Volume(_constant(0.5)), Volume(_constant(0.4), transmitted=True))),
    "fluorescent-tile": replace(_ceramic(_white, 0.03), fluorescence=_FLUOROPHORE),
    "aluminium-facets": Surface((Facets(aluminium, 0.1, shadowed=False),)),
}
BUILT_IN_NAMES = tuple(_SAMPLES)


def built_in(name: str) -> Surface:
    """Return the built-in sample of that name, or raise RefusedError."""
    if name not in _SAMPLES:
        raise RefusedError(f"{name!r} is not a built-in sample; {suggest(name, _SAMPLES)}")
    return _SAMPLES[name]
