"""Finding out whether a RunEngine is calling a device, which Bluesky itself does not tell."""

import asyncio
from typing import Any, NamedTuple

from bluesky import RunEngine


class CallingPlan(NamedTuple):
    """One call of a RunEngine, from the first message of its plan to the last."""

    engine: Any
    task: "asyncio.Task[Any]"


def calling_plan() -> CallingPlan | None:
    """Return the plan whose message is being processed in this thread, if there is one."""
    try:
        task = asyncio.current_task()
    except RuntimeError:  # no event loop in this thread
        return None
    # An engine runs each plan as a task of its own, whose coroutine is the engine's method.
    frame = getattr(task.get_coro(), "cr_frame", None) if task else None
    caller = frame.f_locals.get("self") if frame else None
    return CallingPlan(caller, task) if task and isinstance(caller, RunEngine) else None
