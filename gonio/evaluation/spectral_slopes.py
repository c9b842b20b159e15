"""The slope and curvature of the results against wavelength, each with its uncertainty.

They come from neighbouring wavelengths and probes at the same place, or from an array's other
channels (see `spectrum_models`). A point that has neither takes them from other geometries (see
`sharing`), or else from the coarse spectrum, which leaves them much less certain.

A wavelength error and a bandwidth act on the signal ratio ρ = Sr/Si. On a relative bench that is
the ratio of sample to standard, so the derivatives here are those of ln ρ, and not of ln f.
"""

from typing import NamedTuple

import numpy as np

from gonio.config.resolution import probe_step_nm
from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.inference import Differences, Estimate
from gonio.evaluation.neighbours import Neighbours, evenly
from gonio.evaluation.preliminary import Preliminary
from gonio.evaluation.sharing import Quantities, share
from gonio.evaluation.spectrum_models import infer_spectrum
from gonio.geometry.angles import half_vector
from gonio.model.arrays import Floats, Ints

_STEP_NM = 0.25  # of the finite differences that stand for derivatives
_STENCIL = np.array([[0.5 / _STEP_NM, -0.5 / _STEP_NM], [_STEP_NM**-2, _STEP_NM**-2]])
_SOURCE_NOISE_REL = 2e-3  # between the incident signals of two wavelengths, mostly from drift
_UNKNOWN_SOURCE_SLOPE_PER_NM = 0.01
_LEAST_SLOPE_PER_NM, _LEAST_CURVATURE_PER_NM2 = 5e-5, 1e-6
_HALF_VECTOR_SCALE = 0.5  # the correlation length across geometries, in radians


class SpectralSlopes(NamedTuple):
    """What the corrections need at each of N points; 0 where it is unknown.

    Attributes:
        slope: ρ′/ρ per nm.
        slope_variance: Its variance.
        curvature: ρ″/ρ + 2 (ρ′/ρ) Si′/Si per nm², which the bandwidth acts on.
        curvature_variance: Its variance.
        curvature_noise: The part of that which is new in each run.
        own_weight: How `curvature` changes with the logarithm of the point's own result.
    """

    slope: Floats
    slope_variance: Floats
    curvature: Floats
    curvature_variance: Floats
    curvature_noise: Floats
    own_weight: Floats


class _Observed(NamedTuple):
    """For N points, ln ρ and ln Si at four other wavelengths, each less its own."""

    offsets_nm: Floats
    ratio: Differences
    source: Differences


def spectral_slopes(
    builder: EquationBuilder, neighbours: Neighbours, results: Preliminary, standard: Floats
) -> SpectralSlopes:
    """Estimate the derivatives. `standard` is fref at each point, or 1 on an absolute bench."""
    index, rows = builder.index, np.flatnonzero(neighbours.estimated)
    observed = _from_points(builder, results, standard, rows, neighbours.rows[rows])
    _use_channels(builder, results, rows, observed)
    ratio = _derivatives(observed.offsets_nm, observed.ratio)
    source_slope, source_variance = _source_slopes(observed)

    slope, log_curvature = ratio.mean.T
    sensitivity = np.column_stack([2 * (slope + source_slope), np.ones(len(rows))])
    slope_variance = ratio.covariance[:, 0, 0].clip(0)
    curvature_variance, curvature_noise = ratio.variances(sensitivity)
    curvature_variance += 4 * (slope**2 + slope_variance) * source_variance + 3 * slope_variance**2
    mean, variance, noise = found = Quantities.zeros(len(standard), 2)
    noise[rows, 1] = curvature_noise
    mean[rows] = np.column_stack([slope, log_curvature + slope * (slope + 2 * source_slope)])
    variance[rows] = np.column_stack([slope_variance, curvature_variance])
    own_weight = np.zeros(len(standard))
    own_weight[rows] = np.sum(sensitivity * ratio.own_weight, axis=1)

    if neighbours.shared.any():
        close = neighbours.estimated & neighbours.measured
        sources = evenly(close, index.wavelength, index.geometry, 8)
        geometry = half_vector(index.places.angles_deg)[index.place] / _HALF_VECTOR_SCALE
        least = np.array([_LEAST_SLOPE_PER_NM, _LEAST_CURVATURE_PER_NM2])
        level = results.level
        share(found, sources, neighbours.shared, index.wavelength, level, geometry, least)
    return SpectralSlopes(
        mean[:, 0], variance[:, 0], mean[:, 1], variance[:, 1], noise[:, 1], own_weight
    )


