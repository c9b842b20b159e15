"""Delivering the suspensions that Bluesky drops.

A suspender that trips while the RunEngine's event loop is busy for more than 0.1 s, as with a
slow plot, is lost (Bluesky's issue 1944). So is one that trips during a pause. The plan would then
go on measuring through the alarm.
"""

from collections.abc import Callable
from typing import Any

_CHECK_EVERY_S = 0.05


class SuspenderWatchdog:
    """Checks the suspenders of the RunEngine that drives the bench, until its plan has ended."""

    def __init__(self, log: Callable[[str], None]) -> None:
        self._log = log
        self._engine: Any = None
        self._tripped: set[Any] = set()  # at the last check
        self._missed: set[Any] = set()

    def watch(self, engine: Any) -> None:
        """Start watching a RunEngine, from that engine's own thread."""
        if engine is not self._engine:
            self._engine, self._missed = engine, set()
            self._check(engine)

    def _check(self, engine: Any) -> None:
        if engine is not self._engine:
            return
        if engine.state == "idle":
            self._engine = None
            return
        engine.loop.call_later(_CHECK_EVERY_S, self._check, engine)
        tripped = {suspender for suspender in engine.suspenders if suspender.tripped}
        if engine.state == "paused":
            self._missed |= tripped - self._tripped
        # A suspender that has suspended the plan holds the event that will release it.
        self._missed |= {each for each in tripped if getattr(each, "_ev", True) is None}
        self._missed &= tripped
        self._tripped = tripped
        while self._missed and engine.state == "running":
            self._suspend(engine, self._missed.pop())

    def _suspend(self, engine: Any, suspender: Any) -> None:
        releases, justification = suspender.get_futures()
        for release in releases:
            self._log(f"suspending, since Bluesky has missed a suspender: {justification}")
            engine.request_suspend(
                release,
                pre_plan=suspender._pre_plan,
                post_plan=suspender._post_plan,
                justification=justification,
            )
