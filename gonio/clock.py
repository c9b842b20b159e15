"""The clocks that drivers and plans use to tell the time and to wait.

They are given a `Clock` and never call the `time` module, so the same code runs in real time on a
bench and in simulated time, without waiting, on the simulator.
"""

import time
from typing import Protocol


class Clock(Protocol):
    """A source of time."""

    def now_s(self) -> float:
        """Return the current time, which never decreases."""

    def sleep(self, duration_s: float) -> None:
        """Wait until this much time has passed on this clock. A negative duration is no wait."""


class WallClock:
    """Real time, as Unix time that does not jump when the computer's clock is set."""

    def __init__(self) -> None:
        self._offset_s = time.time() - time.monotonic()

    def now_s(self) -> float:
        return self._offset_s + time.monotonic()

    def sleep(self, duration_s: float) -> None:
        time.sleep(max(duration_s, 0.0))


class VirtualClock:
    """Simulated time, which advances only in `sleep`.

    Args:
        start_s: The time at the start.
        speedup: How many times faster than real time the clock runs. With None, `sleep` returns at
            once.
    """

    def __init__(self, start_s: float = 0.0, speedup: float | None = None) -> None:
        self._now_s = start_s
        self.speedup = speedup

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        if duration_s > 0:
            if self.speedup:
                time.sleep(duration_s / self.speedup)
            self._now_s += duration_s
