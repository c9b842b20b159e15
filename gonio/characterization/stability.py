"""How the signal wanders over hours, and the longest bracket that interpolation can bridge."""

import math

import numpy as np

from gonio.characterization.findings import (
    Adoptable,
    Estimate,
    Findings,
    InconclusiveError,
    spread,
)
from gonio.characterization.levels import Levels, interpolation_errors
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.steps import Job, Series, Step, grouped, middle
from gonio.model.arrays import Floats

_EVERY_S, _BLOCKS, _READINGS = 60.0, 241, 10
_HALF_BRACKETS = (2, 3, 5, 8, 11, 15, 22, 30)  # in blocks
_ALLAN_BLOCKS = (1, 2, 4, 8, 16, 32, 64)
_TOLERANCE_REL = 3e-4  # adds a twentieth to a budget of 0.1 %
_HOUR_S = 3600.0


def steps(job: Job) -> list[Step]:
    found: list[Step] = [job.mount_for_steady()]
    for pair, colours in grouped(job.colours, lambda path: (path.source, path.detector)).items():
        take = job.steady(middle(colours), _READINGS)
        needed_s = 3 * _READINGS * job.bench.detectors[take.path.detector].reading_s
        found.append(Series(pair, [take] * _BLOCKS, take, every_s=max(_EVERY_S, needed_s)))
    return found


def analyse(job: Job, measured: list[Levels]) -> Findings:
    tolerance = job.scan.scan.target_u_rel or _TOLERANCE_REL
    estimates, courses, allan, bridging, errors = {}, [], [], [], {}
    for levels in measured:
        if not (levels.value > 0).all():
            raise InconclusiveError("the light was lost during the series")
        source, detector = levels.label
        name, hours = f"{source}, {detector}", (levels.time_s - levels.time_s[0]) / _HOUR_S
        every_s = float(np.diff(levels.time_s).mean())
        ratio, output = (each / each.mean() for each in (levels.value, levels.source))
        noise = levels.u_light / levels.value
        courses.append(Trace(f"{name}: source", hours, 100 * (output - 1)))
        if job.bench.detectors[detector].monitor:
            courses.append(Trace(f"{name}: ratio", hours, 100 * (ratio - 1)))
        estimates[f"drift.{source}.{detector}"] = _trend(levels.time_s, output)
        deviations = [100 * allan_deviation(ratio, count) for count in _ALLAN_BLOCKS]
        allan.append(Trace(name, np.array(_ALLAN_BLOCKS) * every_s / 60, deviations))
        errors[levels.label] = missed = {
            round(2 * lag * every_s, -1): bridging_error(levels.time_s, ratio, noise, lag)
            for lag in _HALF_BRACKETS
        }
        value, u = 100 * np.array([(each.value, each.u) for each in missed.values()]).T
        bridging.append(Trace(name, np.array(list(missed)) / 60, value, u))

    safe_s = [_longest_s(missed, tolerance) for missed in errors.values()]
    bracket_s = max(min(safe_s), *(min(missed) for missed in errors.values()))
    detectors: dict[str, float] = {}
    for (source, detector), missed in errors.items():
        error = missed[min((each for each in missed if each >= bracket_s), default=max(missed))]
        estimates[f"bracket_error.{source}.{detector}"] = error
        if job.bench.detectors[detector].monitor:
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
    above_zero = all(min(trace.y) > 0 for trace in allan)
    plots = [
        Curves("the source, and detector over monitor", "time / h", "change / %", courses),
        Curves(
            "Allan deviation",
            "averaging time / min",
            "deviation / %",
            allan,
            log_x=True,
            log_y=above_zero,
        ),
        Curves(
            "error in the middle of a bracket",
            "length of the bracket / min",
            "error / %",
            bridging,
            ("tolerance", 100 * tolerance),
        ),
    ]
    return Findings(estimates, [Adoptable(summary, 180, values, job.range_nm)], plots, remarks)


def allan_deviation(values: Floats, count: int) -> float:
    """Overlapping, for means of `count` values."""
    means = np.convolve(values, np.full(count, 1 / count), "valid")
    return math.sqrt(float(np.mean((means[count:] - means[:-count]) ** 2)) / 2)


def bridging_error(time_s: Floats, values: Floats, noise: Floats, lag: int) -> Estimate:
    squares = interpolation_errors(time_s, values, lag) ** 2
    # Overlapping brackets of a random walk are worth one and a half for each half-length.
    dof = len(squares) * min(1.5 / lag, 0.5)
    return spread(float(squares.mean()), dof, 1.5 * float(np.mean(noise**2)))


def _longest_s(missed: dict[float, Estimate], tolerance: float) -> float:
    longest_s = 0.0
    for length_s, error in missed.items():
        if error.value + error.u > tolerance:
            break
        longest_s = length_s
    return longest_s


def _trend(time_s: Floats, output: Floats) -> Estimate:
    """The line through both ends, which is the best estimate under a random walk."""
    lag, span_s = _HALF_BRACKETS[-3], float(time_s[-1] - time_s[0])
    missed = float(np.mean(interpolation_errors(time_s, output, lag) ** 2))
    # A walk misses the middle of a bracket by a quarter of its variance over that time.
    walked = 4 * missed * (len(time_s) - 1) / (2 * lag)
    parts = {"random walk and noise": math.sqrt(walked) * _HOUR_S / span_s}
    return Estimate(float(output[-1] - output[0]) * _HOUR_S / span_s, parts, "per hour")
