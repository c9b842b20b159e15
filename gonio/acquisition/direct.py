"""Running a plan in the calling thread, with no RunEngine and no files.

This is for thousands of simulated runs, where the engine's threads and documents would be most of
the cost. Plans, devices, drivers and simulators are the usual ones, and so are the numbers.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import Any

from ophyd.status import StatusBase

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.simulating import simulated_operator
from gonio.config.bench import Bench
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import T, Task, finish
from gonio.devices.rig import Rig
from gonio.model.blocks import Block
from gonio.planning.motion import MotionPlanner
from gonio.plans.scan import measure
from gonio.plans.stubs import Plan
from gonio.simulators.bench import SimulatedBench

_CALLS = ("set", "trigger", "prepare", "stage", "unstage")


class _ImmediateScheduler(Scheduler):
    """Runs each task to its end as it is submitted."""

    def submit(
        self, task: Task[T], shielded: bool = False, background: bool = False
    ) -> "Future[T]":
        ended: Future[T] = Future()
        try:
            ended.set_result(finish(self.clock, task))
        except Exception as error:
            ended.set_exception(error)
        return ended


def run_directly(
    bench: Bench,
    planners: Mapping[str, MotionPlanner],
    simulated: SimulatedBench,
    plan: Callable[[Rig], Plan[Any]],
    bandwidth_nm: float | None = None,
) -> list[Block]:
    """Run a plan on a simulated bench, and return the blocks that it emits."""
    scheduler = _ImmediateScheduler(simulated.hardware.clock, simulated.hub.wiring)
    operator = simulated_operator(simulated.operate, scheduler.clock)
    rig = Rig(bench, scheduler, planners, operator=operator, bandwidth_nm=bandwidth_nm)
    blocks, started, stream = [], [], ""
    for message in plan(rig):
        if message.command in _CALLS:
            started.append(getattr(message.obj, message.command)(*message.args))
        elif message.command == "wait":
            for status in started:
                if isinstance(status, StatusBase) and not status.success:
                    raise status.exception()
            started.clear()
        elif message.command == "create":
            stream = message.kwargs["name"]
        elif message.command == "read" and stream == "primary":
            values = {key: reading["value"] for key, reading in message.obj.read().items()}
            blocks.append(Block.from_fields(values))
    return blocks


def measure_directly(checked: CheckedScan, simulated: SimulatedBench) -> list[Block]:
    """Measure a scan on a simulated bench, and return its blocks."""
    plan, bandwidth_nm = partial(measure, schedule=checked.schedule), checked.scan.scan.bandwidth_nm
    return run_directly(checked.bench, checked.planners, simulated, plan, bandwidth_nm)
