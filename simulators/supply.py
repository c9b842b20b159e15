"""The output stage of a power supply with a lamp across it."""

from gonio.simulators.hardware import Hardware


class SupplyOutput:
    """Gives the set current (mode "CC") or, if the set voltage is too low for that, less ("CV").

    `tripped` names the protection that keeps it off: "voltage", "current" or "heat".
    """

    def __init__(self, name: str, hardware: Hardware) -> None:
        self._name, self._hardware = name, hardware
        self.on = self.trips_in_constant_current = False
        self.set_v = self.set_a = 0.0
        self.tripped: str | None = None
        self._current_rel = 1.0  # of the set current, less where the voltage does not suffice
        hardware.current_a.setdefault(name, 0.0)
        hardware.current_set_s.setdefault(name, hardware.clock.now_s())

    def update(self) -> None:
        """Apply a change of its settings to the lamp."""
        self._current_rel = 1.0
        self.measure()

    def measure(self) -> tuple[str, float, float]:
        """Return the mode ("CC", "CV" or "OFF"), the volts and the amperes."""
        hardware = self._hardware
        if self.tripped or not self.on:
            return "OFF", 0.0, self._set_current(0.0)
        if hardware.fault("lamp", self._name):
            return "CV", self.set_v, self._set_current(0.0)
        if self._current_rel == 1:
            self._set_current(self.set_a)
            volts = hardware.light.lamp_volts(self._name, hardware.clock.now_s())
            if volts > self.set_v:
                self._current_rel = self.set_v / volts
            elif self.trips_in_constant_current:
                self.tripped = "current"
                return self.measure()
            else:
                return "CC", volts, self.set_a
        return "CV", self.set_v, self._set_current(self._current_rel * self.set_a)

    def _set_current(self, current_a: float) -> float:
        """Put that current through the lamp, and return it."""
        hardware = self._hardware
        if current_a != hardware.current_a[self._name]:
            hardware.current_a[self._name] = current_a
            hardware.current_set_s[self._name] = hardware.clock.now_s()
            hardware.changed()
        return current_a
