"""The effects of the spectrum's shape: wavelength error, bandwidth, and the sample's temperature.

For the signal ratio ρ = Sr/Si, and a true wavelength that is δλ above the nominal one, the first
factor is

    exp(−δλ ρ′/ρ)

A triangular band with the full width Δλ at half maximum is corrected by multiplying each signal S
by 1 − (Δλ²/12) S″/S (Santourian et al. 2022, equation 12). The factors of the two signals leave

    1 − (Δλ²/12) (ρ″ + 2 ρ′ Si′/Si) / ρ

In this form the source's own curvature cancels, and so does its drift between wavelengths. On a
bench without `bandwidth_correction`, the size of that correction is an uncertainty instead.

A pigment's spectrum moves by c nanometres for each kelvin. A sample that is ΔT warmer than the
temperature that results are stated for is corrected by exp(c ΔT f′/f).

The derivatives come from `spectral_slopes`, and from `limits` where there are no neighbours at all.
"""

import math

import numpy as np

from gonio.config.fields import InputEstimate
from gonio.evaluation import limits
from gonio.evaluation.bench_effects import standard_at
from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.neighbours import spectral_neighbours
from gonio.evaluation.preliminary import Preliminary
from gonio.evaluation.spectral_slopes import SpectralSlopes, spectral_slopes
from gonio.model.arrays import Floats, Mask
from gonio.uncertainty.inputs import Input

# As much as the most thermochromic ceramic colour standards, which are red and orange.
_UNSTATED_SHIFT_NM_PER_K = InputEstimate(u=0.08)
_U_SAMPLE_IN_ROOM_K = 0.2  # of the sample's temperature, given a reading of the room's


def add_spectral_effects(
    builder: EquationBuilder, results: Preliminary, limit: limits.Limits
) -> None:
    """Add the factors for the wavelength, the bandwidth and the temperature."""
    points = builder.points
    neighbours = spectral_neighbours(builder.context, points, builder.index, builder.by_array)
    slopes = SpectralSlopes(*np.zeros((6, len(points))))
    if neighbours.known.any():
        slopes = spectral_slopes(builder, neighbours, results, standard_at(builder)[:, 0])
    effects = _SpectralEffects(builder, slopes, neighbours.known, neighbours.measured, limit)
    effects.add_wavelength()
    effects.add_bandwidth(results.noise_rel)
    effects.add_temperature()


