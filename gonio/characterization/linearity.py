"""Measures the non-linearity a within a range: indicated = true × (1 + a × true / full scale).

One light is read high on the scale of one setting, and low on that of a setting with ten times the
scale. If both were linear, the ratio of the two would not change as neutral filters dim the light.
Its slope against the share of the scale is a. Neither the filters' transmission nor the settings'
factors need be known, and the source may drift while the operator changes a filter.
"""

import math

import numpy as np

from gonio.characterization.findings import Estimate, Findings, InconclusiveError, RecordContent
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.signals import NetSignals, compare_settings
from gonio.characterization.steps import (
    Experiment,
    ProcedureStep,
    ScaleComparison,
    UnsuitableError,
    middle,
    neutral_filter,
)

_READINGS = 10
_DENSITIES = (0.3, 0.7, 0)  # after the full light; the return to it shows a drift of the ratio
_LEAST_DIMMING = 2.0  # of the light, from the brightest level to the weakest
_U_OTHER_SETTINGS_REL = 0.2  # of a, since one pair of settings stands for all
_MOST_REL = 0.1  # that a bench file may state


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a comparison for each detector: without a filter, with each filter, and without."""
    comparisons = []
    for name, spectral_settings in experiment.by_detector.items():
        if not experiment.bench.detector_kind(name).sets_own_exposure:
            source = middle(spectral_settings).path.source  # so that only one lamp is lit
            candidates = [
                experiment.strongest_light(spectral, _READINGS)
                for spectral in spectral_settings
                if spectral.path.source == source
            ]
            comparisons.append(ScaleComparison(candidates))
    if not comparisons:
        raise UnsuitableError(
            "an array's exposure follows its brightest channel, so a neutral filter leaves every "
            "channel where it was on the scale, and a coloured one would have to be calibrated. "
            "State nonlinearity_rel from its maker's data"
        )
    found: list[ProcedureStep] = [experiment.mount_for_strongest_light(), *comparisons]
    for density in _DENSITIES:
        found += [neutral_filter(density), *comparisons]
    return found


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Fit the non-linearity of each detector's meter."""
    estimates, values, traces, phrases = {}, {}, [], []
    for name in dict.fromkeys(signals.blocks[0].detector for signals in measured):
        estimate, own_traces = _fit(name, [s for s in measured if s.blocks[0].detector == name])
        estimates[f"nonlinearity_rel.{name}"] = estimate
        values[name] = {"nonlinearity_rel": estimate.stated()}
        traces += own_traces
        phrases.append(f"{estimate} for {name}")
    remark = (
        f"One pair of settings was compared. Assumed: all others bend alike, with a u of "
        f"{100 * _U_OTHER_SETTINGS_REL:g} % of the value. What depends on the light and not on the "
        "scale, such as a photodiode that saturates, is the same on both and cannot be seen: state "
        "it under [[components]]. Characterize gains after adopting this."
    )
    x_label = "share of the scale, less that of the wider one"
    plot = Curves("one light on two scales", x_label, "change of their ratio / %", traces)
    summary = f"non-linearity at full scale {', '.join(phrases)}"
    return Findings(
        estimates, [RecordContent(summary, 365, {"detectors": values})], [plot], [remark]
    )


def _fit(name: str, levels: list[NetSignals]) -> tuple[Estimate, list[Trace]]:
    """Return the slope of the settings' ratio against the share of the scale, and its traces."""
    if any(
        np.ptp([b.range / np.nan_to_num(b.gain_v_per_a, nan=1) for b in each.blocks]) == 0
        for each in levels
    ):
        raise InconclusiveError(
            f"{name} has no wider scale than the one that this light needs. Dim the source, or "
            "give a --scan with a wavelength where it is weaker"
        )
    logs, variances, shares = np.array([compare_settings(each) for each in levels]).T
    if not shares.max() > _LEAST_DIMMING * shares.min():
        raise InconclusiveError(f"the filters hardly dimmed the light on {name}. Were they in?")
    u = np.sqrt(variances).clip(1e-12)  # an ideal simulated bench has no noise
    (slope, at_zero), covariance = np.polyfit(shares, logs, 1, w=1 / u, cov="unscaled")
    u_noise = math.sqrt(covariance[0, 0])
    # A bend of another shape, or a ratio that drifts, shows as a poor fit.
    misfit = float(np.sum(((logs - at_zero - slope * shares) / u) ** 2)) / (len(u) - 2)
    parts = {
        "noise and drift": u_noise,
        "poor fit": u_noise * math.sqrt(max(misfit - 1, 0.0)),
        "other settings": _U_OTHER_SETTINGS_REL * abs(slope),
    }
    estimate = Estimate(float(slope), parts)
    if not max(abs(estimate.value), estimate.u) < _MOST_REL:
        raise InconclusiveError(f"{name} gives {estimate}. Check the meter, and for stray light")
    ends = np.array([0, shares.max()])
    return estimate, [
        Trace(name, shares, 100 * (logs - at_zero), 100 * u, joined=False),
        Trace(f"{name}, fitted", ends, 100 * slope * ends),
    ]
