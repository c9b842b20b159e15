"""The syntax and the error queue that SCPI instruments share."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar

from gonio.simulators.hardware import Hardware
from gonio.simulators.wire import Simulator

UNDEFINED = '-113,"Undefined header"'
CONFLICT = '-221,"Settings conflict"'
OUT_OF_RANGE = '-222,"Parameter data out of range"'
ILLEGAL = '-224,"Illegal parameter value"'
STALE = '-230,"Data corrupt or stale"'
_QUEUE_DEPTH = 10


class ScpiError(Exception):
    """A command that fails. The exception's text goes into the error queue."""


def short_form(word: str) -> str:
    """Return a keyword's first four letters, or three if the fourth is a vowel."""
    return word if len(word) <= 4 else word[: 3 if word[3] in "AEIOU" else 4]


def number(text: str, low: float, high: float, unit: str = "") -> float:
    """Read a numeric argument within limits, with or without its unit, or raise ScpiError."""
    try:
        value = float(text.removesuffix(unit))
    except ValueError:
        raise ScpiError(ILLEGAL) from None
    if not low <= value <= high:
        raise ScpiError(OUT_OF_RANGE)
    return value


def flag(text: str) -> bool:
    """Read a Boolean argument, or raise ScpiError."""
    if text not in ("0", "1", "OFF", "ON"):
        raise ScpiError(ILLEGAL)
    return text in ("1", "ON")


@lru_cache(maxsize=256)
def _parse(line: str, optional: frozenset[str]) -> list[tuple[str, str]]:
    """Split a line into headers, in the form that `execute` takes, and their arguments."""
    commands = []
    path: list[str] = []
    for part in filter(str.strip, line.upper().split(";")):
        header, _, argument = part.strip().partition(" ")
        if not header.startswith("*"):
            # Without a leading colon, a header goes on from the branch of the one before.
            nodes = [short_form(word) for word in header.strip(":?").split(":")]
            nodes = nodes if header.startswith(":") else path + nodes
            path = nodes[:-1]
            if len(nodes) > 1 and nodes[-1] == "STAT":
                nodes.pop()
            suffix = "?" if header.endswith("?") else ""
            header = ":".join(node for node in nodes if node not in optional) + suffix
        commands.append((header, argument.strip()))
    return commands


class ScpiSimulator(Simulator, ABC):
    """The base of SCPI instruments. It parses lines, and answers the common commands.

    `OPTIONAL_NODES` are the keywords that a header may leave out. Replies wait for `busy_until_s`.
    """

    IDENTITY: ClassVar[str]
    OPTIONAL_NODES: ClassVar[frozenset[str]]

    def __init__(self, name: str, hardware: Hardware) -> None:
        super().__init__(name, hardware)
        self.errors: list[str] = []
        self.busy_until_s = -math.inf
        self.reply_end = "\n"

    @abstractmethod
    def reset(self) -> None:
        """Restore the settings as `*RST` does."""

    @abstractmethod
    def execute(self, header: str, argument: str) -> str | None:
        """Carry out one command, and return the answer to a query, or raise ScpiError.

        The header is in its short form, without optional nodes or a closing STATe.
        """

    def handle(self, line: str) -> None:
        answers = []
        try:
            for header, argument in _parse(line, self.OPTIONAL_NODES):
                if (answer := self._dispatch(header, argument)) is not None:
                    answers.append(answer)
        except ScpiError as error:  # the rest of the line is discarded
            if len(self.errors) < _QUEUE_DEPTH:
                self.errors.append(str(error))
            else:
                self.errors[-1] = '-350,"Queue overflow"'
        if answers:
            due_s = max(self.busy_until_s, self.clock.now_s()) + self.LATENCY_S
            self.ports[""].put(due_s, (";".join(answers) + self.reply_end).encode())

    def _dispatch(self, header: str, argument: str) -> str | None:
        match header:
            case "*IDN?":
                return self.IDENTITY
            case "*OPC?":
                return "1"
            case "SYST:ERR?":
                return self.errors.pop(0) if self.errors else '0,"No error"'
            case "*CLS":
                self.errors.clear()
            case "*RST":
                self.reset()
            case _:
                return self.execute(header, argument)
        return None
