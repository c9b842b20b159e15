"""Measures how the signal drifts over hours, and from that how long a bracket may be.

A scan interpolates the incident signal linearly between the two ends of a bracket. Here a steady
light is read at regular intervals, and the error of that interpolation is found for brackets of
several lengths.
"""

import math

import numpy as np

from gonio.characterization.findings import (
    Estimate,
    Findings,
    InconclusiveError,
    RecordContent,
    excess_deviation,
)
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.signals import NetSignals, interpolation_errors
from gonio.characterization.steps import (
    Experiment,
    ProcedureStep,
    ReadingSeries,
    group_settings,
    middle,
)
from gonio.model.arrays import Floats

_EVERY_S, _BLOCKS, _READINGS = 60.0, 241, 10
_HALF_BRACKETS = (2, 3, 5, 8, 11, 15, 22, 30)  # in blocks
_ALLAN_BLOCKS = (1, 2, 4, 8, 16, 32, 64)
_TOLERANCE_REL = 3e-4  # adds a twentieth to a budget of 0.1 %
_HOUR_S = 3600.0


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a series of four hours or more for each pair of source and detector."""
    found: list[ProcedureStep] = [experiment.mount_for_strongest_light()]
    for pair, spectral_settings in group_settings(
        experiment.spectral_settings, lambda path: (path.source, path.detector)
    ).items():
        acquisition = experiment.strongest_light(middle(spectral_settings), _READINGS)
        needed_s = 3 * _READINGS * experiment.bench.detectors[acquisition.path.detector].reading_s
        found.append(
            ReadingSeries(
                pair, [acquisition] * _BLOCKS, acquisition, every_s=max(_EVERY_S, needed_s)
            )
        )
    return found


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Estimate drift rates, and find the longest bracket whose error is within tolerance."""
    tolerance = experiment.scan.scan.target_u_rel or _TOLERANCE_REL
    estimates, time_traces, allan_traces, error_traces, errors = {}, [], [], [], {}
    for signals in measured:
        if not (signals.value > 0).all():
            raise InconclusiveError("the light was lost during the series")
        source, detector = signals.label
        name, hours = f"{source}, {detector}", (signals.time_s - signals.time_s[0]) / _HOUR_S
        every_s = float(np.diff(signals.time_s).mean())
        ratio, output = (each / each.mean() for each in (signals.value, signals.source))
        noise = signals.u_light / signals.value
        time_traces.append(Trace(f"{name}: source", hours, 100 * (output - 1)))
        if experiment.bench.detectors[detector].monitor:
            time_traces.append(Trace(f"{name}: ratio", hours, 100 * (ratio - 1)))
        estimates[f"drift.{source}.{detector}"] = _drift_rate(signals.time_s, output)
        deviations = [100 * allan_deviation(ratio, count) for count in _ALLAN_BLOCKS]
        allan_traces.append(Trace(name, np.array(_ALLAN_BLOCKS) * every_s / 60, deviations))
        by_length = {
            round(2 * lag * every_s, -1): _bracket_error(signals.time_s, ratio, noise, lag)
            for lag in _HALF_BRACKETS
        }
        errors[signals.label] = by_length
        value, u = 100 * np.array([(each.value, each.u) for each in by_length.values()]).T
        error_traces.append(Trace(name, np.array(list(by_length)) / 60, value, u))

    safe_s = [_longest_bracket_s(by_length, tolerance) for by_length in errors.values()]
    bracket_s = max(min(safe_s), *(min(by_length) for by_length in errors.values()))
    detectors: dict[str, float] = {}
    for (source, detector), by_length in errors.items():
        error = by_length[
            min((each for each in by_length if each >= bracket_s), default=max(by_length))
        ]
        estimates[f"bracket_error.{source}.{detector}"] = error
        if experiment.bench.detectors[detector].monitor:
            detectors[detector] = max(detectors.get(detector, 0.0), error.value + error.u)
    values = {
        "procedure": {"max_bracket_s": bracket_s},
        "detectors": {name: {"u_monitor_stability_rel": u} for name, u in detectors.items()},
    }
    remarks = [
        "A bracket's error is what a straight line between its ends misses in its middle, without "
        "the noise. Where there is a monitor, the record states that error plus its u as the "
        "monitor's stability. Four hours say nothing of slower changes, such as day and night."
    ]
    summary = f"brackets of up to {bracket_s / 60:g} min keep drift below {100 * tolerance:g} %"
    if not min(safe_s):
        summary = f"even brackets of {bracket_s / 60:g} min may drift by over {100 * tolerance:g} %"
    plots = _plots(time_traces, allan_traces, error_traces, tolerance)
    return Findings(
        estimates, [RecordContent(summary, 180, values, experiment.range_nm)], plots, remarks
    )


def _plots(
    time_traces: list[Trace], allan_traces: list[Trace], error_traces: list[Trace], tolerance: float
) -> list[Curves]:
    above_zero = all(min(trace.y) > 0 for trace in allan_traces)
    return [
        Curves("the source, and detector over monitor", "time / h", "change / %", time_traces),
        Curves(
            "Allan deviation",
            "averaging time / min",
            "deviation / %",
            allan_traces,
            log_x=True,
            log_y=above_zero,
        ),
        Curves(
            "error in the middle of a bracket",
            "length of the bracket / min",
            "error / %",
            error_traces,
            ("tolerance", 100 * tolerance),
        ),
    ]


def allan_deviation(values: Floats, count: int) -> float:
    """Return the overlapping Allan deviation for means of `count` successive values."""
    means = np.convolve(values, np.full(count, 1 / count), "valid")
    return math.sqrt(float(np.mean((means[count:] - means[:-count]) ** 2)) / 2)


def _bracket_error(time_s: Floats, values: Floats, noise: Floats, lag: int) -> Estimate:
    """Return the RMS error in the middle of a bracket of 2 × `lag` blocks, less the noise."""
    squares = interpolation_errors(time_s, values, lag) ** 2
    # The brackets overlap. For a random walk, each `lag` of them give 1.5 degrees of freedom.
    dof = len(squares) * min(1.5 / lag, 0.5)
    return excess_deviation(float(squares.mean()), dof, 1.5 * float(np.mean(noise**2)))


def _longest_bracket_s(by_length: dict[float, Estimate], tolerance: float) -> float:
    """Return the length up to which each error plus its u is within tolerance, or 0."""
    longest_s = 0.0
    for length_s, error in by_length.items():
        if error.value + error.u > tolerance:
            break
        longest_s = length_s
    return longest_s


def _drift_rate(time_s: Floats, output: Floats) -> Estimate:
    """Return the relative drift per hour, from the first and the last value.

    Under a random walk, that is a better estimate than a fitted line.
    """
    lag, span_s = _HALF_BRACKETS[-3], float(time_s[-1] - time_s[0])
    mean_square = float(np.mean(interpolation_errors(time_s, output, lag) ** 2))
    # In the middle of a bracket, the mean square error is a quarter of the variance that a random
    # walk gains over the bracket's length.
    walk_variance = 4 * mean_square * (len(time_s) - 1) / (2 * lag)
    parts = {"random walk and noise": math.sqrt(walk_variance) * _HOUR_S / span_s}
    return Estimate(float(output[-1] - output[0]) * _HOUR_S / span_s, parts, "per hour")
