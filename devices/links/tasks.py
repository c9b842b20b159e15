"""Operations as generators that yield the seconds they want to wait.

One thread steps through them on the bench's clock. Moves overlap without more threads, so a seed
always gives the same numbers. A task that is closed early must stop the motion it started.
"""

from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

from gonio.clock import Clock
from gonio.devices.faults import EmergencyStopError, FaultError, InterruptError

T = TypeVar("T")
Task: TypeAlias = Generator[float, None, T]

_SLICE_S = 0.25  # how long a cancellation can go unnoticed during a wait


def done(value: T) -> Task[T]:
    """The task that has nothing to wait for."""
    yield from ()
    return value


def together(clock: Clock, *tasks: Task[Any]) -> Task[list[Any]]:
    """Run tasks side by side and return their results. If one fails, the others are closed."""
    if len(tasks) == 1:
        return [(yield from tasks[0])]
    results: list[Any] = [None] * len(tasks)
    wake_s = dict.fromkeys(range(len(tasks)), clock.now_s())
    try:
        while wake_s:
            number = min(wake_s, key=wake_s.__getitem__)
            if (wait_s := wake_s[number] - clock.now_s()) > 0:
                yield wait_s
            try:
                wake_s[number] = next(tasks[number]) + clock.now_s()
            except StopIteration as end:
                results[number] = end.value
                del wake_s[number]
    finally:
        _close_all(list(tasks))
    return results


def _close_all(tasks: list[Task[Any]]) -> None:
    if tasks:
        try:
            tasks[0].close()
        finally:
            _close_all(tasks[1:])


def finish(clock: Clock, task: Task[T], cancelled: Callable[[], bool] = bool) -> T:
    """Run a task to its end in this thread."""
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
