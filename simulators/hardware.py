"""The physical state of a simulated bench: set by the instruments, seen by the light."""

import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gonio.clock import VirtualClock
from gonio.config.bench import Bench
from gonio.simulators.faults import Fault


class Mover:
    """Coordinates that travel together along a straight line, with a trapezoidal speed."""

    def __init__(self, *position: float) -> None:
        self.start = self.target = position
        self.start_s = self.end_s = -math.inf
        self.moves = 0
        self._ramp_s = 0.0

    def at(self, time_s: float) -> tuple[float, ...]:
        if time_s >= self.end_s:
            return self.target
        total, ramp, t = self.end_s - self.start_s, self._ramp_s, max(time_s - self.start_s, 0.0)
        if t < ramp:
            covered = t * t / (2 * ramp)
        elif t > total - ramp:
            covered = total - ramp - (total - t) ** 2 / (2 * ramp)
        else:
            covered = t - ramp / 2
        share = covered / (total - ramp)
        return tuple(a + share * (b - a) for a, b in zip(self.start, self.target, strict=True))

    def go(self, now_s: float, target: Sequence[float], cruise_s: float, ramp_s: float) -> None:
        """`cruise_s` is the distance over the top speed, `ramp_s` the time to reach that speed."""
        self.start, self.target = self.at(now_s), tuple(target)
        if cruise_s < ramp_s:
            cruise_s = ramp_s = math.sqrt(cruise_s * ramp_s)
        self.start_s, self.end_s, self._ramp_s = now_s, now_s + cruise_s + ramp_s, ramp_s
        self.moves += 1


class MeterInput(NamedTuple):
    """At a meter's input, in its unit: volts behind a preamplifier, else amperes."""

    light: float  # what a lock-in sees at the chopper's frequency, drift and flicker included
    dark: float
    noise_per_root_hz: float  # one-sided: a mean over T has this times sqrt(1 / 2T)


class Light(Protocol):
    def signal(self, meter: str, time_s: float) -> MeterInput: ...

    def range_factor(self, meter: str, full_scale: float) -> float:
        """Indicated over true, on that range."""

    def spectrum(
        self, meter: str, time_s: float
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Radiance in W/(sr m² nm) in each channel, and one reading's noise."""

    def celsius(self, channel: str, time_s: float) -> float | None:
        """What an input of the thermometer is attached to; None for nothing."""

    def lamp_volts(self, supply: str, time_s: float) -> float:
        """Across the lamp at its present current; infinite for a broken one."""


class Hardware:
    """`movers` holds the bench's axes and "arm" (six joints), "polarizer", "retarder" and
    "wavelength" (as indicated); a manual goniometer adds "delta", "gamma", "roll" and "lift"."""

    light: Light

    def __init__(
        self, bench: Bench, clock: VirtualClock, seed: int = 0, ideal: bool = False
    ) -> None:
        self.bench = bench.uncalibrated.with_stand_ins()
        self.clock, self.seed, self.ideal = clock, seed, ideal
        self.faults: list[Fault] = []
        self.movers = {name: Mover(0.0) for name in (*bench.axes, "polarizer", "retarder")}
        self.movers["wavelength"] = Mover(550.0)
        if bench.goniometer.is_arm:
            self.movers["arm"] = Mover(*[0.0] * 6)  # upright, as it is left after maintenance
        elif bench.goniometer.kind == "manual":
            self.movers |= {name: Mover(0.0) for name in ("delta", "gamma", "roll", "lift")}
        self.movers["ring"] = Mover(90.0)
        self.shutter_open = False
        self.grating = self.filter = 1
        self.bandwidth_nm = bench.optics.bandwidth_nm
        self.chopper_hz = 0.0  # the commanded frequency while it is enabled
        self.chopper_ready_s = 0.0
        self.gain_v_per_a: dict[str, float] = {}  # by preamplifier
        self.current_a: dict[str, float] = {}  # by supply; 0 when off
        self.current_set_s: dict[str, float] = {}
        self.mounted = "sample"  # or "reference", "mirror", "nothing"
        self.by_edge = False  # the sample is held by its edge, for transmission
        self.version = 0  # rises with every change, so that the light can be cached
        self.changed_s = -math.inf  # when the last change ends
        # Called with a mover's name just before its motion is changed.
        self.before_motion: list[Callable[[str], None]] = []
        self._session_s = round(clock.now_s())
        self.used_before = self._session_s > 0  # by the same run, which left the drives on

    def changed(self, until_s: float | None = None) -> None:
        """To be called with every change to the state above."""
        self.version += 1
        self.changed_s = max(self.changed_s, self.clock.now_s() if until_s is None else until_s)

    def move(self, name: str, target: Sequence[float], cruise_s: float, ramp_s: float) -> float:
        """Start a move and return the time at which it ends."""
        for watcher in self.before_motion:
            watcher(name)
        self.movers[name].go(self.clock.now_s(), target, cruise_s, ramp_s)
        self.changed(self.movers[name].end_s)
        return self.movers[name].end_s

    def halt(self, name: str, at_s: float | None = None) -> None:
        """Stop where it is, or where it was at an earlier time."""
        now_s, mover = self.clock.now_s(), self.movers[name]
        at_s = now_s if at_s is None else at_s
        if mover.end_s > at_s:
            for watcher in self.before_motion:
                watcher(name)
            mover.start = mover.target = mover.at(at_s)
            mover.start_s = mover.end_s = at_s
            self.changed_s = now_s
            self.changed(max(other.end_s for other in self.movers.values()))

    def fault(self, kind: str, target: str | None = None) -> bool:
        if not self.faults:
            return False
        now_s = self.clock.now_s()
        return any(fault.strikes(kind, target, now_s) for fault in self.faults)

    def hidden(self, name: str) -> np.random.Generator:
        """The draws behind one hidden error: the same for a seed, whatever else is drawn."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def noise(self, name: str) -> np.random.Generator:
        """A stream of noise, which does not repeat itself when a run is resumed."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode()), 1 + self._session_s])
