"""The calibration scan: incident, reflected, incident, each with its dark, bracket by bracket."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from gonio.devices.faults import FaultError
from gonio.devices.readings import Level
from gonio.devices.rig import Rig
from gonio.planning.schedule import Schedule
from gonio.planning.steps import Bracket
from gonio.plans.stubs import Plan, Recorder, measuring_run, perform

_MAX_DRIFTS = 3  # attempts at one bracket
_WITHIN = "within a bracket"


def measure(
    rig: Rig,
    schedule: Schedule,
    *,
    done: Collection[int] = (),
    first_number: int = 0,
    md: Mapping[str, Any] | None = None,
) -> Plan[None]:
    """Measure the points of a schedule, for any quantity and by any method.

    To go on with a run, give the points that are `done` and the next block's number.
    """
    recorder = Recorder(rig, first_number)
    metadata = {"plan_name": "measure", **(md or {})}
    body, doubts = brackets(recorder, schedule, done), () if first_number else None
    yield from measuring_run(recorder, schedule.sources, body, metadata, doubts)


def brackets(recorder: Recorder, schedule: Schedule, done: Collection[int] = ()) -> Plan[None]:
    # No bracket has fewer than one block, so these numbers are new to a resumed run.
    for number, bracket in enumerate(schedule.brackets(done), start=recorder.number):
        drifts = 0
        while spoilt := (yield from _Attempt(recorder, number, bracket, schedule.own_darks).run()):
            drifts += spoilt.endswith(_WITHIN)
            if drifts == _MAX_DRIFTS:
                raise FaultError(
                    f"{spoilt}, {drifts} times in a row. Check that the source has settled and "
                    "the room is dark, or shorten procedure.max_bracket_s; then resume the run"
                )
            recorder.rig.note(f"beginning the bracket again: {spoilt}")


class _Attempt:
    def __init__(self, recorder: Recorder, number: int, bracket: Bracket, own_darks: bool) -> None:
        recorder.begin(number)
        self._recorder, self._bracket, self._own_darks = recorder, bracket, own_darks
        self._rig = rig = recorder.rig
        self._procedure = rig.bench.procedure
        self._levels: dict[int, Level] = {}
        self._lost_s, self._warm_ups = rig.recovery.lost_s, self._count_warm_ups()

    def run(self) -> Plan[str]:
        """Returns why the attempt does not count, or nothing."""
        clock, order = self._rig.clock, list(range(len(self._bracket.incident)))
        if spoilt := (yield from self._incident(order)):
            return spoilt
        renewed_s = clock.now_s()
        for take in self._bracket.reflected:
            if clock.now_s() - renewed_s > self._procedure.max_bracket_s:
                if spoilt := (yield from self._incident(order)):
                    return spoilt
                renewed_s = clock.now_s()
            yield from self._recorder.take(take, self._own_darks)
            if spoilt := self._interruption():
                return spoilt
        room = self._rig.reader.room_light
        if room.oldest and (yield from perform(self._rig, room.has_changed)):
            return f"the dark signal changed {_WITHIN}"
        return (yield from self._incident(order[::-1], closing=True))

    def _incident(self, order: list[int], closing: bool = False) -> Plan[str]:
        for index in order:
            reading = yield from self._recorder.read(self._bracket.incident[index], self._own_darks)
            spoilt = self._interruption() or self._drift(index, reading.net)
            yield from self._recorder.save(reading, closing and index == order[-1] and not spoilt)
            if spoilt:
                return spoilt
        return ""

    def _drift(self, index: int, level: Level) -> str:
        before, self._levels[index] = self._levels.get(index, level), level
        change = level.value - before.value
        allowed = self._procedure.max_drift_rel * before.value + 3 * math.hypot(level.u, before.u)
        if abs(change) > allowed:
            return f"the incident signal changed by {change / before.value:+.1%} {_WITHIN}"
        return ""

    def _interruption(self) -> str:
        if self._count_warm_ups() != self._warm_ups:
            return "a lamp had to warm up again"
        if self._rig.recovery.lost_s - self._lost_s > self._procedure.max_bracket_s / 2:
            return "it was interrupted for too long"
        return ""

    def _count_warm_ups(self) -> int:
        return sum(lamp.warm_ups for lamp in self._rig.source.lamps.values())
