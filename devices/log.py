"""The bench's log of faults, waits and stops."""

from collections.abc import Callable
from contextlib import suppress

from gonio.clock import Clock
from gonio.model.log import LogEntry


class BenchLog:
    """Collects entries for the run file, and passes each to the displays that listen."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.unsaved: list[LogEntry] = []  # a plan removes each when it has recorded it
        self.listeners: list[Callable[[LogEntry], None]] = []

    def add(self, text: str) -> None:
        """Log a line at the present time on the bench's clock."""
        entry = LogEntry(self._clock.now_s(), text)
        self.unsaved.append(entry)
        for listener in self.listeners:
            with suppress(Exception):  # a display that fails must not break off a stop
                listener(entry)
