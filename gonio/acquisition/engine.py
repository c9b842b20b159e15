"""A RunEngine that any thread can pause, resume and stop, and that Ctrl-C stops safely."""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from bluesky import RunEngine
from bluesky.utils import DuringTask, FailedStatus, RunEngineInterrupted

from gonio.acquisition.interrupts import stopping_on_signals
from gonio.devices.supervisor import Supervisor
from gonio.plans.stubs import Plan

_TICK_S = 0.1


def cause_of(error: BaseException) -> BaseException:
    """Return the error that a device raised, which the RunEngine wraps in a FailedStatus."""
    if isinstance(error, FailedStatus) and error.__cause__ is not None:
        return error.__cause__
    return error


@cache
def _shared_loop() -> asyncio.AbstractEventLoop:
    # Each engine would otherwise leave a thread behind. Failures reach the user as one message.
    for name in ("bluesky", "ophyd"):
        logging.getLogger(name).addHandler(logging.NullHandler())
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(_report_loop_error)
    return loop


def _report_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Report an error, except Bluesky's own for a job that ends after a pause has come."""
    if not isinstance(context.get("exception"), asyncio.InvalidStateError):
        loop.default_exception_handler(context)


class _PollingWait(DuringTask):
    """Waits for the plan in short steps, since Bluesky's own wait ignores Ctrl-C on Windows."""

    def __init__(self, tick: Callable[[], None]) -> None:
        self._tick = tick

    def block(self, blocking_event: threading.Event) -> None:
        while not blocking_event.wait(_TICK_S):
            self._tick()


class EngineController:
    """Runs one plan in a RunEngine of its own. Any thread may pause, resume or stop it."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._engine: Any = None
        self._may_run = threading.Event()
        self._may_run.set()
        self._failure: BaseException | None = None
        self.stopping = False

    @property
    def paused(self) -> bool:
        """Whether the plan has come to a pause."""
        return self._engine is not None and self._engine.state == "paused"

    def run(self, plan: Plan[Any], watch: Callable[[], None] = lambda: None) -> None:
        """Run a plan to its end, calling `watch` in this thread several times a second.

        If `watch` fails, the plan is stopped and that error is raised.
        """

        def tick() -> None:
            self._pause_if_wanted()  # asked for before it ran, or just as it resumed
            try:
                if self._failure is None:
                    watch()
            except BaseException as error:
                self._failure = error
                self.stop(f"stopped by {error!r}")

        self._engine = engine = RunEngine(
            loop=_shared_loop(), context_managers=[], during_task=_PollingWait(tick)
        )
        step: Callable[[], object] = partial(engine, plan)
        with stopping_on_signals(self.stop):
            try:
                while not self._ended(step):
                    while not (self._may_run.wait(_TICK_S) or self.stopping):
                        tick()
                    step = engine.resume
            except Exception as error:
                raise self._failure or cause_of(error) from None
        if self._failure:
            raise self._failure

    def pause(self) -> None:
        """Pause the plan, which stops all motion and closes the shutter."""
        self._may_run.clear()
        self._pause_if_wanted()

    def resume(self) -> None:
        """Go on after a pause."""
        self._may_run.set()

    def stop(self, reason: str) -> None:
        """End the plan. The stop commands go out at once, from the calling thread."""
        self.stopping = True
        self._supervisor.abort(reason)

    def _pause_if_wanted(self) -> None:
        running = self._engine is not None and self._engine.state == "running"
        if running and not (self._may_run.is_set() or self.stopping):
            with suppress(RuntimeError):  # it has just ended
                self._engine.request_pause()

    def _ended(self, step: Callable[[], object]) -> bool:
        """Start or resume the plan, and return whether it has ended rather than paused."""
        with suppress(RunEngineInterrupted):  # also for a pause that came as the plan ended
            step()
        return not self.paused
