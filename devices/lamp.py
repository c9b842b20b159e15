"""A sphere radiator or other lamp, and its constant-current supply."""

import math

from ophyd import Component, Kind
from ophyd.status import StatusBase

from gonio.config.optics import LampSection
from gonio.devices.base import BenchDevice, InstrumentDevice
from gonio.devices.drivers.kinds import SupplyState
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.interlocks import Thermometer
from gonio.devices.links.tasks import Task
from gonio.devices.signals import Readback
from gonio.devices.supervisor import Job
from gonio.errors import RefusedError

_RAMP_STEP_S = 1.0
_STABLE_OVER_S = 60.0
_CURRENT_WITHIN_REL = 0.01
_STATES = {"on": True, "off": False, True: True, False: False}


class PowerSupply(InstrumentDevice):
    """A lamp's supply. It is only read here; its lamp switches and ramps it.

    Attributes:
        current: The measured current in amperes.
        voltage: The measured voltage in volts.
        is_on: Whether its output is on.
    """

    current = Component(Readback, units="A", precision=4, kind="hinted")
    voltage = Component(Readback, units="V", precision=4)
    is_on = Component(Readback, value=False)

    def poll(self) -> Task[None]:
        yield from super().poll()
        yield from self.read_state()

    def read_state(self) -> Task[SupplyState]:
        """The task that reads its output. Raises a fault if a protection has tripped."""
        state: SupplyState = yield from self._driver.state()
        self.current.update(float(state.current_a))
        self.voltage.update(float(state.voltage_v))
        self.is_on.update(bool(state.on))
        return state


class Lamp(BenchDevice):
    """A sphere radiator or other lamp. The detector lights the one that it needs by itself.

    Attributes:
        warm: Whether it burns at its current, and its voltage has become stable.
        voltage_v: The voltage across it.
        aperture_c: The temperature of its precision aperture, if that has a sensor.
        burnt_h: The hours that it has burnt since the bench was connected.
        operating_current: The current that the bench file gives it, in amperes.
    """

    warm = Component(Readback, value=False)
    voltage_v = Component(Readback, units="V", precision=4, kind="hinted")
    aperture_c = Component(Readback, units="degC", precision=2)
    burnt_h = Component(Readback, value=0.0, units="h", precision=2)
    operating_current = Component(Readback, units="A", precision=3, kind="config")

    def __init__(
        self, name: str, entry: LampSection, supply: PowerSupply, thermometer: Thermometer | None
    ) -> None:
        super().__init__(supply.supervisor, name=name)
        self.entry = entry
        self.supply, self._thermometer = supply, thermometer
        self.operating_current.update(float(self.entry.current_a))
        if not self.entry.thermometer_input:
            self.aperture_c.kind = Kind.omitted
        self.warm_ups = 0
        self.lit_here = False  # by this program, which must therefore put it out
        self._burnt_s = 0.0
        self._burning_since_s: float | None = None

    def set(self, on: bool | str) -> StatusBase:
        """Ramp the lamp up and wait until it is warm, or ramp it down.

        Args:
            on: True or "on", or False or "off".
        """
        if not isinstance(on, str | int) or on not in _STATES:
            raise RefusedError(f'{self.name}: takes "on" or "off", not {on!r}')
        return self.supervisor.start(Job(self.light if _STATES[on] else self.put_out))

    def is_at(self, on: bool) -> bool:
        """Whether it is warm, or with False that it is not."""
        return bool(self.warm.last) == on

    def hours_burnt(self) -> float:
        """Return the hours that it has burnt up to now, since the bench was connected."""
        since_s = self._burning_since_s
        return (self._burnt_s + (0.0 if since_s is None else self.clock.now_s() - since_s)) / 3600

    def poll(self) -> Task[None]:
        yield from self._read_supply()
        yield from self._read_aperture()

    def light(self) -> Task[None]:
        """The task that ramps it up, then waits until its voltage holds still for a minute."""
        if self.warm.last:
            return
        state = yield from self.supply.read_state()
        if not state.on:
            self.lit_here = True
            yield from self.supply._driver.switch(True, self.entry.compliance_v)
        if self._burning_since_s is None:
            self._burning_since_s = self.clock.now_s()
        yield from self._ramp(state.current_a if state.on else 0.0, self.entry.current_a)
        yield from self._wait_until_stable()
        self.warm.update(True)
        self.warm_ups += 1

    def put_out(self) -> Task[None]:
        """The task that ramps it down and switches it off."""
        self.warm.update(False)
        state = yield from self.supply.read_state()
        if state.on:
            yield from self._ramp(state.current_a, 0.0)
            yield from self.supply._driver.switch(False, self.entry.compliance_v)
        self._burnt_s, self._burning_since_s = 3600 * self.hours_burnt(), None
        self.lit_here = False

    def verify(self) -> Task[None]:
        """The task that reads it, and fails unless it burns at its operating current."""
        if not (yield from self._read_supply()):
            raise PassingFaultError(
                f"{self.name}: the lamp draws {self.supply.current.last:.3g} A at "
                f"{self.voltage_v.last:.3g} V, not {self.entry.current_a:g} A. "
                "Check its leads, or replace it"
            )
        yield from self._read_aperture()

    def _read_supply(self) -> Task[bool]:
        """Returns whether it burns at its operating current."""
        state = yield from self.supply.read_state()
        self.voltage_v.update(float(state.voltage_v))
        self.burnt_h.update(self.hours_burnt())
        wanted_a = self.entry.current_a
        at_current = abs(state.current_a - wanted_a) <= _CURRENT_WITHIN_REL * wanted_a
        burns = bool(at_current and state.on and state.constant_current)
        if not burns:
            self.warm.update(False)
        return burns

    def _read_aperture(self) -> Task[None]:
        if self._thermometer is not None and (channel := self.entry.thermometer_input):
            self.aperture_c.update(float((yield from self._thermometer.celsius(channel))))

    def _wait_until_stable(self) -> Task[None]:
        deadline_s = self.clock.now_s() + self.entry.max_warm_up_s
        yield from self.verify()
        while True:
            before_v = self.voltage_v.last
            yield _STABLE_OVER_S
            yield from self.verify()
            if abs(self.voltage_v.last - before_v) <= self.entry.stable_rel * before_v:
                return
            if self.clock.now_s() > deadline_s:
                raise FaultError(
                    f"{self.name}: its voltage still moves after {self.entry.max_warm_up_s:g} s. "
                    "Check the lamp and its contacts, or raise stable_rel; then resume the run"
                )

    def _ramp(self, from_a: float, to_a: float) -> Task[None]:
        steps = math.ceil(abs(to_a - from_a) / (self.entry.ramp_a_per_s * _RAMP_STEP_S))
        if abs(to_a - from_a) <= _CURRENT_WITHIN_REL * to_a:
            steps = 1
        for step in range(1, steps + 1):
            current_a = round(from_a + (to_a - from_a) * step / steps, 4)
            yield from self.supply._driver.set_current(current_a)
            yield _RAMP_STEP_S
