"""The operator of a real bench, asked at the terminal."""

import sys
import threading
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress

from gonio.devices.faults import FaultError
from gonio.devices.operator import OperatorRequest


class TerminalOperator:
    """One thread reads the answers, so that a question which a pause took back swallows none."""

    def __init__(self) -> None:
        self._answer: Future[None] = Future()
        self._reader: threading.Thread | None = None

    def __call__(self, request: OperatorRequest) -> "Future[None]":
        _drop_typed_ahead()
        with suppress(OSError):  # then nobody answers either
            print(f"\a>>> {request.text}. Then press Enter.", file=sys.stderr, flush=True)
        answer = self._answer = Future[None]()
        if self._reader is None:
            self._reader = threading.Thread(target=self._read, daemon=True)
            self._reader.start()
        return answer

    def _read(self) -> None:
        line = ""
        with suppress(OSError, ValueError, AttributeError):
            line = sys.stdin.readline()
        answer, self._reader = self._answer, None
        with suppress(InvalidStateError):
            if line:
                answer.set_result(None)
            else:
                answer.set_exception(
                    FaultError("the operator is needed, and no terminal answers. Resume from one")
                )


def _drop_typed_ahead() -> None:
    """An Enter that was pressed earlier must not start the robot with someone in the cell."""
    with suppress(Exception):
        if sys.platform == "win32":
            import msvcrt

            while msvcrt.kbhit():
                msvcrt.getwch()
        elif sys.stdin.isatty():
            import termios

            termios.tcflush(sys.stdin, termios.TCIFLUSH)
