"""How far a run has got, from the schedule's own estimate of each bracket."""

from itertools import accumulate

from gonio.clock import Clock
from gonio.model.blocks import Block


class Progress:
    def __init__(self, durations_s: list[float], clock: Clock) -> None:
        self._ends_s, self._clock = [0.0, *accumulate(durations_s)], clock
        self._closed = 0
        self._since_s: float | None = None  # the beginning of the open bracket
        self.ready_s: float | None = None  # when the lamps were warm

    def begin(self) -> None:
        self.ready_s = self._since_s = self._clock.now_s()

    def add(self, block: Block) -> None:
        if block.closes:
            self._closed, self._since_s = self._closed + 1, float(block.time_s[-1])

    @property
    def share(self) -> float:
        return self._done_s() / self._ends_s[-1] if self._ends_s[-1] else 1.0

    @property
    def left_s(self) -> float:
        """On the bench's clock, at the pace of the brackets so far."""
        pace, planned_s = 1.0, self._ends_s[min(self._closed, len(self._ends_s) - 1)]
        if planned_s and self._since_s is not None and self.ready_s is not None:
            pace = (self._since_s - self.ready_s) / planned_s
        return (self._ends_s[-1] - self._done_s()) * pace

    def _done_s(self) -> float:
        if self._closed + 1 >= len(self._ends_s):
            return self._ends_s[-1]
        start_s, end_s = self._ends_s[self._closed : self._closed + 2]
        elapsed_s = 0.0 if self._since_s is None else self._clock.now_s() - self._since_s
        return start_s + min(elapsed_s, 0.99 * (end_s - start_s))
