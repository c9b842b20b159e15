"""What the drivers of moving things share: watching a move, stopping it, and staying in step."""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import ClassVar

from gonio.clock import Clock
from gonio.config.bench import Bench
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.faults import FaultError, LinkError
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task

RELEASE_STOP = "Make the bench safe, release the stop and restore power; then resume the run"

_MAX_POLLS = 16  # within the expected time
_STALL_S = 3.0
_MAX_STRAY_REPLIES = 200


def gap(a: Sequence[float], b: Sequence[float]) -> float:
    return max(abs(x - y) for x, y in zip(a, b, strict=True))


@contextmanager
def or_else(stop: Callable[[], None]) -> Iterator[None]:
    """Stop if the block fails or its task is closed. The first error is the one reported."""
    try:
        yield
    except BaseException:
        with suppress(LinkError):
            stop()
        raise


class Watch:
    """Polls rarely until a move should end, then finely, and notices one that gets nowhere."""

    def __init__(self, clock: Clock, what: str, expected_s: float, limit_s: float) -> None:
        self._clock, self._what, self._limit_s = clock, what, limit_s
        self._start_s = self._progress_s = clock.now_s()
        self._end_s = self._start_s + expected_s
        self._step_s = max(1.0, expected_s / _MAX_POLLS)
        self._position: Sequence[float] | None = None

    def pause_s(self) -> float:
        left_s = self._end_s - self._clock.now_s()
        if left_s > 1e-6:
            return left_s if left_s < 1.5 * self._step_s else self._step_s
        return min(0.02 - left_s / 2, self._step_s)

    def still_going(self, position: Sequence[float], least: float, advice: str) -> None:
        now_s = self._clock.now_s()
        if self._position is None or gap(position, self._position) > least:
            self._position, self._progress_s = position, now_s
        if now_s - self._progress_s > _STALL_S:
            problem = "has stalled"
        elif now_s - self._start_s > self._limit_s:
            problem = f"has not arrived after {self._limit_s:.0f} s"
        else:
            return
        place = ", ".join(f"{value:.3f}" for value in position)
        raise FaultError(f"{self._what} {problem} and was stopped at {place}. {advice}")


class Powered(Instrument):
    """Drives that went off while the link was down stay off: it may have been an emergency stop,
    and their positions may be lost. `prepare` sets `was_powered` once they are all on."""

    may_power = True
    was_powered = False

    def reconnect(self) -> Task[None]:
        self.may_power = not self.was_powered
        try:
            yield from super().reconnect()
        finally:
            self.may_power = True


class Interruptible(Instrument):
    """For an instrument that answers its stop command, and perhaps the one that it cut short.

    The next command is preceded by a query whose answer looks like no other, and whatever comes
    before that answer is dropped.
    """

    STOP: ClassVar[str]
    MARK: ClassVar[str]
    MARK_REPLY: ClassVar[str]

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        self.out_of_step = False
        self.busy_until_s = 0.0  # the latest that a slow command may be answered
        self._order = threading.Lock()

    def halt(self) -> None:
        self.send_urgently(self.STOP)

    def send_urgently(self, command: str) -> None:
        with self._order:
            self.out_of_step = True
            self.link.write_urgently(command.encode("ascii") + self.WRITE_END)

    def send(self, command: str) -> None:
        while True:
            with self._order:
                behind = self.out_of_step
                super().send(self.MARK if behind else command)
                self.out_of_step = False
            if not behind:
                return
            try:
                self.skip_to_mark()
            except LinkError:
                self.out_of_step = True
                raise

    def skip_to_mark(self) -> None:
        timeout_s = self.entry.timeout_s + max(self.busy_until_s - self.clock.now_s(), 0.0)
        for _ in range(_MAX_STRAY_REPLIES):
            if re.fullmatch(self.MARK_REPLY, self.receive("(?s:.*)", self.MARK, timeout_s)[0]):
                self.busy_until_s = 0.0
                return
        self.link.fail(f"keeps talking without answering {self.MARK!r}")
