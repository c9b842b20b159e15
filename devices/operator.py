"""The person at the bench, for what no motor does."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeAlias

from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task

_POLL_S = 0.25


class OperatorRequest(NamedTuple):
    text: str
    task: dict[str, Any]  # the same for a program: "mount", "axes", "line_nm" or "polarizer_deg"


# Shows a request and returns at once. The future ends when it has been carried out.
Operator: TypeAlias = Callable[[OperatorRequest], "Future[None]"]


def nobody(request: OperatorRequest) -> "Future[None]":
    raise FaultError(f"this needs an operator, and none was given: {request.text}")


def ask(operator: Operator, text: str, **task: Any) -> Task[None]:
    answer = operator(OperatorRequest(text, task))
    try:
        while not answer.done():
            yield _POLL_S
    finally:
        answer.cancel()  # a pause takes the question back
    answer.result()
