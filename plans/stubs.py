"""Stubs that move and trigger the bench, and come through a pause at any message.

After a pause the RunEngine replays the messages since the last checkpoint, but not the plan's
Python, and with rewinding off it replays nothing. A job that the pause has cut short reports
success either way. So each stub here looks at the devices after its closing checkpoint, and
repeats what is not done.
"""

from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import Any, TypeAlias

from bluesky.utils import Msg

from gonio.devices.exposure import DarkLookup, Exposure
from gonio.devices.goniometer import Mount
from gonio.devices.links.tasks import T, Task
from gonio.devices.rig import Rig
from gonio.devices.source import Illumination
from gonio.devices.supervisor import Job
from gonio.planning.steps import AcquisitionStep
from gonio.plans import stock

Plan: TypeAlias = Generator[Msg, Any, T]
"""A Bluesky plan: a generator of messages that returns a result."""

_GROUP = "gonio"


class _TriggeredTask:
    """Lets the RunEngine start a task by triggering it, and start it again after a pause."""

    name, parent = "job", None

    def __init__(self, rig: Rig, task: Callable[[], Task[Any]]) -> None:
        self._supervisor, self._task = rig.supervisor, task
        self.results: list[Any] = []

    def trigger(self) -> Any:
        return self._supervisor.start(Job(self._run_once, needs_setup=False))

    def _run_once(self) -> Task[None]:
        if not self.results:  # a pause just after its end must not ask the operator twice
            self.results.append((yield from self._task()))


def perform(rig: Rig, job: Callable[[], Task[T]]) -> Plan[T]:
    """Run a task on the bench's worker thread, with retries, and return its result.

    Args:
        rig: The bench.
        job: A generator function that yields the seconds it wants to wait, such as `rig.park`.
            It is called again after a transient fault or a pause.
    """
    triggered = _TriggeredTask(rig, job)
    yield Msg("null", rig)  # a pause reaches only the devices that the engine has seen
    while not triggered.results:
        yield from stock.checkpoint()
        yield from stock.trigger(triggered, group=_GROUP)
        yield from stock.wait(_GROUP)
        yield from stock.checkpoint()
    result: T = triggered.results[0]
    return result


def wait_until(rig: Rig, time_s: float) -> Plan[None]:
    """Wait until a time on the bench's clock, which a simulation skips forward to."""
    yield from perform(rig, partial(_waiting_until, rig, time_s))


def _waiting_until(rig: Rig, time_s: float) -> Task[None]:
    yield max(time_s - rig.clock.now_s(), 0.0)


def move(rig: Rig, targets: Mapping[Any, Any]) -> Plan[None]:
    """Move devices to their targets all at once, and wait. Those already there are left alone."""
    while not all(device.is_at(target) for device, target in targets.items()):
        yield from stock.checkpoint()
        with rig.supervisor.simultaneously():
            yield from _start_moves(targets)
        yield from stock.wait(_GROUP)
        yield from stock.checkpoint()


def expose(rig: Rig, step: AcquisitionStep, earlier_dark: DarkLookup) -> Plan[Exposure]:
    """Set the bench for a step, and read its light, with a dark unless an earlier one serves."""
    detector, goniometer = rig.detector, rig.goniometer
    targets: dict[Any, Any] = {goniometer: step.pose, rig.source: Illumination.of(step)}
    if polarizer := rig.source.polarizer_for(step):
        targets[polarizer] = step.setting_deg
    while True:
        if lamp := rig.lamps.get(step.path.source):
            yield from move(rig, {lamp: True})
        yield from move(rig, {goniometer: Mount(step.mount)})
        yield from stock.checkpoint()
        with rig.supervisor.simultaneously():
            yield from _start_moves(targets)
            yield from stock.prepare(detector, step, earlier_dark, group=_GROUP)
        yield from stock.wait(_GROUP)
        yield from stock.trigger(detector, group=_GROUP)
        yield from stock.wait(_GROUP)
        yield from stock.checkpoint()
        if detector.exposure is not None and detector.exposure.step is step:
            return detector.exposure


def _start_moves(targets: Mapping[Any, Any]) -> Plan[None]:
    for device, target in targets.items():
        if not device.is_at(target):
            yield from stock.abs_set(device, target, group=_GROUP)
