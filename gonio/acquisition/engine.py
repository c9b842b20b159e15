"""A RunEngine that any thread can pause, resume and stop, and that Ctrl-C stops safely."""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from bluesky import RunEngine
from bluesky.utils import DuringTask, FailedStatus, RunEngineInterrupted

from gonio.acquisition.signals import stopping_on_signals
from gonio.devices.rig import Rig
from gonio.plans.stubs import Plan

_TICK_S = 0.1


def cause_of(error: BaseException) -> BaseException:
    """What a device raised, out of the engine's wrapping."""
    return error.__cause__ or error if isinstance(error, FailedStatus) else error


@cache
def _loop() -> asyncio.AbstractEventLoop:
    # Each engine would otherwise leave a thread behind. Failures reach the user as one message.
    for name in ("bluesky", "ophyd"):
        logging.getLogger(name).addHandler(logging.NullHandler())
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(_report)
    return loop


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Bluesky trips over a job that ends after a pause has cancelled the wait for it."""
    if not isinstance(context.get("exception"), asyncio.InvalidStateError):
        loop.default_exception_handler(context)


class _Ticking(DuringTask):
    """Bluesky's own wait cannot be interrupted on Windows."""

    def __init__(self, tick: Callable[[], None]) -> None:
        self._tick = tick

    def block(self, blocking_event: threading.Event) -> None:
        while not blocking_event.wait(_TICK_S):
            self._tick()


class EngineController:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._engine: Any = None
        self._go_on = threading.Event()
        self._go_on.set()
        self._failure: BaseException | None = None
        self.stopping = False

    @property
    def paused(self) -> bool:
        return self._engine is not None and self._engine.state == "paused"

    def run(self, plan: Plan[Any], watch: Callable[[], None] = lambda: None) -> None:
        """Calls `watch` in this thread several times a second. If that fails, the plan stops."""

        def tick() -> None:
            self._pause_if_wanted()  # asked for before it ran, or just as it resumed
            try:
                if self._failure is None:
                    watch()
            except BaseException as error:
                self._failure = error
                self.stop(f"stopped by {error!r}")

        self._engine = engine = RunEngine(
            loop=_loop(), context_managers=[], during_task=_Ticking(tick)
        )
        step: Callable[[], object] = lambda: engine(plan)  # noqa: E731
        with stopping_on_signals(self.stop):
            try:
                while not self._ended(step):
                    while not (self._go_on.wait(_TICK_S) or self.stopping):
                        tick()
                    step = engine.resume
            except Exception as error:
                raise self._failure or cause_of(error) from None
        if self._failure:
            raise self._failure

    def pause(self) -> None:
        """Stops all motion and closes the shutter."""
        self._go_on.clear()
        self._pause_if_wanted()

    def resume(self) -> None:
        self._go_on.set()

    def stop(self, reason: str) -> None:
        """Does not wait for the plan: the stop commands go out from the calling thread."""
        self.stopping = True
        self._rig.abort(reason)

    def _pause_if_wanted(self) -> None:
        running = self._engine is not None and self._engine.state == "running"
        if running and not (self._go_on.is_set() or self.stopping):
            with suppress(RuntimeError):  # it has just ended
                self._engine.request_pause()

    def _ended(self, step: Callable[[], object]) -> bool:
        with suppress(RunEngineInterrupted):  # also for a pause that came as the plan ended
            step()
        return not self.paused
