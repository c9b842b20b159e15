"""A sphere radiator or other lamp on a constant-current supply."""

import math
from typing import Any

from ophyd.status import StatusBase

from gonio.config.optics import Lamp as LampEntry
from gonio.devices.base import Instruments, Role
from gonio.devices.drivers.kinds import Supply, Thermometer
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.links.tasks import Task

_RAMP_STEP_S = 1.0
_STABLE_OVER_S = 60.0
_CURRENT_WITHIN_REL = 0.01


class Lamp(Role):
    def __init__(self, name: str, entry: LampEntry, instruments: Instruments) -> None:
        super().__init__(name, instruments)
        self.entry = entry
        self.supply: Supply = instruments.of(entry.supply, Supply)
        self._thermometer: Thermometer = instruments.optional("thermometer", Thermometer)
        self.warm = False
        self.warm_ups = 0
        self.lit_here = False  # so it is this program's to put out
        self.aperture_c = self._voltage_v = math.nan
        self._burnt_s, self._since_s = 0.0, math.nan

    @property
    def burnt_h(self) -> float:
        """While this device has watched it."""
        burning_s = self.clock.now_s() - self._since_s
        return (self._burnt_s + (burning_s if burning_s > 0 else 0.0)) / 3600

    def set(self, on: bool) -> StatusBase:
        return self.launch(self.light if on else self.put_out)

    def state(self) -> dict[str, Any]:
        return {
            "warm": self.warm,
            "voltage_v": self._voltage_v,
            "aperture_c": self.aperture_c,
            "burnt_h": self.burnt_h,
        }

    def light(self) -> Task[None]:
        """Ramp up, then wait until the voltage holds still for a minute."""
        if self.warm:
            return
        entry, state = self.entry, (yield from self.supply.state())
        if not state.on:
            self.lit_here = True
            yield from self.supply.switch(True, entry.compliance_v)
        if math.isnan(self._since_s):
            self._since_s = self.clock.now_s()
        yield from self._ramp(state.current_a * state.on, entry.current_a)
        deadline_s = self.clock.now_s() + entry.max_warm_up_s
        yield from self.verify()
        while not self.warm:
            before_v = self._voltage_v
            yield _STABLE_OVER_S
            yield from self.verify()
            self.warm = abs(self._voltage_v - before_v) <= entry.stable_rel * before_v
            if not self.warm and self.clock.now_s() > deadline_s:
                raise FaultError(
                    f"{self.name}: its voltage still moves after {entry.max_warm_up_s:g} s. "
                    "Check the lamp and its contacts, or raise stable_rel; then resume the run"
                )
        self.warm_ups += 1

    def put_out(self) -> Task[None]:
        self.warm = False
        state = yield from self.supply.state()
        if state.on:
            yield from self._ramp(state.current_a, 0.0)
            yield from self.supply.switch(False, self.entry.compliance_v)
        self._burnt_s, self._since_s, self.lit_here = 3600 * self.burnt_h, math.nan, False

    def verify(self) -> Task[None]:
        state, wanted_a = (yield from self.supply.state()), self.entry.current_a
        self._voltage_v = state.voltage_v
        off_current = abs(state.current_a - wanted_a) > _CURRENT_WITHIN_REL * wanted_a
        if off_current or not (state.on and state.constant_current):
            self.warm = False
            raise PassingFaultError(
                f"{self.name}: the lamp draws {state.current_a:.3g} A at {state.voltage_v:.3g} V, "
                f"not {wanted_a:g} A. Check its leads, or replace it"
            )
        if channel := self.entry.thermometer_input:
            self.aperture_c = yield from self._thermometer.celsius(channel)

    def _ramp(self, from_a: float, to_a: float) -> Task[None]:
        steps = math.ceil(abs(to_a - from_a) / (self.entry.ramp_a_per_s * _RAMP_STEP_S))
        if abs(to_a - from_a) <= _CURRENT_WITHIN_REL * to_a:
            steps = 1
        for step in range(1, steps + 1):
            yield from self.supply.set_current(round(from_a + (to_a - from_a) * step / steps, 4))
            yield _RAMP_STEP_S
