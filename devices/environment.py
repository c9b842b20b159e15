"""The room: its temperature and its door."""

import math
from contextlib import closing
from typing import Any

from gonio.devices.base import Instruments, Role
from gonio.devices.drivers.kinds import Thermometer
from gonio.devices.faults import InterlockError
from gonio.devices.links.tasks import T, Task

_DOOR_EVERY_S = 2.0  # nobody opens and shuts a door faster


class Environment(Role):
    def __init__(self, instruments: Instruments) -> None:
        super().__init__("environment", instruments)
        self._thermometer: Thermometer = instruments.optional("thermometer", Thermometer)
        self.room_c = math.nan
        self._door_open = False
        self._door_due_s = -math.inf

    def state(self) -> dict[str, Any]:
        return {"room_c": self.room_c, "door_open": self._door_open}

    def verify(self) -> Task[None]:
        watched = self.bench.environment
        if watched.door_input:
            yield from self._verify_door(watched.door_input)
        if watched.room_input:
            self.room_c = yield from self._thermometer.celsius(watched.room_input)
            low, high = watched.room_range_c
            if not low <= self.room_c <= high:
                raise InterlockError(
                    f"the room is at {self.room_c:.1f} °C, outside {low:g} to {high:g} °C. "
                    "Check the air conditioning"
                )

    def watching(self, task: Task[T]) -> Task[T]:
        """The task, which is cut short if the door opens meanwhile."""
        channel = self.bench.environment.door_input
        return self._watching(task, channel) if channel else task

    def _watching(self, task: Task[T], channel: str) -> Task[T]:
        now_s = self.clock.now_s
        with closing(task):
            if self._door_open or self._door_due_s < now_s():
                yield from self._verify_door(channel)
            while True:
                try:
                    wake_s = next(task) + now_s()
                except StopIteration as end:
                    result: T = end.value
                    return result
                while self._door_due_s < wake_s:
                    yield self._door_due_s - now_s()
                    yield from self._verify_door(channel)
                yield wake_s - now_s()

    def _verify_door(self, channel: str) -> Task[None]:
        self._door_open = yield from self._thermometer.is_open_circuit(channel)
        self._door_due_s = self.clock.now_s() + _DOOR_EVERY_S
        if self._door_open:
            raise InterlockError("the door is open. Close it")
