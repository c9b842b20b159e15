"""Calibrates a detector's gains and ranges against each other.

The same light is read on two neighbouring settings, which gives their ratio. Neutral filters dim
the light step by step to reach the more sensitive settings. Each setting's factor is the product of
the ratios that lead to it from the least sensitive one.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from gonio.characterization.findings import Estimate, Findings, InconclusiveError, RecordContent
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.signals import NetSignals, interpolation_errors
from gonio.characterization.steps import (
    COMPARISON_ORDER,
    Experiment,
    OperatorRequest,
    ProcedureStep,
    RangeComparison,
    UnsuitableError,
    middle,
)
from gonio.model.arrays import Floats

_READINGS = 10
_DENSITIES = (1, 2, 3, 4, 5)  # optical densities of the neutral filters
# The same light is high on the scale of one setting and low on that of the next, so a
# non-linearity cannot be told from a ratio.
_U_LINEARITY_REL = 5e-5 / math.sqrt(3)
_UNITS = {"gain": "V/A", "range": "full scale"}


class SettingRatio(NamedTuple):
    """The measured ratio of one gain or range to its less sensitive neighbour.

    Attributes:
        parent: The neighbour's nominal gain or range.
        log_ratio: The natural logarithm of this setting's factor over the neighbour's.
        variance: The variance of `log_ratio` from noise and drift.
    """

    parent: float
    log_ratio: float
    variance: float


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a comparison for each detector, without a filter and then with each filter."""
    acquisitions = [
        experiment.strongest_light(middle(spectral_settings), _READINGS)
        for name, spectral_settings in experiment.by_detector.items()
        if not experiment.bench.detector_kind(name).sets_own_exposure
    ]
    if not acquisitions:
        raise UnsuitableError(
            "an array sets its own exposure, and has no gains or ranges to compare"
        )
    found: list[ProcedureStep] = [
        experiment.mount_for_strongest_light(),
        *map(RangeComparison, acquisitions),
    ]
    for density in _DENSITIES:
        text = f"Put a neutral filter of density {density}, and no other, before the detector"
        request = OperatorRequest(f"{text}, then leave the cell", {"density": density})
        found += [RangeComparison(acquisition, request) for acquisition in acquisitions]
    return [
        *found,
        OperatorRequest("Take the neutral filter out, then leave the cell", {"density": 0}),
    ]


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Chain the ratios into factors, with their uncertainties and correlations."""
    estimates: dict[str, Estimate] = {}
    summaries = []
    values: dict[str, Any] = defaultdict(dict)
    traces = defaultdict(list)
    for (name, kind), ratios in _measured_ratios(measured).items():
        u_stated = getattr(experiment.bench.detectors[name], f"u_{kind}_ratio_rel")
        settings, factors, covariance = chain_ratios(ratios, kind == "gain", u_stated)
        if len(settings) < 2:
            continue
        u = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(u, u).clip(1e-300)
        np.fill_diagonal(correlation, 1.0)
        values[name][f"{kind}_factors"] = {
            "settings": settings,
            "value": factors,
            "u": u,
            "correlation": correlation.clip(-1, 1),
        }
        estimates |= _estimates(f"{kind}.{name}", settings, factors, ratios)
        summaries.append(f"{kind}s {min(settings):g} to {max(settings):g} of {name}")
        traces[kind].append(Trace(name, settings, 100 * (factors - 1), 100 * u))
    if not values:
        raise InconclusiveError("no ratio came out better than the bench file states it already")
    plots = [
        Curves(f"{kind} factors", f"{kind}, {_UNITS[kind]}", "factor − 1 / %", each, log_x=True)
        for kind, each in traces.items()
    ]
    remark = (
        "Each factor is relative to the least sensitive setting of its chain. Settings that are "
        "not listed keep the bench file's uncertainty. Assumed: each setting is linear within "
        "0.005 %. The non-linearity of the detector itself cannot be seen this way."
    )
    record = RecordContent(f"factors of {', '.join(summaries)}", 365, {"detectors": dict(values)})
    return Findings(estimates, [record], plots, [remark])


def _measured_ratios(
    measured: list[NetSignals],
) -> dict[tuple[str, str], dict[float, SettingRatio]]:
    """Return the ratios by detector and "gain" or "range", and within these by setting."""
    ratios: dict[tuple[str, str], dict[float, SettingRatio]] = defaultdict(dict)
    for signals in measured:
        if len(signals.blocks) == 1:  # it only showed which settings the light suits
            continue
        first, second = signals.blocks[:2]
        if first.range != second.range:
            ratios[first.detector, "range"][first.range] = _ratio(second.range, signals)
        else:
            ratio = _ratio(second.gain_v_per_a, signals)
            ratios[first.detector, "gain"][first.gain_v_per_a] = ratio
    return ratios


def _estimates(
    prefix: str, settings: list[float], factors: Floats, ratios: dict[float, SettingRatio]
) -> dict[str, Estimate]:
    """Return the factor of each setting of a chain, relative to the first."""
    estimates = {}
    for index, setting in enumerate(settings[1:], start=1):
        variance = sum(ratios[each].variance for each in settings[1 : index + 1])
        parts = {
            "noise and drift": math.sqrt(variance),
            "non-linearity": _U_LINEARITY_REL * math.sqrt(index),
        }
        estimates[f"{prefix}.{setting:g}/{settings[0]:g}"] = Estimate(factors[index], parts)
    return estimates


def _ratio(parent: float, signals: NetSignals) -> SettingRatio:
    """Evaluate a series that alternates between a setting and its neighbour `parent`.

    Each group of four blocks holds both settings twice, in an order that cancels a linear drift.
    """
    if not (signals.value > 0).all():
        raise InconclusiveError("the light was lost while two settings were being compared")
    signs, logs = (
        np.array([1.0 if each == "A" else -1.0 for each in COMPARISON_ORDER]),
        np.log(signals.value),
    )
    per_four = (signs * logs).reshape(-1, 4).sum(axis=1) / 2
    residuals = logs - signs * per_four.mean() / 2
    # The largest of three: noise alone, quick drift from block to block, and slow drift from one
    # group of four to the next.
    variances = (
        4 * np.mean((signals.u / signals.value) ** 2) / len(logs),
        4 * np.mean(interpolation_errors(signals.time_s, residuals) ** 2) / 1.5 / len(logs),
        per_four.var(ddof=1) / len(per_four),
    )
    return SettingRatio(parent, float(per_four.mean()), float(max(variances)))


def chain_ratios(
    ratios: dict[float, SettingRatio], rising: bool, u_stated: float | None = None
) -> tuple[list[float], Any, Any]:
    """Multiply ratios along a chain. Return its settings, factors and relative covariance.

    `rising` says that a larger setting is more sensitive, as for gains and not for ranges. The
    chain ends where a ratio is missing, or where its relative uncertainty would exceed `u_stated`,
    which is what the bench file claims without a calibration.
    """
    settings = [ratios[min(ratios) if rising else max(ratios)].parent]
    logs, variances = [0.0], [0.0]
    for setting, ratio in sorted(ratios.items(), reverse=not rising):
        variance = variances[-1] + ratio.variance + _U_LINEARITY_REL**2
        if ratio.parent != settings[-1] or math.sqrt(variance) > (u_stated or math.inf):
            break
        settings.append(setting)
        logs.append(logs[-1] + ratio.log_ratio)
        variances.append(variance)
    # Two factors share the ratios up to the earlier of them in the chain.
    return settings, np.exp(logs), np.minimum.outer(variances, variances)
