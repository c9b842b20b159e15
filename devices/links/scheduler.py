"""What the devices of one bench share: a clock, a way to open links and one worker thread."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ophyd.status import StatusBase

from gonio.clock import Clock, WallClock
from gonio.devices.faults import InterruptError
from gonio.devices.links.link import Link, SerialSettings, Transport
from gonio.devices.links.tasks import T, Task, finish
from gonio.devices.links.transports import transport_for

# (channel, address, serial settings) -> transport. The channel is the instrument's name, with a
# suffix such as ".feedback" for a second connection.
Wiring = Callable[[str, str | None, SerialSettings], Transport]


class Scheduler:
    """All I/O happens on the worker: a blocked RunEngine would drop pauses and suspensions."""

    def __init__(self, clock: Clock | None = None, wiring: Wiring = transport_for) -> None:
        self.clock = clock or WallClock()
        self._wiring = wiring
        self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="gonio-bench")
        self._epoch = 0
        self._cancel_quietly = True
        self._cancel_reason = ""
        self._shielded: set[Task[Any]] = set()

    def link(self, channel: str, address: str | None, serial: SerialSettings) -> Link:
        return Link(channel, self._wiring(channel, address, serial), self.clock)

    def submit(self, task: Task[T]) -> "Future[T]":
        epoch = self._epoch
        return self._worker.submit(
            finish, self.clock, task, lambda: epoch != self._epoch and task not in self._shielded
        )

    def run(self, task: Task[T]) -> T:
        return self.submit(task).result()

    def run_shielded(self, task: Task[T]) -> T:
        """As `run`, but no `cancel` ends it: a second Ctrl-C must not leave the shutter open."""
        self._shielded.add(task)
        try:
            return self.run(task)
        finally:
            self._shielded.discard(task)

    def start(self, task: Task[Any]) -> StatusBase:
        status = StatusBase()

        def report(future: "Future[Any]") -> None:
            error = future.exception()
            # A status that fails during a pause would make the resume fail too.
            if error is None or (isinstance(error, InterruptError) and self._cancel_quietly):
                status.set_finished()
            elif isinstance(error, InterruptError) and self._cancel_reason:
                status.set_exception(InterruptError(self._cancel_reason))
            else:
                status.set_exception(error)

        self.submit(task).add_done_callback(report)
        return status

    def cancel(self, quietly: bool = True, reason: str = "") -> None:
        """End the running job and those queued, from any thread. Returns at once."""
        self._cancel_quietly, self._cancel_reason = quietly, reason
        self._epoch += 1

    def close(self) -> None:
        self.cancel()
        self._worker.shutdown()
