"""How far a run has got and how long it will take, from the planned duration of each bracket."""

from itertools import accumulate

from gonio.clock import Clock
from gonio.model.blocks import Block

_MAX_OPEN_SHARE = 0.99  # a bracket that overruns its estimate must not count as finished


class Progress:
    """The progress of a measurement. Times are on the bench's clock, which may be simulated.

    A resumed run counts only the brackets that were left to measure.

    Args:
        durations_s: The planned duration of each bracket, in seconds.
        clock: The bench's clock.

    Attributes:
        ready_s: The time in seconds at which the lamps were warm and measuring began, or None
            before that.
    """

    def __init__(self, durations_s: list[float], clock: Clock) -> None:
        self.ready_s: float | None = None
        self._clock = clock
        # Element n is the planned time for the first n brackets.
        self._cumulative_s = [0.0, *accumulate(durations_s)]
        self._finished_brackets = 0
        self._bracket_start_s: float | None = None

    def begin(self) -> None:
        """Note that the first bracket begins now. The measurement calls this."""
        self.ready_s = self._bracket_start_s = self._clock.now_s()

    def add(self, block: Block) -> None:
        """Count a bracket as finished if this block closes it. The measurement calls this.

        Args:
            block: The block that has just been recorded.
        """
        if block.closes:
            self._finished_brackets += 1
            self._bracket_start_s = float(block.time_s[-1])

    @property
    def share(self) -> float:
        """The fraction of the planned time that is done, from 0 to 1."""
        total_s = self._cumulative_s[-1]
        return self._done_s() / total_s if total_s else 1.0

    @property
    def left_s(self) -> float:
        """The estimated time left in seconds, at the pace of the brackets finished so far."""
        planned_s = self._cumulative_s[min(self._finished_brackets, len(self._cumulative_s) - 1)]
        actual_per_planned = 1.0
        if planned_s and self._bracket_start_s is not None and self.ready_s is not None:
            actual_per_planned = (self._bracket_start_s - self.ready_s) / planned_s
        return (self._cumulative_s[-1] - self._done_s()) * actual_per_planned

    def _done_s(self) -> float:
        """Return the planned time of the finished brackets, plus the time spent in the open one."""
        finished = self._finished_brackets
        if finished + 1 >= len(self._cumulative_s):
            return self._cumulative_s[-1]
        start_s, end_s = self._cumulative_s[finished : finished + 2]
        if self._bracket_start_s is None:
            return start_s
        elapsed_s = self._clock.now_s() - self._bracket_start_s
        return start_s + min(elapsed_s, _MAX_OPEN_SHARE * (end_s - start_s))
