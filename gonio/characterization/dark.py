"""Measures how the dark current of a detector that is read in DC wanders: 1/f noise and drift.

The detector is read for two hours with no light on it. A straight line gives the drift. The Allan
variance of the rest, less that of the white noise, is the floor that 1/f noise sets.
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
from gonio.characterization.signals import NetSignals
from gonio.characterization.stability import allan_deviation
from gonio.characterization.steps import (
    Experiment,
    ProcedureStep,
    ReadingSeries,
    UnsuitableError,
    middle,
)
from gonio.config.bench import Bench
from gonio.model.arrays import Floats

_BLOCKS, _BLOCK_S, _LEAST_READINGS = 120, 30.0, 5  # each block is followed by its dark block
_ALLAN_BLOCKS = np.array([1, 2, 4, 8, 16, 32])
_FLOOR = slice(1, 4)  # of those: 2 to 8 minutes, about the age of a scan's dark readings
_BLOCKS_FOR_A_DOF = 3  # of the mean of the three Allan variances
_MOST_A = 1e-6  # that a bench file may state
_HOUR_S = 3600.0


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a series of two hours for each detector that reads its dark current."""
    bench = experiment.bench
    if "chopper" in bench.instruments:
        raise UnsuitableError("its light is chopped, and a lock-in does not see the dark current")
    found: list[ProcedureStep] = []
    for name, spectral_settings in experiment.by_detector.items():
        if _reads_amperes(bench, name):
            readings = max(round(_BLOCK_S / bench.detectors[name].reading_s), _LEAST_READINGS)
            unlit = experiment.beside_beam(middle(spectral_settings), readings)
            found.append(ReadingSeries(name, [unlit] * _BLOCKS, unlit, own_darks=True))
    if not found:
        raise UnsuitableError(
            "it needs a detector whose current is read; an array subtracts its own dark"
        )
    return [experiment.mount_for_strongest_light(), *found]


def _reads_amperes(bench: Bench, name: str) -> bool:
    detector = bench.detectors[name]
    in_amperes = detector.preamp or bench.instruments[detector.meter].model.signal_unit == "A"
    return bool(in_amperes) and not bench.detector_kind(name).takes_own_dark


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Estimate each detector's floor of the Allan deviation, and its rate of drift."""
    estimates: dict[str, Estimate] = {}
    values, phrases, time_traces, allan_traces = {}, [], [], []
    for signals in measured:
        name, hours = signals.label, (signals.time_s - signals.time_s[0]) / _HOUR_S
        current_a, white_a2 = _current_a(signals), float(np.mean(signals.u_signal**2)) / 2
        weights = (hours - hours.mean()) / (len(hours) * hours.var())  # of a fitted slope
        rate_a_per_h = float(weights @ current_a)
        rest_a = current_a - rate_a_per_h * hours
        allan_a = np.array([allan_deviation(rest_a, count) for count in _ALLAN_BLOCKS])
        flicker = excess_deviation(
            float(np.mean(allan_a[_FLOOR] ** 2)),
            len(hours) / _BLOCKS_FOR_A_DOF,
            float(np.mean(white_a2 / _ALLAN_BLOCKS[_FLOOR])),
            unit="A",
        )
        flicker_a = math.hypot(flicker.value, flicker.u)
        parts = {
            "white noise": math.sqrt(white_a2 * weights @ weights),
            "1/f noise": flicker_a * _flicker_gain(weights),
        }
        drift = Estimate(rate_a_per_h, parts, "A/h")
        drift_a_per_h = math.hypot(drift.value, drift.u)
        if not max(flicker_a, drift_a_per_h) < _MOST_A:
            raise InconclusiveError(f"{name} is not in the dark. Check for light from the room")
        estimates |= {f"dark_flicker.{name}": flicker, f"dark_drift.{name}": drift}
        values[name] = {"dark_flicker_a": flicker_a, "u_dark_drift_a_per_h": drift_a_per_h}
        phrases.append(f"1/f noise {flicker_a:.2g} A and drift {drift_a_per_h:.2g} A/h for {name}")
        time_traces.append(Trace(name, hours, 1e12 * (current_a - current_a.mean())))
        minutes = 60 * np.diff(hours).mean() * _ALLAN_BLOCKS
        allan_traces += [
            Trace(name, minutes, 1e12 * allan_a, joined=False),
            Trace(
                f"{name}, fitted",
                minutes,
                1e12 * np.sqrt(white_a2 / _ALLAN_BLOCKS + flicker.value**2),
            ),
        ]
    above_zero = all(min(trace.y) > 0 for trace in allan_traces)
    plots = [
        Curves("dark current", "time / h", "change / pA", time_traces),
        Curves(
            "Allan deviation, without the drift",
            "averaging time / min",
            "deviation / pA",
            allan_traces,
            log_x=True,
            log_y=above_zero,
        ),
    ]
    remark = (
        "The record holds the root sum of squares of each value and its u. Two hours show one rate "
        "of drift, which may be low by chance: repeat this at another time of day, and adopt the "
        "larger."
    )
    record = RecordContent(", ".join(phrases), 180, {"detectors": values})
    return Findings(estimates, [record], plots, [remark])


def _current_a(signals: NetSignals) -> Floats:
    """Return the mean current of each block and its dark block, which leaves no gaps in time.

    The little light that arrives with the shutter open is steady, and only adds a constant.
    """
    gain = np.nan_to_num(signals.blocks[0].gain_v_per_a, nan=1.0)
    light_a = np.array([block.signal.mean() for block in signals.blocks]) / gain
    return np.asarray(light_a - signals.signal / 2)


def _flicker_gain(weights: Floats) -> float:
    """Return the standard deviation of a weighted sum of successive blocks, over the Allan floor.

    The weights sum to zero. `gonio.evaluation.darks` gives the formula.
    """
    index = np.arange(len(weights))
    logs = np.log(np.maximum(abs(index[:, None] - index), math.exp(-1.5)))
    return math.sqrt(-float(weights @ logs @ weights) / (2 * math.log(2)))