def _derivatives(offsets_nm: Floats, differences: Differences) -> Estimate:
    """Estimate the first and the second derivative from differences at these offsets (N, M)."""
    stencil_nm = np.broadcast_to([_STEP_NM, -_STEP_NM], (len(offsets_nm), 2))
    return infer_spectrum(offsets_nm, differences, stencil_nm, _STENCIL)


def _source_slopes(observed: _Observed) -> tuple[Floats, Floats]:
    """Return Si′/Si and its variance."""
    # Rounded well within its noise, Si is the same in most geometries, and is fitted only once.
    source = observed.source._replace(
        value=observed.source.value.round(3) * observed.source.present
    )
    keys = np.column_stack([observed.offsets_nm * source.present, source.value])
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    estimate = _derivatives(observed.offsets_nm[first], Differences._make(x[first] for x in source))
    variance = estimate.covariance[:, 0, 0].clip(0, _UNKNOWN_SOURCE_SLOPE_PER_NM**2)
    return estimate.mean[which.ravel(), 0], variance[which.ravel()]


def _from_points(
    builder: EquationBuilder, results: Preliminary, standard: Floats, rows: Ints, others: Ints
) -> _Observed:
    """Return the differences between some points and those `others`."""
    points, signals = builder.points, builder.signals
    ratio = results.differences(rows, others)
    ratio = ratio._replace(value=ratio.value - np.log(standard[others] / standard[rows, None]))
    # Not divided by the monitor, since it is the light itself that weights the band.
    gain = np.nan_to_num(signals.incident.light.gain_v_per_a, nan=1.0)
    incident = np.log(np.abs(signals.incident_mean(signals.incident.net / gain)) + 1e-300)
    source = Differences(
        incident[others] - incident[rows, None],
        np.full(others.shape, _SOURCE_NOISE_REL**2),
        np.full(len(rows), _SOURCE_NOISE_REL**2),
        ratio.present & (points.band[others] == points.band[rows, None]),  # Si jumps between bands
    )
    return _Observed(points.wavelength_nm[others] - points.wavelength_nm[rows, None], ratio, source)


def _use_channels(
    builder: EquationBuilder, results: Preliminary, rows: Ints, observed: _Observed
) -> None:
    """For the points that an array read, put four of its other channels into `observed`."""
    signals = builder.signals
    channel = signals.reflected.light.channel[signals.reflected_row[0, rows]]
    for name, where in builder.detector_masks.items():
        at = np.flatnonzero(where[rows] & (channel >= 0))
        if not len(at):
            continue
        channels_nm = np.array(builder.bench.detector_kind(name).channels_nm, dtype=float)
        own_nm, step_nm = (
            channels_nm[channel[at], None],
            probe_step_nm(builder.context.bandwidth_nm),
        )
        # Two steps to either side, or near an end of the spectrum more of them inwards.
        wanted_nm = own_nm + step_nm * np.array([-2, -1, 1, 2])
        wanted_nm += (
            5 * step_nm * ((wanted_nm < channels_nm[0]) * 1.0 - (wanted_nm > channels_nm[-1]))
        )
        others = np.searchsorted(channels_nm, wanted_nm - 1e-9).clip(0, len(channels_nm) - 1)
        offsets = np.column_stack([np.zeros(len(at), np.intp), others - channel[at, None]])
        beams = [
            (signals.reflected, signals.reflected_row[:, rows[at]]),
            (signals.incident, signals.incident_row[:, 0, rows[at]]),
        ]
        (reflected, u_reflected), (incident, u_incident) = (
            np.mean([beam.beside(state, offsets) for state in states], axis=0)
            for beam, states in beams
        )
        reflected = np.maximum(np.maximum(reflected, u_reflected), 1e-300)
        incident = np.maximum(np.maximum(incident, u_incident), 1e-300)
        # Few readings tell a channel's noise poorly, and neighbouring channels have the same.
        variance = np.mean((u_reflected / reflected) ** 2 + (u_incident / incident) ** 2, axis=1)
        observed.offsets_nm[at] = channels_nm[others] - own_nm
        for differences, signal in (
            (observed.ratio, reflected / incident),
            (observed.source, incident),
        ):
            differences.value[at] = np.log(signal[:, 1:] / signal[:, :1])
            differences.present[at] = offsets[:, 1:] != 0
        variance = np.maximum(variance, results.noise_rel[rows[at]] ** 2)
        observed.ratio.variance[at], observed.ratio.own_variance[at] = variance[:, None], variance
