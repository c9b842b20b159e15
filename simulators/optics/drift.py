"""The drift and flicker of sources, monitors and dark currents.

Each is a function of the seed and the time alone, so a resumed run continues it.
"""

import math

import numpy as np

from gonio.config.optics import DetectorSection, LampSection
from gonio.config.simulation import SimulatedSource
from gonio.simulators.hardware import Hardware
from gonio.simulators.kinematics import Floats

_HOUR_S = 3600.0
_FLICKER_S = 0.2  # between independent values
_FLICKERS_PER_DRAW = 512
_SLOW_S = 10.0  # slow changes are straight lines this long
_COSINES = 40
_DRIFT_PERIOD_S = 240 * _HOUR_S  # straight within any run, yet bounded on any clock
_WARM_UP_S = 240.0
_DARK_PERIODS_S = 2.0, 1e5  # the shortest and longest of its 1/f noise
_DARK_STEP_S, _DARK_STEPS = 0.5, 64


class CosineSum:
    """A slow relative change: a sum of cosines with random phases."""

    def __init__(self, random: np.random.Generator, rad_per_s: Floats, amplitudes: Floats) -> None:
        self._rad_per_s, self._amplitudes = rad_per_s, amplitudes
        self._phases = random.uniform(0, 2 * math.pi, len(rad_per_s))
        self._start_s, self._value, self._slope = math.inf, 0.0, 0.0

    def at(self, time_s: float) -> float:
        """Return the change at a time. For speed it is interpolated between every 10 s."""
        if not 0 <= time_s - self._start_s < _SLOW_S:
            self._start_s = time_s // _SLOW_S * _SLOW_S
            ends_s = np.array([[self._start_s], [self._start_s + _SLOW_S]])
            first, last = np.cos(ends_s * self._rad_per_s + self._phases) @ self._amplitudes
            self._value, self._slope = float(first), float(last - first) / _SLOW_S
        return self._value + self._slope * (time_s - self._start_s)


def monitor_drift(random: np.random.Generator, sd_rel: float) -> CosineSum:
    """Return the drift of a detector against its monitor, with that standard deviation.

    Frequencies from a Lorentzian give a correlation that decays exponentially, in an hour.
    """
    quantiles = (np.arange(_COSINES) + random.random(_COSINES)) / _COSINES
    rad_per_s = np.tan(quantiles * math.pi / 2) / _HOUR_S
    return CosineSum(random, rad_per_s, np.full(_COSINES, sd_rel * math.sqrt(2 / _COSINES)))


class SourceOutput:
    """A source's power over its mean. `slow` is its drift and random walk, without the flicker."""

    def __init__(self, hardware: Hardware, name: str, settings: SimulatedSource) -> None:
        self._hardware, self._name, self._flicker_rel = hardware, name, settings.flicker_rel
        random = hardware.hidden(f"drift.{name}")
        # A walk's power falls as 1/ω²; this one has periods from 30 s to a week.
        step = math.log(2e4) / _COSINES
        rad_per_s = 1e-5 * np.exp(step * (np.arange(_COSINES) + random.random(_COSINES)))
        walk = settings.walk_rel_per_root_h * np.sqrt(2 * step / (math.pi * _HOUR_S * rad_per_s))
        slowest = 2 * math.pi / _DRIFT_PERIOD_S
        drift = settings.drift_rel_per_h / _HOUR_S / slowest
        self.slow = CosineSum(random, np.append(rad_per_s, slowest), np.append(walk, drift))
        self._first_knot, self._flickers = math.inf, [0.0]

    def at(self, time_s: float) -> float:
        """Return the relative power. Flicker is interpolated between independent values."""
        knots = time_s / _FLICKER_S - self._first_knot
        if not 0 <= knots < _FLICKERS_PER_DRAW:
            block = math.floor(time_s / _FLICKER_S / _FLICKERS_PER_DRAW)
            random = self._hardware.hidden(f"flicker.{self._name}.{block}")
            self._flickers = random.normal(0, self._flicker_rel, _FLICKERS_PER_DRAW + 2).tolist()
            self._first_knot = block * _FLICKERS_PER_DRAW
            knots = time_s / _FLICKER_S - self._first_knot
        knot = int(knots)
        before = self._flickers[knot]
        flicker = before + (knots - knot) * (self._flickers[knot + 1] - before)
        return math.exp(flicker + self.slow.at(time_s))


class DarkCurrent:
    """The change of a detector's dark current in amperes: 1/f noise, and a drift."""

    def __init__(self, hardware: Hardware, name: str, entry: DetectorSection) -> None:
        random = hardware.hidden(f"dark.{name}")
        shortest_s, longest_s = _DARK_PERIODS_S
        step = math.log(longest_s / shortest_s) / _COSINES
        periods_s = shortest_s * np.exp(step * (np.arange(_COSINES) + random.random(_COSINES)))
        # A density h/f has an Allan variance of 2 h ln 2, and a variance of h in each unit of ln f.
        h_a2 = (entry.dark_flicker_a or 0.0) ** 2 / (2 * math.log(2))
        flicker_a = np.full(_COSINES, math.sqrt(2 * h_a2 * step))
        # With a Rayleigh amplitude, a cosine's slope is normally distributed at any time.
        drift_a = (entry.u_dark_drift_a_per_h or 0.0) * _DRIFT_PERIOD_S / _HOUR_S / (2 * math.pi)
        self._amplitudes_a = np.append(flicker_a, drift_a * random.rayleigh())
        self._rad_per_s = 2 * math.pi / np.append(periods_s, _DRIFT_PERIOD_S)
        self._phases = random.uniform(0, 2 * math.pi, _COSINES + 1)
        self._start_a = self._amplitudes_a[-1] * math.cos(self._phases[-1])  # no drift yet at 0 s
        self._first_knot, self._knots_a = math.inf, [0.0]

    def at(self, time_s: float) -> float:
        """Return the change at a time. For speed it is interpolated, from a block of values."""
        knot, share = divmod(time_s / _DARK_STEP_S, 1)
        if not 0 <= knot - self._first_knot < _DARK_STEPS:
            self._first_knot = knot // _DARK_STEPS * _DARK_STEPS
            times_s = _DARK_STEP_S * (self._first_knot + np.arange(_DARK_STEPS + 1))
            waves = np.cos(times_s[:, None] * self._rad_per_s + self._phases)
            self._knots_a = (waves @ self._amplitudes_a - self._start_a).tolist()
        index = int(knot - self._first_knot)
        before_a = self._knots_a[index]
        return before_a + share * (self._knots_a[index + 1] - before_a)


def relative_current(hardware: Hardware, lamp: LampSection | None) -> float:
    """Return a lamp's current over its rated one; 1 for a source that gonio does not switch."""
    return hardware.current_a.get(lamp.supply, 0.0) / lamp.current_a if lamp else 1.0


def warm_up_remaining(set_s: float, time_s: float) -> float:
    """Return a factor that falls from 1 to 0 after a lamp's current was set at `set_s`."""
    return math.exp((set_s - time_s) / _WARM_UP_S) if time_s > set_s else 1.0
