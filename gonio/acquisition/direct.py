"""A plan carried out in the calling thread, with no RunEngine and no files.

For thousands of simulated runs, where the engine's threads and documents would be most of the
cost. Plans, roles, drivers and simulators are the usual ones, and so are the numbers.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import Any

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

_CALLS = ("set", "trigger", "prepare", "stop")


class _DirectScheduler(Scheduler):
    """A job has ended by the time that it is started, and its failure is raised there."""

    def submit(self, task: Task[T]) -> "Future[T]":
        ended: Future[T] = Future()
        ended.set_result(finish(self.clock, task))
        return ended

    def start(self, task: Task[Any]) -> None:
        finish(self.clock, task)


def _blocks_of(plan: Plan[Any]) -> list[Block]:
    blocks, stream = [], ""
    for message in plan:
        if message.command in _CALLS:
            getattr(message.obj, message.command)(*message.args)
        elif message.command == "create":
            stream = message.kwargs["name"]
        elif message.command == "read" and stream == "primary":
            blocks.append(Block.from_fields({k: v["value"] for k, v in message.obj.read().items()}))
    return blocks


def run_directly(
    bench: Bench,
    motions: Mapping[str, MotionPlanner],
    simulated: SimulatedBench,
    plan: Callable[[Rig], Plan[Any]],
    bandwidth_nm: float | None = None,
) -> list[Block]:
    scheduler = _DirectScheduler(simulated.hardware.clock, simulated.hub.wiring)
    operator = simulated_operator(simulated.operate, scheduler.clock)
    rig = Rig(bench, scheduler, motions, operator=operator, bandwidth_nm=bandwidth_nm)
    return _blocks_of(plan(rig))


def measure_directly(checked: CheckedScan, simulated: SimulatedBench) -> list[Block]:
    plan, bandwidth_nm = partial(measure, schedule=checked.schedule), checked.scan.scan.bandwidth_nm
    return run_directly(checked.bench, checked.motions, simulated, plan, bandwidth_nm)
