"""The log of a run."""

from typing import NamedTuple


class LogEntry(NamedTuple):
    """A line of a run's log.

    Attributes:
        time_s: When it happened, on the bench's clock.
        text: The message.
    """

    time_s: float
    text: str
