"""A driver of every kind, for made-up instruments that answer each line with one line."""

from gonio.extending import (
    Arm,
    Controller,
    EmergencyStopError,
    FaultError,
    Instrument,
    Meter,
    Monochromator,
    PassingFaultError,
    Preamp,
    Rotator,
    Samples,
    Section,
    Supply,
    SupplyState,
    Task,
    Thermometer,
    confirm,
    or_else,
)

NUMBERS = r"[-+.e\d ]+"


def identify(self) -> Task[str]:
    yield from ()
    return self.ask("ID?", r"LAB \w+")[0]


def numbers(driver, command):
    return [float(word) for word in driver.ask(command, NUMBERS)[0].split()]


def travel(driver, axis, target, seconds) -> Task[list[float]]:
    driver.ask(f"MOVE {axis} {seconds} {' '.join(repr(float(each)) for each in target)}", "OK")
    yield seconds
    while (state := driver.ask(f"STATE? {axis}", "MOVING|REST|STALL|ESTOP")[0]) == "MOVING":
        yield 0.1
    if state == "ESTOP":
        raise EmergencyStopError(f"{driver.name}: the red button is down")
    if state == "STALL":
        raise FaultError(f"{driver.name}: {axis} is jammed")
    return numbers(driver, f"WHERE? {axis}")


class Stages(Controller):
    identify = identify

    def position(self, axis):
        yield from ()
        return self.ask_number(f"WHERE? {axis}")

    def move(self, axis, target):
        with or_else(self.halt):
            (reached,) = yield from travel(self, axis, [target], 2.0)
        confirm(self, axis, target, reached, 1e-6)

    def halt(self):
        self.link.write_urgently(b"HALT\r")


class Robot(Arm):
    identify = identify

    def joints_deg(self):
        yield from ()
        return tuple(numbers(self, "WHERE? arm"))

    def move(self, joints_deg, expected_s):
        with or_else(self.halt):
            yield from travel(self, "arm", joints_deg, expected_s)

    def halt(self):
        self.link.write_urgently(b"HALT\r")


class Mount(Rotator):
    identify = identify

    def angle_deg(self):
        yield from ()
        return self.ask_number(f"WHERE? {self.name}")

    def turn(self, angle_deg):
        yield from travel(self, self.name, [angle_deg], 0.5)
        return (yield from self.angle_deg())


class Grating(Monochromator):
    identify = identify

    def tune(self, wavelength_nm, grating, filter, bandwidth_nm):
        self.ask(f"TURRET {grating} {filter} {bandwidth_nm:g}", "OK")
        (reached_nm,) = yield from travel(self, "wavelength", [wavelength_nm], 1.0)
        return reached_nm

    def shutter(self, is_open):
        self.ask(f"SHUTTER {is_open:d}", "OK")
        yield 0.1

    def shut_blindly(self):
        self.link.write_urgently(b"SHUTTER 0\r")


class Amplifier(Preamp):
    identify = identify
    gains_v_per_a = (1e3, 1e4, 1e5, 1e6, 1e7, 1e8)

    def set_gain(self, gain_v_per_a):
        self.send(f"GAIN {gain_v_per_a:g}")
        yield 0.1


class Chopper(Instrument):
    class Options(Section):
        frequency_hz: float

    identify = identify

    def prepare(self):
        wanted_hz = self.options.frequency_hz
        confirm(self, "the frequency", wanted_hz, self.ask_number(f"SPIN {wanted_hz:g}"))
        yield 1.0

    def verify(self):
        yield from ()
        if self.ask_number("SPEED?") != self.options.frequency_hz:
            raise PassingFaultError(f"{self.name}: the blade has slowed")

    def doubts(self):
        yield from ()
        return ["see that the blade is tight"]

    def inspect(self):
        yield from ()
        return ["its bearing is due for oil"]


class Current(Supply):
    identify = identify

    def state(self):
        yield from ()
        on, amperes, volts = numbers(self, "OUTPUT?")
        return SupplyState(on=bool(on), current_a=amperes, voltage_v=volts, constant_current=True)

    def switch(self, on, compliance_v):
        self.ask(f"SWITCH {on:d} {compliance_v:g}", "OK")
        yield 0.1

    def set_current(self, current_a):
        self.ask(f"CURRENT {current_a:g}", "OK")
        yield 0.1


class Probes(Thermometer):
    identify = identify

    def celsius(self, channel):
        yield from ()
        return self.ask_number(f"CELSIUS? {channel}")

    def is_open_circuit(self, channel):
        yield from ()
        return self.ask(f"CELSIUS? {channel}", f"OPEN|{NUMBERS}")[0] == "OPEN"


class Array(Meter):
    identify = identify

    def sample(self, count, reading_s):
        spectra, times_s = [], []
        for _ in range(count):
            times_s.append(self.clock.now_s() + reading_s / 2)
            yield reading_s / 2
            spectra.append(numbers(self, "SPECTRUM?"))
            yield reading_s / 2
        return Samples(values=spectra, times_s=times_s, overloaded=False)
