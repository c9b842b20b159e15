"""Asking the operator to do what no motor does."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeAlias

from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task

_POLL_S = 0.25


class OperatorRequest(NamedTuple):
    """Something that the operator must do before the bench goes on.

    Attributes:
        text: The instruction, for a person.
        task: The same for a program, under the key "mount", "axes", "line_nm",
            "polarizer_deg" or "density". Empty if the operator only has to confirm.
    """

    text: str
    task: dict[str, Any]


Operator: TypeAlias = Callable[[OperatorRequest], "Future[None]"]
"""Shows a request and returns at once, with a future that ends when it has been carried out."""


def no_operator(request: OperatorRequest) -> "Future[None]":
    """The operator of a bench that has none: every request is a fault."""
    raise FaultError(f"this needs an operator, and none was given: {request.text}")


def ask(operator: Operator, text: str, **task: Any) -> Task[None]:
    """The task that puts a request to the operator, and waits until it has been carried out."""
    answer = operator(OperatorRequest(text, task))
    try:
        while not answer.done():
            yield _POLL_S
    finally:
        answer.cancel()  # a pause takes the question back
    answer.result()
