"""Asking the operator of a real bench at the terminal."""

import sys
import threading
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress

from gonio.devices.faults import FaultError
from gonio.devices.operator import OperatorRequest


class TerminalOperator:
    """Prints each request on standard error, and takes Enter as its confirmation.

    A pause can withdraw a request while a thread is still blocked reading standard input. A second
    reader would compete with it for the next line, so there is only ever one, and its line
    confirms the latest request.
    """

    def __init__(self) -> None:
        self._answer: Future[None] = Future()
        self._reader: threading.Thread | None = None

    def __call__(self, request: OperatorRequest) -> "Future[None]":
        """Print a request, and return a future that completes when Enter is pressed."""
        _discard_pending_input()
        with suppress(OSError):  # if the terminal is gone, the reader reports it
            print(f"\a>>> {request.text}. Then press Enter.", file=sys.stderr, flush=True)
        answer = self._answer = Future[None]()
        if self._reader is None:
            self._reader = threading.Thread(target=self._read_answer, daemon=True)
            self._reader.start()
        return answer

    def _read_answer(self) -> None:
        """Wait for a line and confirm the latest request, or fail it if the input has ended."""
        line = ""
        with suppress(OSError, ValueError, AttributeError):  # stdin is lost, closed or None
            line = sys.stdin.readline()
        answer = self._answer
        self._reader = None
        with suppress(InvalidStateError):  # the request was withdrawn
            if line:
                answer.set_result(None)
            else:
                answer.set_exception(
                    FaultError("the operator is needed, and no terminal answers. Resume from one")
                )


def _discard_pending_input() -> None:
    """Discard what was typed before the request.

    An Enter that was pressed earlier must not start the robot with someone in the cell.
    """
    with suppress(Exception):
        if sys.platform == "win32":
            import msvcrt

            while msvcrt.kbhit():
                msvcrt.getwch()
        elif sys.stdin.isatty():
            import termios

            termios.tcflush(sys.stdin, termios.TCIFLUSH)
