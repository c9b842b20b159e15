"""The steps that plans are built from.

Resuming replays the messages since the last checkpoint, and not the plan's Python. So each step
sets every state that it needs after its own checkpoint, and looks at its result only after the
next one.
"""

import json
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

from bluesky.preprocessors import finalize_wrapper, run_wrapper
from bluesky.utils import IllegalMessageSequence, Msg

from gonio.devices.base import data_key
from gonio.devices.links.tasks import T, Task
from gonio.devices.reader import Reading
from gonio.devices.rig import Rig
from gonio.errors import GonioError
from gonio.planning.steps import AcquisitionStep

Plan: TypeAlias = Generator[Msg, Any, T]

_GROUP = "gonio"


class _Stream:
    """Puts values that are already at hand into the documents."""

    parent = None

    def __init__(self, name: str) -> None:
        self.name = name
        self._values: Mapping[str, Any] = {}

    def emit(self, values: Mapping[str, Any]) -> Plan[None]:
        self._values = values
        try:
            yield Msg("create", name=self.name)
            yield Msg("read", self)
            yield Msg("save")
        except Exception:
            with suppress(IllegalMessageSequence):
                yield Msg("drop")  # a half-made event would fail the clean-up's own
            raise
        yield Msg("checkpoint")

    def read(self) -> dict[str, dict[str, Any]]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self._values.items()}

    def describe(self) -> dict[str, dict[str, Any]]:
        return {key: data_key(self.name, value) for key, value in self._values.items()}


class _Job:
    """Lets the RunEngine start a job of the rig, and start it again after a pause."""

    name, parent = "job", None

    def __init__(self, rig: Rig, job: Callable[[], Task[Any]]) -> None:
        self._rig, self._job = rig, job
        self.results: list[Any] = []

    def trigger(self) -> Any:
        return self._rig.start(self._run)

    def _run(self) -> Task[None]:
        if not self.results:  # a pause just after its end must not ask the operator twice
            self.results.append((yield from self._job()))


def perform(rig: Rig, job: Callable[[], Task[T]]) -> Plan[T]:
    """Run a job of the rig, such as `rig.park`, to its end."""
    started = _Job(rig, job)
    yield Msg("null", rig)  # a pause reaches only the devices that the engine has seen
    while not started.results:
        yield Msg("checkpoint")
        yield Msg("trigger", started, group=_GROUP)
        yield Msg("wait", group=_GROUP)
        yield Msg("checkpoint")
    result: T = started.results[-1]
    return result


class Recorder:
    """Takes readings and numbers them. Blocks go to the stream `primary`, events to `log`."""

    def __init__(self, rig: Rig, first_number: int = 0) -> None:
        self.rig, self.number = rig, first_number
        self.bracket = self.attempt = 0
        self._streams = {name: _Stream(name) for name in ("primary", "log", "instruments")}
        # Raises if the last document was not stored. An engine can be set to ignore that.
        self.require_stored: Callable[[], None] = lambda: None

    def begin(self, bracket: int) -> None:
        """A new attempt at a bracket, which shares no dark reading with what came before."""
        self.bracket, self.attempt, self.rig.reader.darks = bracket, self.number, {}
        self.rig.reader.room_light.oldest = None

    def read(self, take: AcquisitionStep, own_dark: bool = False) -> Plan[Reading]:
        """Arrange the bench and read the light, and the dark if no fresh one is at hand."""
        rig, reading = self.rig, None
        if own_dark:
            rig.reader.darks = {}
        while reading is None:
            yield Msg("checkpoint")
            yield Msg("set", rig, take, group=_GROUP)
            yield Msg("wait", group=_GROUP)
            yield Msg("trigger", rig, group=_GROUP)
            yield Msg("wait", group=_GROUP)
            yield Msg("checkpoint")
            reading = rig.reading
        return reading

    def save(self, reading: Reading, closes: bool = False) -> Plan[None]:
        yield from self.flush_log()
        light, dark = reading.light, reading.dark
        blocks = [light, dark] if dark and reading.dark_is_new else [light]
        for block in blocks:
            block.number, block.bracket, block.attempt = self.number, self.bracket, self.attempt
            self.number += 1
        blocks[-1].closes = closes
        if dark:
            light.dark, self.rig.reader.darks[reading.setting] = dark.number, dark
        if reading.dark_in_doubt:
            self.rig.reader.darks = {}
        for block in blocks:
            yield from self._emit("primary", block.fields())

    def take(
        self, take: AcquisitionStep, own_dark: bool = False, closes: bool = False
    ) -> Plan[Reading]:
        reading = yield from self.read(take, own_dark)
        yield from self.save(reading, closes)
        return reading

    def flush_log(self) -> Plan[None]:
        while self.rig.events:
            yield from self._emit("log", self.rig.events[0]._asdict())
            del self.rig.events[0]

    def save_identities(self) -> Plan[None]:
        found = {name: each.identity for name, each in self.rig.instruments.items()}
        yield from self._emit("instruments", {"identities": json.dumps(found)})

    def _emit(self, stream: str, values: Mapping[str, Any]) -> Plan[None]:
        yield from self._streams[stream].emit(values)
        self.require_stored()


def measuring_run(
    recorder: Recorder,
    sources: Sequence[str],
    body: Plan[T],
    md: Mapping[str, Any] | None = None,
    doubts: Sequence[str] | None = None,
    first: Callable[[], Task[None]] | None = None,
) -> Plan[None]:
    """A Bluesky run around `body`: connect and warm up, park at the end, and always leave safe.

    A run that goes on from an earlier one gives its `doubts` for the operator, even if none.
    `first` is a job to do once the instruments are connected, before anything moves.
    """
    rig = recorder.rig

    def work() -> Plan[None]:
        yield from perform(rig, rig.connect)
        yield from recorder.save_identities()
        if doubts is not None:
            yield from perform(rig, partial(rig.take_over, doubts))
        if first is not None:
            yield from perform(rig, first)
        yield from perform(rig, partial(rig.get_ready, sources))
        yield from body
        yield from perform(rig, rig.park)

    def leave_safe() -> Plan[None]:
        # The RunEngine stops devices only after the clean-up, so this comes first.
        yield Msg("stop", rig)
        with suppress(GonioError):  # a full disk must not hide why the run ended
            yield from recorder.flush_log()

    try:
        yield from run_wrapper(finalize_wrapper(work(), leave_safe), md=dict(md or {}))
    except GeneratorExit:
        rig.stop()  # a halted engine takes no more messages
        raise
