"""Light that should not be in a signal: of other wavelengths, and the instrument's signature.

Behind a monochromator, a share q of the incident signal is out of band. The sample reflects that
with some mean f̄ over the whole spectrum, which raises the result by q (f̄/f − 1) (Patrick et al.
2021, equations 12 to 14). f̄ is not measured, so the effect is bounded: π f̄ lies between 0 and 1.

In an array, each channel gets q times the mean of all channels (the uniform part of the matrix of
Zong et al. 2006). Each reading has that mean, so it is subtracted from both signals.

The signature is what the bench shows without a sample. It is added to every BRDF.
"""

import math

import numpy as np

from gonio.evaluation.bench_effects import standard_at
from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.preliminary import Preliminary
from gonio.evaluation.signals import BeamMeans
from gonio.model.arrays import Floats
from gonio.model.flags import Flag
from gonio.uncertainty.dual import Equation, Number, Rows, Variables

_EFFECT = "spectral-stray-light"
_MOST_CONTRAST = 100.0  # of f̄ over f; an even darker point is dark because of its geometry
_NEUTRAL_CONTRAST = 0.3  # the rms of f̄/f − 1 for a neutral sample
_UNSTATED_SIGNATURE_SR = 1e-6  # a limit, from the scattering of clean air in the field of view


def subtract_from_spectra(builder: EquationBuilder) -> None:
    """Correct the points that an array read for its stray light."""
    signals = builder.signals
    if not signals.reflected.spectra:
        return
    reflected = np.nan_to_num(signals.reflected_mean(_mean_over_channel(signals.reflected)))
    incident = np.nan_to_num(signals.incident_mean(_mean_over_channel(signals.incident)))
    for name, where in builder.detector_masks.items():
        stated, where = builder.bench.detectors[name].spectral_stray_rel, where & builder.by_array
        if stated is not None and where.any():
            share = builder.spectral_input(f"spectral_stray_{name}", stated, _EFFECT)
            builder.multiply(_correction(share, reflected * where, incident * where))


def _correction(share: Equation, reflected: Floats, incident: Floats) -> Equation:
    def factor(x: Variables, rows: Rows) -> Number:
        q = share(x, rows)
        return (1 - q * reflected[rows]) / (1 - q * incident[rows])

    return factor


def _mean_over_channel(means: BeamMeans) -> Floats:
    """Return for each row the mean of its spectrum over its own channel's signal."""
    return np.asarray(means.of_spectra(np.mean) / np.where(means.net != 0, means.net, np.inf))


def add_bounds(builder: EquationBuilder, results: Preliminary, is_neutral: bool) -> None:
    """Bound the spectral stray light that could not be subtracted, and the signature."""
    quantity, wavelength_nm = builder.context.quantity, builder.points.wavelength_nm
    to_reflectance = np.pi if quantity.per_solid_angle else 1.0
    contrast = _contrast(to_reflectance * results.level)
    if is_neutral:
        contrast = np.minimum(contrast, _NEUTRAL_CONTRAST)
    if builder.context.standard:
        contrast = np.hypot(contrast, _contrast(np.pi * standard_at(builder)[:, 0]))
    share, signature_sr = np.zeros((2, len(wavelength_nm)))
    for name, where in builder.detector_masks.items():
        detector = builder.bench.detectors[name]
        if detector.spectral_stray_rel is None:
            builder.mark_not_evaluated(_EFFECT, where)
        else:
            share[where] = np.hypot(*detector.spectral_stray_rel.at(wavelength_nm[where]))
        signature_sr[where] = _UNSTATED_SIGNATURE_SR / math.sqrt(3)
        if (curve := detector.signature_sr) and quantity.per_solid_angle:
            stated_sr = np.interp(wavelength_nm, curve.wavelength_nm, curve.value, np.nan, np.nan)
            builder.flags[where & (results.value < stated_sr)] |= Flag.BELOW_SIGNATURE
            signature_sr = np.where(where & np.isfinite(stated_sr), np.abs(stated_sr), signature_sr)
    builder.add_bound(_EFFECT, share * contrast, (share > 0) & ~builder.by_array)
    if quantity.per_solid_angle:
        value = np.abs(results.value)
        builder.add_bound("signature", signature_sr / np.where(value > 0, value, np.inf), value > 0)


def _contrast(reflectance: Floats) -> Floats:
    """Return the rms of f̄/f − 1, where f̄ is equally likely anywhere from zero to its limit."""
    most = np.clip(1 / reflectance, 1.2, _MOST_CONTRAST)
    return np.asarray(np.sqrt(most**2 / 3 - most + 1))
