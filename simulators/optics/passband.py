"""Integrals over wavelength of source × throughput × sample × detector response.

A `SpectralGrid` says at which wavelengths the integrand is sampled, and how the samples add up to
a detector's channels. A `Passband` holds the product of all that does not depend on the sample.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gonio.config.bench import Bench
from gonio.simulators.kinematics import Floats
from gonio.simulators.optics import spectra
from gonio.simulators.optics.surfaces import Fluorophore, SpectralShape, flat

STEP_NM = 0.25
_SECOND_ORDER_REL = 0.15  # of the grating's efficiency in first order
_UNLISTED_GRATING_REL = 0.05  # the efficiency of a grating that no band uses
_MAX_CACHED_SHAPES = 16
_STRAY_STEP_NM = 2.0  # fine enough for the edge of a filter


@functools.lru_cache(maxsize=32)
def triangle(bandwidth_nm: float) -> tuple[Floats, Floats]:
    """Return the offsets in nm and the weights, which sum to 1, of a triangle of that FWHM."""
    half = max(32, min(math.ceil(bandwidth_nm / STEP_NM), 1000))
    shares = np.arange(-half, half + 1) / half
    return shares * bandwidth_nm, (1 - np.abs(shares)) / half


class Tuning(NamedTuple):
    """Every setting that decides which wavelengths reach the detector."""

    source: str
    detector: str
    line_nm: float | None  # of a spectral lamp that has been put in the source's place
    indicated_nm: float
    bandwidth_nm: float
    grating: int
    filter: int
    long_pass_nm: float | None  # the edge of a glass filter that has been put before the detector


class SpectralGrid(NamedTuple):
    """The wavelengths that a monochromator or spectrograph passes, and how they form channels."""

    indicated_nm: Floats  # the nominal wavelength of each channel
    wavelength_nm: Floats  # the true wavelength of each grid point
    throughput: Floats  # at each grid point
    step_nm: float
    to_channels: Callable[[Floats], Floats]  # from (K, grid points) to (K, channels)
    before_sample: bool  # the wavelengths are selected before the light meets the sample

    def total(self, source: SpectralShape, response: SpectralShape) -> float:
        """Return the signal that a source gives, summed over the grid."""
        return float((source(self.wavelength_nm) * response(self.wavelength_nm)) @ self.throughput)


class Passband:
    """The spectral weighting of a detector's channels at one tuning.

    `source` is the spectrum of the light apart from the grid's own throughput. `direct` is the
    signal in each channel for the whole beam, with no sample in it. `stray` is a second way to the
    same channels, with its weight.
    """

    def __init__(
        self,
        bench: Bench,
        grid: SpectralGrid,
        source: SpectralShape,
        response: SpectralShape,
        line_nm: float | None,
        stray: "tuple[float, Passband] | None" = None,
    ) -> None:
        self.indicated_nm, self._stray = grid.indicated_nm, stray
        self._grid, self._source, self._response, self._line_nm = grid, source, response, line_nm
        self._line_power = bench.optics.bandwidth_nm / 2
        if line_nm is None:
            self._power = source(grid.wavelength_nm) * grid.throughput
        else:  # the line is shared between the two nearest grid points
            shares = np.maximum(1 - np.abs(grid.wavelength_nm - line_nm) / grid.step_nm, 0)
            self._power = shares * (self._line_power / grid.step_nm) * grid.throughput
        self._weights = self._power * response(grid.wavelength_nm)
        self._integrals: dict[tuple[SpectralShape | Fluorophore, float], Floats] = {}
        self.direct: Floats = self.integrate(flat)[0]

    def integrate(self, shapes: SpectralShape | Fluorophore, shift_nm: float = 0.0) -> Floats:
        """Return the signal (K, channels) for each of a sample's K spectral shapes.

        The shapes are first moved to longer wavelengths by `shift_nm`; a fluorophore is not.
        """
        if (cached := self._integrals.get((shapes, shift_nm))) is not None:
            return cached
        grid_nm = self._grid.wavelength_nm
        if isinstance(shapes, Fluorophore):
            rows = self._fluorescence(shapes) - shapes.converted(grid_nm) * self._weights
        else:
            rows = shapes(grid_nm - shift_nm) * self._weights
        signal = self._grid.to_channels(rows.reshape(-1, len(grid_nm)))
        if self._stray:
            weight, band = self._stray
            signal = signal + weight * band.integrate(shapes, shift_nm)
        if len(self._integrals) > _MAX_CACHED_SHAPES:
            self._integrals.clear()
        self._integrals[shapes, shift_nm] = signal
        return signal

    def _fluorescence(self, fluorophore: Fluorophore) -> Floats:
        """Return the signal that the emitted light adds at each grid point."""
        grid_nm = self._grid.wavelength_nm
        if self._grid.before_sample:
            # The detector takes all that the band excites, with its response to the emission.
            emitted_nm = np.arange(*fluorophore.emission_nm, dtype=float)
            response = fluorophore.emission(emitted_nm) @ self._response(emitted_nm)
            return np.asarray(fluorophore.converted(grid_nm) * self._power * response)
        if self._line_nm is None:
            exciting_nm = np.arange(*fluorophore.excitation_nm, dtype=float)
            absorbed = fluorophore.converted(exciting_nm) @ self._source(exciting_nm)
        else:
            absorbed = fluorophore.converted(np.array([self._line_nm]))[0] * self._line_power
        detected = self._grid.throughput * self._response(grid_nm)
        return np.asarray(absorbed * fluorophore.emission(grid_nm) * detected)


def monochromator_grid(bench: Bench, tuning: Tuning, error_nm: Floats) -> SpectralGrid:
    """Return the one channel that the monochromator passes, with its wavelength error."""
    offsets_nm, weights = triangle(tuning.bandwidth_nm)
    grid_nm = np.maximum(tuning.indicated_nm + error_nm + offsets_nm, 1.0)
    weights = weights * (tuning.bandwidth_nm / bench.optics.bandwidth_nm)
    weights = weights * _grating_efficiency(bench, tuning.grating, grid_nm)
    filter_suits = any(
        band.filter in (None, tuning.filter)
        and band.range_nm[0] <= tuning.indicated_nm <= band.range_nm[1]
        for band in bench.bands
    )
    if not filter_suits:
        # The second order gets through.
        grid_nm = np.concatenate([grid_nm, grid_nm / 2])
        weights = np.concatenate([weights, _SECOND_ORDER_REL * weights])
        weights *= _order_sorting(bench, tuning.filter, grid_nm)
    return SpectralGrid(
        indicated_nm=np.array([tuning.indicated_nm]),
        wavelength_nm=grid_nm,
        throughput=weights,
        step_nm=float(offsets_nm[1] - offsets_nm[0]),
        to_channels=_one_channel,
        before_sample=bench.monochromatic_source,
    )


def stray_grid(bench: Bench, tuning: Tuning) -> SpectralGrid:
    """Return what a monochromator scatters into its slit: evenly, all that its filter passes."""
    low_nm, high_nm = bench.detectors[tuning.detector].range_nm
    steps = max(math.ceil((high_nm - low_nm) / _STRAY_STEP_NM), 1)
    step_nm = (high_nm - low_nm) / steps
    grid_nm = low_nm + step_nm * (np.arange(steps) + 0.5)
    return SpectralGrid(
        indicated_nm=np.array([math.nan]),  # it is the same at every setting
        wavelength_nm=grid_nm,
        throughput=_order_sorting(bench, tuning.filter, grid_nm),
        step_nm=step_nm,
        to_channels=_one_channel,
        before_sample=bench.monochromatic_source,
    )


def _one_channel(rows: Floats) -> Floats:
    return np.asarray(rows.sum(axis=-1, keepdims=True))


def _order_sorting(bench: Bench, number: int, wavelength_nm: Floats) -> Floats:
    """Return what a filter passes: a long pass just below the bands using it, or an empty slot."""
    starts_nm = [band.range_nm[0] for band in bench.bands if band.filter == number]
    return spectra.edge(wavelength_nm, 0.92 * min(starts_nm, default=0.0), 3.0)


def _grating_efficiency(bench: Bench, grating: int, wavelength_nm: Floats) -> Floats | float:
    """Return the efficiency of a grating that is blazed for the middle of the bands using it."""
    ends_nm = [nm for band in bench.bands if band.grating == grating for nm in band.range_nm]
    if not ends_nm:
        return _UNLISTED_GRATING_REL if any(band.grating for band in bench.bands) else 1.0
    low, high = math.log(max(min(ends_nm), 1.0)), math.log(max(*ends_nm, 1.0))
    return spectra.peak(np.log(wavelength_nm), (low + high) / 2, max(0.4, (high - low) / 2))
