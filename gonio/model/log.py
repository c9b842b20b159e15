"""The log of a run."""

from typing import NamedTuple


class LogEntry(NamedTuple):
    """A line of a run's log."""

    time_s: float
    text: str
