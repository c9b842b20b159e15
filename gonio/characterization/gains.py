"""Factors of gains and ranges, from the ratio of each setting to the next less sensitive one."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from gonio.characterization.findings import Adoptable, Estimate, Findings, InconclusiveError
from gonio.characterization.levels import Levels, interpolation_errors
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.steps import ORDER, Ask, Comparison, Job, Step, UnfitError, middle

_READINGS = 10
_DENSITIES = (1, 2, 3, 4, 5)
# One light reads high on one setting and low on the next, so non-linearity passes for a ratio.
_U_LINEARITY_REL = 5e-5 / math.sqrt(3)
_UNITS = {"gain": "V/A", "range": "full scale"}


class Link(NamedTuple):
    """The logarithm of one setting's factor over that of the less sensitive `parent`."""

    parent: float
    log_ratio: float
    variance: float  # of noise and drift


def steps(job: Job) -> list[Step]:
    takes = [
        job.steady(middle(colours), _READINGS)
        for name, colours in job.by_detector.items()
        if not job.bench.detector_kind(name).sets_own_exposure
    ]
    if not takes:
        raise UnfitError("an array sets its own exposure, and has no gains or ranges to compare")
    found: list[Step] = [job.mount_for_steady(), *map(Comparison, takes)]
    for density in _DENSITIES:
        text = f"Put a neutral filter of density {density}, and no other, before the detector"
        ask = Ask(f"{text}, then leave the cell", {"density": density})
        found += [Comparison(take, ask) for take in takes]
    return [*found, Ask("Take the neutral filter out, then leave the cell", {"density": 0})]


def analyse(job: Job, measured: list[Levels]) -> Findings:
    chains: dict[tuple[str, str], dict[float, Link]] = defaultdict(dict)
    for levels in measured:
        if len(levels.blocks) > 1:  # a lone block only showed which settings the light suits
            first, second = levels.blocks[:2]
            kind = "range" if first.range != second.range else "gain"
            own, parent = (b.range if kind == "range" else b.gain_v_per_a for b in (first, second))
            chains[first.detector, kind][own] = _link(parent, levels)
    estimates, summaries = {}, []
    values: dict[str, Any] = defaultdict(dict)
    traces = defaultdict(list)
    for (name, kind), links in chains.items():
        u_stated = getattr(job.bench.detectors[name], f"u_{kind}_ratio_rel")
        settings, factors, covariance = chained(links, kind == "gain", u_stated)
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
        for at, setting in enumerate(settings[1:], start=1):
            parts = {
                "noise and drift": math.sqrt(sum(links[s].variance for s in settings[1 : at + 1])),
                "non-linearity": _U_LINEARITY_REL * math.sqrt(at),
            }
            estimates[f"{kind}.{name}.{setting:g}/{settings[0]:g}"] = Estimate(factors[at], parts)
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
    adoptable = Adoptable(f"factors of {', '.join(summaries)}", 365, {"detectors": dict(values)})
    return Findings(estimates, [adoptable], plots, [remark])


def _link(parent: float, levels: Levels) -> Link:
    """Every four blocks hold each setting twice, in an order that cancels a steady drift."""
    if not (levels.value > 0).all():
        raise InconclusiveError("the light was lost while two settings were being compared")
    signs, logs = np.array([1.0 if each == "A" else -1.0 for each in ORDER]), np.log(levels.value)
    fours = (signs * logs).reshape(-1, 4).sum(axis=1) / 2
    rest = logs - signs * fours.mean() / 2
    # Wander shows between the fours or, if it is quick, from one block to the next.
    variances = (
        4 * np.mean((levels.u / levels.value) ** 2) / len(logs),
        4 * np.mean(interpolation_errors(levels.time_s, rest) ** 2) / 1.5 / len(logs),
        fours.var(ddof=1) / len(fours),
    )
    return Link(parent, float(fours.mean()), float(max(variances)))


def chained(
    links: dict[float, Link], rising: bool, u_stated: float | None = None
) -> tuple[list[float], Any, Any]:
    """Settings, factors and their relative covariance. The chain ends where a link is missing,
    or where it would know less than the bench file does."""
    settings = [links[min(links) if rising else max(links)].parent]
    logs, variances = [0.0], [0.0]
    for setting, link in sorted(links.items(), reverse=not rising):
        variance = variances[-1] + link.variance + _U_LINEARITY_REL**2
        if link.parent != settings[-1] or math.sqrt(variance) > (u_stated or math.inf):
            break
        settings.append(setting)
        logs.append(logs[-1] + link.log_ratio)
        variances.append(variance)
    # Two factors share the links up to the nearer of them.
    return settings, np.exp(logs), np.minimum.outer(variances, variances)
