"""The plan of a characterization: requests to the operator, and series of takes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

from gonio.characterization.steps import ORDER, Ask, Comparison, Series, Step, takes_of
from gonio.devices import ranging
from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task
from gonio.devices.reader import Reading
from gonio.devices.rig import Rig
from gonio.planning.steps import AcquisitionStep
from gonio.plans.stubs import Plan, Recorder, measuring_run, perform

_HEADROOM = 2.5  # a sweep may find more light than there was where its range was chosen
_MOST_LOST_S = 120.0  # of a series; after that, drift would pass for a finding
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.9  # of full scale, on the more sensitive of two settings
_NOISIEST_REL = 3e-4  # a tenth of such light would compare two settings no better than 0.1 %
_MOST_ATTEMPTS = 5


def characterize(
    rig: Rig, steps: Sequence[Step], md: Mapping[str, Any] | None = None
) -> Plan[None]:
    """Take the steps of a characterization, whose paths have been checked."""
    recorder = Recorder(rig)
    metadata = {"plan_name": "characterize", **(md or {})}
    yield from measuring_run(recorder, sources_of(steps), follow(recorder, steps), metadata)


def sources_of(steps: Sequence[Step]) -> list[str]:
    return list(dict.fromkeys(take.path.source for step in steps for take in takes_of(step)))


def follow(recorder: Recorder, steps: Sequence[Step]) -> Plan[None]:
    """Each step's blocks are the bracket of its own number."""
    ladder = _Ladder(recorder, count(len(steps)))
    for number, step in enumerate(steps):
        if isinstance(step, Ask):
            yield from _ask(recorder.rig, step)
        elif isinstance(step, Series):
            yield from _series(recorder, number, step)
        else:
            yield from ladder.compare(number, step)


def _ask(rig: Rig, ask: Ask) -> Plan[None]:
    yield from perform(rig, partial(rig.ask, ask.text, **ask.task))


def _series(recorder: Recorder, number: int, series: Series) -> Plan[None]:
    for _ in range(_MOST_ATTEMPTS):
        if (yield from _attempt(recorder, number, series)):
            return
        recorder.rig.note("a series does not count: it was interrupted for too long")
    raise FaultError(f"a series was interrupted {_MOST_ATTEMPTS} times; the log says why")


def _attempt(recorder: Recorder, number: int, series: Series) -> Plan[bool]:
    rig, takes = recorder.rig, series.takes
    recorder.begin(number)
    if series.ranging:
        level = _level((yield from recorder.take(series.ranging)))
        steps = rig.detector.steps(series.ranging.path.detector)
        step = next((each for each in steps if each.capacity >= _HEADROOM * level), steps[-1])
        takes = [_held(take, step) for take in takes]
    lamps, start_s = rig.source.lamps.values(), rig.clock.now_s()
    lost_s, warm_ups = rig.recovery.lost_s, sum(lamp.warm_ups for lamp in lamps)
    for index, take in enumerate(takes):
        if series.every_s:
            yield from perform(rig, partial(_until, rig, start_s + index * series.every_s))
        reading = yield from recorder.read(take, series.own_darks)
        whole = rig.recovery.lost_s - lost_s <= _MOST_LOST_S
        whole &= warm_ups == sum(lamp.warm_ups for lamp in lamps)
        yield from recorder.save(reading, closes=whole and index == len(takes) - 1)
        if not whole:
            return False
    return True


def _until(rig: Rig, time_s: float) -> Task[None]:
    yield max(time_s - rig.clock.now_s(), 0.0)


def _level(reading: Reading) -> float:
    """In the unit of a setting's capacity."""
    block = reading.light
    capacity = ranging.Step.of(block.gain_v_per_a, block.range).capacity
    return float(abs(block.signal).max()) / block.range * capacity


def _held(take: AcquisitionStep, step: ranging.Step) -> AcquisitionStep:
    return take._replace(held=(step.gain_v_per_a, step.range))


class _Ladder:
    """Each setting is compared with its less sensitive neighbour at the brightest light that it
    can take. Gains are compared on one range, and ranges on one gain, so no ratio holds both."""

    def __init__(self, recorder: Recorder, numbers: Iterator[int]) -> None:
        self._recorder, self._rig, self._numbers = recorder, recorder.rig, numbers
        self._compared: dict[str, set[tuple[str, float]]] = defaultdict(set)
        self._finished: set[str] = set()
        self._asked: Ask | None = None

    def compare(self, number: int, comparison: Comparison) -> Plan[None]:
        take, before = comparison
        if (name := take.path.detector) in self._finished:
            return
        if before and before != self._asked:
            yield from _ask(self._rig, before)
            self._asked = before
        self._recorder.begin(number)
        reading = yield from self._recorder.take(take, closes=True)
        level, steps = _level(reading), self._rig.detector.steps(name)
        for pair in self._pairs(name, steps, level):
            series = Series(
                None, [_held(take, pair[each == "B"]) for each in ORDER], own_darks=True
            )
            yield from _series(self._recorder, next(self._numbers), series)
        too_noisy = reading.net.u > _NOISIEST_REL * reading.net.value
        if too_noisy or level < _MOST_SHARE * steps[0].capacity:
            self._finished.add(name)

    def _pairs(
        self, name: str, steps: list[ranging.Step], level: float
    ) -> Iterator[tuple[ranging.Step, ranging.Step]]:
        gains = sorted({step.gain_v_per_a for step in steps if step.gain_v_per_a > 0})
        ranges = sorted({step.range for step in steps})
        for step in steps:
            if not _LEAST_SHARE <= level / step.capacity < _MOST_SHARE:
                continue
            _, gain, scale = step
            neighbours = {}
            if lower := [each for each in gains if each < gain]:
                neighbours["gain", gain] = ranging.Step.of(lower[-1], scale)
            if higher := [each for each in ranges if each > scale]:
                neighbours["range", scale] = ranging.Step.of(gain, higher[0])
            for key, neighbour in neighbours.items():
                if key not in self._compared[name]:
                    self._compared[name].add(key)
                    yield step, neighbour
