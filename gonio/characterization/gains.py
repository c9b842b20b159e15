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
from gonio.characterization.signals import NetSignals, compare_settings
from gonio.characterization.steps import (
    Experiment,
    ProcedureStep,
    RangeComparison,
    UnsuitableError,
    middle,
    neutral_filter,
)
from gonio.config.bench import Bench
from gonio.config.fields import InputEstimate
from gonio.model.arrays import Floats

_READINGS = 10
_DENSITIES = (1, 2, 3, 4, 5)  # optical densities of the neutral filters
# The same light is high on the scale of one setting and low on that of the next, so a
# non-linearity cannot be told from a ratio. This is for what `nonlinearity_rel` does not describe.
_U_LINEARITY_REL = 5e-5 / math.sqrt(3)
_UNITS = {"gain": "V/A", "range": "full scale"}


class SettingRatio(NamedTuple):
    """The measured ratio of one gain or range to its less sensitive neighbour.

    Attributes:
        parent: The neighbour's nominal gain or range.
        log_ratio: The natural logarithm of this setting's factor over the neighbour's.
        variance: The variance of `log_ratio` from noise and drift.
        u_bend: Its uncertainty from that of `nonlinearity_rel`, which all ratios share.
    """

    parent: float
    log_ratio: float
    variance: float
    u_bend: float = 0.0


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
        found += [RangeComparison(each, neutral_filter(density)) for each in acquisitions]
    return [*found, neutral_filter(0)]


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Chain the ratios into factors, with their uncertainties and correlations."""
    estimates: dict[str, Estimate] = {}
    summaries = []
    values: dict[str, Any] = defaultdict(dict)
    traces = defaultdict(list)
    for (name, kind), ratios in _measured_ratios(experiment.bench, measured).items():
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
        "not listed keep the bench file's uncertainty. The ratios are corrected with the stated "
        "nonlinearity_rel, so characterize linearity first. Assumed: each setting follows that, or "
        "without it is linear, within 0.005 %. The non-linearity of the detector itself cannot be "
        "seen this way."
    )
    record = RecordContent(f"factors of {', '.join(summaries)}", 365, {"detectors": dict(values)})
    return Findings(estimates, [record], plots, [remark])


def _measured_ratios(
    bench: Bench, measured: list[NetSignals]
) -> dict[tuple[str, str], dict[float, SettingRatio]]:
    """Return the ratios by detector and "gain" or "range", and within these by setting."""
    ratios: dict[tuple[str, str], dict[float, SettingRatio]] = defaultdict(dict)
    for signals in measured:
        if len(signals.blocks) == 1:  # it only showed which settings the light suits
            continue
        first, second = signals.blocks[:2]
        bend = bench.detectors[first.detector].nonlinearity_rel
        if first.range != second.range:
            ratios[first.detector, "range"][first.range] = _ratio(second.range, signals, bend)
        else:
            ratio = _ratio(second.gain_v_per_a, signals, bend)
            ratios[first.detector, "gain"][first.gain_v_per_a] = ratio
    return ratios


def _estimates(
    prefix: str, settings: list[float], factors: Floats, ratios: dict[float, SettingRatio]
) -> dict[str, Estimate]:
    """Return the factor of each setting of a chain, relative to the first."""
    estimates = {}
    for index, setting in enumerate(settings[1:], start=1):
        links = [ratios[each] for each in settings[1 : index + 1]]
        u_bend = sum(link.u_bend for link in links)
        parts = {
            "noise and drift": math.sqrt(sum(link.variance for link in links)),
            "non-linearity": math.hypot(u_bend, _U_LINEARITY_REL * math.sqrt(index)),
        }
        estimates[f"{prefix}.{setting:g}/{settings[0]:g}"] = Estimate(factors[index], parts)
    return estimates


def _ratio(parent: float, signals: NetSignals, bend: InputEstimate | None) -> SettingRatio:
    """Return a setting's ratio to its neighbour `parent`, less the stated non-linearity."""
    log_ratio, variance, fuller_by = compare_settings(signals)
    if bend is None:
        return SettingRatio(parent, log_ratio, variance)
    log_ratio -= bend.value * fuller_by
    return SettingRatio(parent, log_ratio, variance, bend.standard_u * fuller_by)


def chain_ratios(
    ratios: dict[float, SettingRatio], rising: bool, u_stated: float | None = None
) -> tuple[list[float], Any, Any]:
    """Multiply ratios along a chain. Return its settings, factors and relative covariance.

    `rising` says that a larger setting is more sensitive, as for gains and not for ranges. The
    chain ends where a ratio is missing, or where its relative uncertainty would exceed `u_stated`,
    which is what the bench file claims without a calibration.
    """
    settings = [ratios[min(ratios) if rising else max(ratios)].parent]
    logs, variances, bends = [0.0], [0.0], [0.0]
    for setting, ratio in sorted(ratios.items(), reverse=not rising):
        variance, bend = (
            variances[-1] + ratio.variance + _U_LINEARITY_REL**2,
            bends[-1] + ratio.u_bend,
        )
        if ratio.parent != settings[-1] or math.sqrt(variance + bend**2) > (u_stated or math.inf):
            break
        settings.append(setting)
        logs.append(logs[-1] + ratio.log_ratio)
        variances.append(variance)
        bends.append(bend)
    # Two factors share the ratios up to the earlier of them in the chain.
    return settings, np.exp(logs), np.minimum.outer(variances, variances) + np.outer(bends, bends)
