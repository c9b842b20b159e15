"""Smooth spectral shapes, and the spectra of the sources, each about 1 at its peak."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from gonio.config.bench import Bench
from gonio.config.simulation import SimulatedSource
from gonio.simulators.kinematics import Floats
from gonio.simulators.optics.surfaces import SpectralShape

_C2_NM_K = 1.438777e7  # the second radiation constant


def edge(nm: Floats, middle_nm: float, width_nm: float) -> Floats:
    """Return a logistic step from 0 to 1."""
    return 0.5 + 0.5 * np.tanh((nm - middle_nm) / (2 * width_nm))


def peak(nm: Floats, centre_nm: float, sigma_nm: float) -> Floats:
    """Return a Gaussian with a height of 1."""
    return np.exp(np.maximum((nm - centre_nm) ** 2 / (-2 * sigma_nm**2), -200.0))


def pchip(wavelength_nm: ArrayLike, values: ArrayLike) -> SpectralShape:
    """Return a curve through points, which keeps the end values beyond them.

    A wavelength that is given twice takes the mean of its values.
    """
    knots, which = np.unique(np.asarray(wavelength_nm, dtype=float), return_inverse=True)
    means = np.bincount(which, np.asarray(values, dtype=float)) / np.bincount(which)
    if len(knots) == 1:
        return lambda nm: np.full_like(nm, means[0])
    from scipy.interpolate import PchipInterpolator

    curve = PchipInterpolator(knots, means)
    return lambda nm: np.asarray(curve(np.minimum(np.maximum(nm, knots[0]), knots[-1])))


def _planck(kelvin: float) -> SpectralShape:
    def shape(nm: Floats) -> Floats:
        x = (_C2_NM_K / kelvin) / np.maximum(nm, 50.0)
        return np.asarray(x**5 / np.expm1(x) / 21.2014)  # over its maximum

    return shape


def _supercontinuum(nm: Floats) -> Floats:
    plateau = 0.7 + 0.3 * peak(nm, 1064, 250)
    return plateau * edge(nm, 455, 12) * (1 - edge(nm, 2240, 52))


def _led(nm: Floats) -> Floats:
    chips = 0.7 * peak(nm, 371, 8) + 0.95 * peak(nm, 394, 9) + 0.85 * peak(nm, 418, 9.5)
    return chips + 0.02 * peak(nm, 400, 35)


SOURCES: Mapping[str, SpectralShape] = {
    "halogen": _planck(3100),
    "xenon": _planck(6500),
    "supercontinuum": _supercontinuum,
    "led": _led,
}
_DEFAULT_SOURCE = SimulatedSource()


def source_settings(bench: Bench, name: str) -> SimulatedSource:
    """Return a source's entry under [simulation], or the defaults."""
    return bench.simulation.sources.get(name, _DEFAULT_SOURCE)


def source_spectrum(bench: Bench, name: str) -> SpectralShape:
    """Return the spectrum of a source's kind, else its stated one, else that of its name."""
    kind, stated = source_settings(bench, name).kind, bench.sources[name].spectrum
    if kind is None and stated is not None and max(stated.value) > 0:
        return pchip(stated.wavelength_nm, np.maximum(stated.value, 0) / max(stated.value))
    return SOURCES.get(kind or name, SOURCES["xenon"])