class _SpectralEffects:
    """Adds each effect: from the derivatives where they are `known`, and elsewhere by a limit."""

    def __init__(
        self,
        builder: EquationBuilder,
        slopes: SpectralSlopes,
        known: Mask,
        measured: Mask,
        limit: limits.Limits,
    ) -> None:
        self._builder, self._slopes, self._limit = builder, slopes, limit
        self._known, self._coarse = known, known & ~measured
        self._unknown = builder.points.requested & ~known
        # The derivatives of ln fref, which are those of ln f less those of ln ρ.
        below, own, above = (np.log(standard_at(builder, nm)[:, 0]) for nm in (-1.0, 0.0, 1.0))
        self._standard_slope, self._standard_curvature = (
            (above - below) / 2,
            above - 2 * own + below,
        )

    def add_wavelength(self) -> None:
        """Multiply by exp(−δλ ρ′/ρ)."""
        builder, stated = self._builder, self._builder.bench.optics.wavelength_error_nm
        if stated is None:
            builder.mark_not_evaluated("wavelength")
            return
        # Where the monochromator was set to allow for the known error, the offset of its setting
        # cancels that error's value and leaves only its uncertainty.
        wavelength_nm = builder.points.wavelength_nm
        offset_nm = np.nan_to_num(builder.signals.monochromator_nm - wavelength_nm)
        error = builder.spectral_input("wavelength", stated, "wavelength", "nm")
        # A sample that is taken to be flat leaves the standard's slope.
        slope = np.where(self._unknown, -self._standard_slope, self._slopes.slope)
        if slope.any():
            builder.multiply(
                lambda x, rows: np.exp(-slope[rows] * (error(x, rows) + offset_nm[rows]))
            )
        value_nm, u_nm = stated.at(wavelength_nm)
        self._add_slope_error("wavelength", np.hypot(value_nm + offset_nm, u_nm))

    def add_temperature(self) -> None:
        """Multiply by exp(c ΔT f′/f)."""
        builder, sample = self._builder, self._builder.context.sample
        per_k = (sample and sample.thermochromism_nm_per_k) or _UNSTATED_SHIFT_NM_PER_K
        if not (per_k.value or per_k.standard_u):
            return
        warmer_k, u_k = self._temperature_k()
        shift_nm = per_k.value * warmer_k
        u_nm = np.hypot(per_k.value * u_k, per_k.standard_u * np.hypot(warmer_k, u_k))
        slope = np.where(self._known, self._slopes.slope + self._standard_slope, 0.0)
        if self._known.any():
            shift = Input.of(
                "thermal_shift", shift_nm, u_nm, unit="nm", correlation="full", effect="temperature"
            )
            entry = np.arange(len(slope))
            builder.multiply(lambda x, rows: np.exp(slope[rows] * x(shift, entry[rows])))
        self._add_slope_error("temperature", np.hypot(shift_nm, u_nm))
        if per_k is _UNSTATED_SHIFT_NM_PER_K:
            builder.mark_bounded("temperature", self._known)

    def add_bandwidth(self, noise_rel: Floats) -> None:
        """Multiply by the bandwidth correction, or count its size as an uncertainty."""
        builder, slopes = self._builder, self._slopes
        moment_nm2 = builder.context.bandwidth_nm**2 / 12
        bias = (moment_nm2 * slopes.curvature).clip(-0.5, 0.5)
        # The next term of the series has the fourth derivative, which is about 3 (|L″| + L′²)².
        steepness = np.abs(slopes.curvature - slopes.slope**2) + slopes.slope**2
        variance = moment_nm2**2 * slopes.curvature_variance + (moment_nm2 * steepness) ** 4
        if builder.bench.optics.bandwidth_correction:
            # The correction amplifies the point's own noise, which is in the budget only once.
            added = 2 * (-moment_nm2 * slopes.own_weight).clip(0) * noise_rel**2
            variance, noise = variance + added, moment_nm2**2 * slopes.curvature_noise + added
            factor, bounded = 1 - bias, self._coarse
        else:
            variance, noise = variance + bias**2, np.zeros_like(bias)
            factor, bounded = np.ones_like(bias), self._known
        builder.multiply_by_correction(
            "bandwidth", factor, variance, noise, "bandwidth", self._known
        )
        builder.mark_bounded("bandwidth", bounded)
        of_standard = np.abs(self._standard_curvature) + self._standard_slope**2
        limit = self._limit.curvature_per_nm2() + math.sqrt(3) * of_standard
        self._add_limit("bandwidth", moment_nm2, limit, limits.LARGE_CURVATURE_PER_NM2)

    def _temperature_k(self) -> tuple[Floats, Floats]:
        """Return how much warmer than nominal the sample is at each point, and the u of that."""
        builder, sample = self._builder, self._builder.context.sample
        environment, room_c = builder.bench.environment, builder.signals.room_c
        if sample and sample.temperature_c:
            sample_c, u_k = sample.temperature_c.at(room_c)
            return sample_c - environment.nominal_c, u_k
        u_unread_k = np.ptp(environment.room_range_c) / math.sqrt(12)
        u_k = np.where(np.isnan(room_c), u_unread_k, _U_SAMPLE_IN_ROOM_K)
        return np.nan_to_num(room_c - environment.nominal_c), u_k

    def _add_slope_error(self, effect: str, shift_nm: Floats) -> None:
        """Add what is unknown of the slope, times the rms of a shift in wavelength."""
        u = np.sqrt(self._slopes.slope_variance) * shift_nm
        self._builder.multiply_pointwise(f"{effect}_slope", 1.0, u, effect, self._known)
        self._builder.mark_bounded(effect, self._coarse)
        self._add_limit(effect, shift_nm, self._limit.slope_per_nm(), limits.LARGE_SLOPE_PER_NM)

    def _add_limit(self, effect: str, factor: Floats | float, limit: Floats, large: float) -> None:
        """Bound an effect that is `factor` times a derivative, or record that it is lacking."""
        builder, unknown = self._builder, self._unknown
        builder.add_bound(effect, factor * limit / math.sqrt(3), unknown & np.isfinite(limit))
        builder.mark_gap(effect, unknown & np.isnan(limit), factor * large)
