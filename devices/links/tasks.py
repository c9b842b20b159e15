"""Tasks: operations written as generators that yield the seconds they want to wait.

One thread steps through them on the bench's clock. So moves overlap without more threads,
simulated hours pass in seconds, and a seed always gives the same numbers. A task that is closed
before its end must stop the motion that it started.
"""

from collections.abc import Callable, Generator
from contextlib import ExitStack
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

from gonio.clock import Clock
from gonio.devices.faults import EmergencyStopError, FaultError, InterruptError

P = ParamSpec("P")
T = TypeVar("T")
Task: TypeAlias = Generator[float, None, T]
"""A generator that yields the seconds it wants to wait, and returns its result."""

_SLICE_S = 0.25  # how long a cancellation can go unnoticed during a wait


def never() -> bool:
    """The condition that does not occur, as a default for callbacks."""
    return False


def done(value: T) -> Task[T]:
    """Return a task that gives `value` without waiting."""
    yield from ()  # makes this a generator
    return value


def immediate(function: Callable[P, T]) -> Callable[P, Task[T]]:
    """Turn a function that never waits into one that returns a task.

    The function runs when the task is first stepped, not when the task is created. So its I/O
    happens on the scheduler's thread and in its turn, which `done(function())` would not ensure.
    """

    @wraps(function)
    def task(*args: P.args, **kwargs: P.kwargs) -> Task[T]:
        return (yield from done(function(*args, **kwargs)))

    return task


def together(clock: Clock, *tasks: Task[Any]) -> Task[list[Any]]:
    """Run tasks concurrently and return their results. If one fails, the others are closed."""
    if len(tasks) == 1:
        return [(yield from tasks[0])]
    results: list[Any] = [None] * len(tasks)
    wake_s = dict.fromkeys(range(len(tasks)), clock.now_s())
    with ExitStack() as open_tasks:
        for task in reversed(tasks):
            open_tasks.callback(task.close)
        while wake_s:
            number = min(wake_s, key=wake_s.__getitem__)
            if (wait_s := wake_s[number] - clock.now_s()) > 0:
                yield wait_s
            try:
                wake_s[number] = next(tasks[number]) + clock.now_s()
            except StopIteration as end:
                results[number] = end.value
                del wake_s[number]
    return results


def finish(clock: Clock, task: Task[T], cancelled: Callable[[], bool] = never) -> T:
    """Run a task to its end in this thread. Raises InterruptError once `cancelled` holds."""
    try:
        while not cancelled():
            try:
                wait_s = next(task)
            except StopIteration as end:
                result: T = end.value
                return result
            while wait_s > 0 and not cancelled():
                clock.sleep(min(wait_s, _SLICE_S))
                wait_s -= _SLICE_S
        raise InterruptError("interrupted")
    except FaultError as fault:
        # A stop that came in mid-step leaves a stage short of its target, and that is no fault.
        if cancelled() and not isinstance(fault, EmergencyStopError):
            raise InterruptError("interrupted") from fault
        raise
    finally:
        task.close()
