"""The frame of every measuring plan: connect, warm up, measure, park, and always end safely."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.preprocessors import finalize_wrapper, run_wrapper, subs_wrapper

from gonio.devices.lamp import Lamp
from gonio.devices.links.tasks import Task
from gonio.devices.rig import Rig
from gonio.errors import GonioError
from gonio.plans.recorder import Recorder
from gonio.plans.stubs import Plan, move, perform

_HINTS = {"dimensions": [(["number"], "primary")]}


def measuring_run(
    recorder: Recorder,
    sources: Sequence[str],
    body: Plan[Any],
    md: Mapping[str, Any] | None = None,
    doubts: Sequence[str] | None = None,
    first: Callable[[], Task[None]] | None = None,
) -> Plan[None]:
    """Wrap a plan in a Bluesky run that prepares the bench, and always leaves it safe.

    Args:
        recorder: The recorder that `body` takes its readings with.
        sources: The names of the sources whose lamps are warmed up before `body`.
        body: The plan that measures. The goniometer is parked after it.
        md: Metadata for the start document.
        doubts: Only for a run that continues an earlier one: what the operator must confirm
            before anything moves, besides what the instruments report. It may be empty.
        first: A task to perform once the instruments are connected, before anything moves.
    """
    rig, supervisor = recorder.rig, recorder.rig.supervisor
    lamps = [lamp for name, lamp in rig.lamps.items() if name in sources]
    baseline = _Baseline(rig, lamps)

    def work() -> Plan[None]:
        yield from bps.stage(rig)
        yield from recorder.declare_log()
        yield from perform(rig, supervisor.drivers.connect)
        yield from recorder.save_identities()
        if doubts is not None:
            yield from perform(rig, partial(_take_over, rig, doubts))
        if first is not None:
            yield from perform(rig, first)
        yield from perform(rig, supervisor.set_up)
        if cold := [lamp.name for lamp in lamps if not lamp.is_at(True)]:
            supervisor.log.add(f"warming up: {', '.join(cold)}")
        yield from move(rig, dict.fromkeys(lamps, True))
        yield from perform(rig, partial(_read_configuration, rig))
        yield from baseline.read()
        yield from body
        yield from perform(rig, rig.park)
        yield from baseline.read()
        yield from recorder.save_results(all_read=True)

    def end_safely() -> Plan[None]:
        # This stops all motion and closes the shutter, so it comes before anything that may fail.
        yield from bps.unstage(rig)
        with suppress(GonioError):  # a full disk must not hide why the run ended
            yield from recorder.flush_log()

    run = run_wrapper(finalize_wrapper(work(), end_safely), md={"hints": _HINTS, **(md or {})})
    try:
        yield from subs_wrapper(run, {"descriptor": [baseline.note_stream]})
    except GeneratorExit:
        supervisor.stop(success=True)  # a halted engine takes no more messages
        raise


class _Baseline:
    """The state of the bench before and after the measurement."""

    def __init__(self, rig: Rig, lamps: Sequence[Lamp]) -> None:
        room_and_chopper = [rig.instruments.get(name) for name in ("thermometer", "chopper")]
        self._devices = [rig.goniometer, rig.source, *lamps, *filter(None, room_and_chopper)]
        self._streams: set[str] = set()
        self._name: str | None = None

    def note_stream(self, _: str, descriptor: dict[str, Any]) -> None:
        self._streams.add(descriptor["name"])

    def read(self) -> Plan[None]:
        if self._name is None:
            # A user's SupplementalData has by now taken the usual name for its own devices.
            self._name = "bench_baseline" if "baseline" in self._streams else "baseline"
        yield from bps.checkpoint()
        yield from bps.trigger_and_read(self._devices, self._name)
        yield from bps.checkpoint()


def _read_configuration(rig: Rig) -> Task[None]:
    """Read the instruments' settings, which the stream `primary` carries."""
    # The supply of a lamp that this run does not use may have tripped, and need not stop it.
    unused = {lamp.supply.name for lamp in rig.lamps.values() if not lamp.is_at(True)}
    for device in rig.instruments.values():
        if device.name not in unused:
            yield from device.poll()


def _take_over(rig: Rig, concerns: Sequence[str]) -> Task[None]:
    """Stop what an earlier run left going, and have the operator confirm what is uncertain."""
    supervisor, found = rig.supervisor, list(concerns)
    supervisor.halt()
    yield from supervisor.close_shutter()
    for driver in supervisor.drivers.values():
        found += yield from driver.doubts()
    if found:
        listed = "; ".join(found)
        yield from rig.ask(
            f"Before the run goes on: {listed}. Confirm that the cell is clear and undamaged"
        )
        supervisor.log.add(f"the operator has confirmed: {listed}")
