"""The simulators of the instruments in kinds.py."""

import math

from gonio.extending import Simulator, normals

HEARD = []  # (instrument, line), for the tests


class Box(Simulator):
    """Passes the words of `WORD? a b` to `word(a, b)`, and replies with what that returns."""

    def handle(self, line):
        HEARD.append((self.name, line))
        command, *arguments = line.split()
        answer = getattr(self, command.rstrip("?").lower())(*arguments)
        if answer is not None:
            self.reply(answer if isinstance(answer, str) else " ".join(map(str, answer)))

    def id(self):
        return f"LAB {self.name}"


class Motors(Box):
    def __init__(self, name, hardware):
        super().__init__(name, hardware)
        self.targets = {}

    def move(self, axis, seconds, *target):
        self.targets[axis] = tuple(map(float, target))
        self.hardware.move(axis, list(self.targets[axis]), float(seconds), 0.1)
        return "OK"

    def where(self, axis):
        return self.hardware.movers[axis].at(self.clock.now_s())

    def state(self, axis):
        if self.hardware.fault("estop", self.name):
            return "ESTOP"
        if self.hardware.fault("stall", self.name):
            return "STALL"
        return "REST" if tuple(self.where(axis)) == self.targets[axis] else "MOVING"

    def halt(self):
        for axis in self.targets:
            self.hardware.halt(axis)


class Grating(Motors):
    def turret(self, grating, filter, bandwidth_nm):
        if grating != "None":
            self.hardware.grating = int(grating)
        if filter != "None":
            self.hardware.filter = int(filter)
        self.hardware.changed()
        return "OK"

    def shutter(self, is_open):
        self.hardware.shutter_open = is_open == "1"
        self.hardware.changed()
        return "OK"


class Amplifier(Box):
    def __init__(self, name, hardware):
        super().__init__(name, hardware)
        self.gain(1e3)

    def gain(self, gain_v_per_a):
        self.hardware.gain_v_per_a[self.name] = float(gain_v_per_a)
        self.hardware.changed()


class Chopper(Box):
    def spin(self, frequency_hz):
        self.hardware.chopper_hz = float(frequency_hz)
        self.hardware.changed()
        return frequency_hz

    def speed(self):
        return [0 if self.hardware.fault("stall", self.name) else self.hardware.chopper_hz]


class Current(Box):
    def __init__(self, name, hardware):
        super().__init__(name, hardware)
        self.switch("0", "0")

    def switch(self, on, compliance_v):
        self.on = int(on)
        return self.current(0)

    def current(self, amperes):
        self.hardware.current_a[self.name] = float(amperes)
        self.hardware.current_set_s[self.name] = self.clock.now_s()
        self.hardware.changed()
        return "OK"

    def output(self):
        volts = self.hardware.light.lamp_volts(self.name, self.clock.now_s()) if self.on else 0
        return [self.on, self.hardware.current_a[self.name], volts]


class Probes(Box):
    def celsius(self, channel):
        """The door's switch is a short circuit while the door is shut."""
        if channel == "C":
            return "OPEN" if self.hardware.fault("door", self.name) else [0]
        celsius = self.hardware.light.celsius(channel, self.clock.now_s())
        return "OPEN" if celsius is None or math.isnan(celsius) else [celsius]


class Array(Box):
    def __init__(self, name, hardware):
        super().__init__(name, hardware)
        self.draws = normals(hardware, name)

    def spectrum(self):
        radiance, noise = self.hardware.light.spectrum(self.name, self.clock.now_s())
        return [a + b * next(self.draws) for a, b in zip(radiance, noise, strict=True)]
