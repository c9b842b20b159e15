"""The errors that gonio raises on purpose.

The command line shows each as one message without a traceback, and exits with its status.
"""

from collections.abc import Iterable
from difflib import get_close_matches


class GonioError(Exception):
    """The base class of every error that gonio raises on purpose.

    Attributes:
        exit_status: The status with which the `gonio` command exits: 1, unless a subclass says
            otherwise.
    """

    exit_status = 1


class RefusedError(GonioError):
    """The input is invalid, or asks for something that the bench cannot do.

    Nothing has moved and no data is lost. The message says what to correct.

    Attributes:
        exit_status: The status with which the `gonio` command exits, 2.
    """

    exit_status = 2


class StoppedError(GonioError):
    """A run ended before all of its points were measured.

    The run file keeps what was measured, and `gonio.resume` continues from there.

    Attributes:
        exit_status: The status with which the `gonio` command exits, 3.
        reason: The message without its advice on how to go on.
    """

    exit_status = 3

    def __init__(self, reason: str = "", advice: str = "") -> None:
        super().__init__(f"{reason}\n{advice}" if advice else reason)
        self.reason = reason


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the closest known name, or all."""
    names = sorted(known)
    if nearest := get_close_matches(word, names, n=1, cutoff=0.5):
        return f"did you mean {nearest[0]!r}?"
    return f"known: {', '.join(names)}" if names else "there are none"
