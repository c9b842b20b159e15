"""What the drivers of one bench share: a clock, a way to open links, and one worker thread."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from gonio.clock import Clock, WallClock
from gonio.devices.faults import InterruptError
from gonio.devices.links.link import Link, SerialSettings, Transport
from gonio.devices.links.tasks import T, Task, finish
from gonio.devices.links.transports import transport_for

# (channel, address, serial settings) -> transport. The channel is the instrument's name, with a
# suffix such as ".feedback" for a second connection.
Wiring = Callable[[str, str | None, SerialSettings], Transport]


@dataclass
class _Ticket:
    """A task that is queued or running."""

    shielded: bool
    background: bool
    started: bool = False
    cancelled_with: InterruptError | None = None


class Scheduler:
    """Runs tasks one after the other on a worker thread, where all instrument I/O happens.

    The RunEngine's own thread is thus never blocked by a move or a reading, and stays free to
    serve pauses and suspenders.
    """

    def __init__(self, clock: Clock | None = None, wiring: Wiring = transport_for) -> None:
        self.clock = clock or WallClock()
        self._wiring = wiring
        self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="gonio-bench")
        self._worker_thread: threading.Thread | None = None
        self._unfinished: dict[Task[Any], _Ticket] = {}

    @property
    def on_worker(self) -> bool:
        """Whether the caller is the worker thread, which must not wait for another task."""
        return threading.current_thread() is self._worker_thread

    @property
    def busy(self) -> bool:
        """Whether a task is running or queued, other than one in the background."""
        tickets = list(self._unfinished.values())
        return self.on_worker or any(not ticket.background for ticket in tickets)

    def link(self, channel: str, address: str | None, serial: SerialSettings) -> Link:
        """Make the link to an instrument, without opening it."""
        return Link(channel, self._wiring(channel, address, serial), self.clock)

    def submit(
        self, task: Task[T], shielded: bool = False, background: bool = False
    ) -> "Future[T]":
        """Queue a task. No `cancel` ends a shielded one, such as the closing of the shutter."""
        self._unfinished[task] = ticket = _Ticket(shielded, background)
        return self._worker.submit(self._execute, task, ticket)

    def run(self, task: Task[T], shielded: bool = False) -> T:
        """Queue a task, wait for it, and return its result."""
        return self.submit(task, shielded).result()

    def cancel(self, error: InterruptError, only_queued: bool = False) -> None:
        """End the running task and those queued with `error`. Any thread may call this."""
        for ticket in list(self._unfinished.values()):
            if not (ticket.shielded or ticket.cancelled_with or (only_queued and ticket.started)):
                ticket.cancelled_with = error

    def close(self) -> None:
        """Cancel what is left, and end the worker thread."""
        self.cancel(InterruptError("the bench was closed"))
        self._worker.shutdown()

    def _execute(self, task: Task[T], ticket: _Ticket) -> T:
        ticket.started = True
        self._worker_thread = threading.current_thread()
        try:
            return finish(self.clock, task, lambda: ticket.cancelled_with is not None)
        except InterruptError as error:
            raise ticket.cancelled_with or error from None
        finally:
            del self._unfinished[task]
