# acme_simulator.py
import math

from gonio.extending import Simulator, normals


class PA1Simulator(Simulator):
    REPLY_END = "\n"

    def __init__(self, name, hardware):
        super().__init__(name, hardware)
        self.draws = normals(hardware, name)  # seeded; all 0 under --ideal
        self.range_a, self.number, self.started = 1e-3, 0, None
        self.latest = "0,OVER"

    def handle(self, line):
        command, _, argument = line.partition(" ")
        if command == "ID?":
            self.reply("ACME PA-1 0001")
        elif command == "RANGE":
            self.range_a = float(argument)
            self.reply(f"{self.range_a:g}")
        elif command == "START":
            self.started = self.clock.now_s(), float(argument)
            self.reply("OK")
        elif command == "FETCH?":
            if self.started and self.clock.now_s() >= sum(self.started):
                self.finish(*self.started)
            self.reply(self.latest)

    def finish(self, start_s, duration_s):
        light = self.hardware.light
        lit_a, dark_a, noise_a_per_root_hz = light.signal(self.name, start_s + duration_s / 2)
        noise_a = noise_a_per_root_hz * next(self.draws) / math.sqrt(2 * duration_s)
        amperes = (lit_a + dark_a + noise_a) * light.range_factor(self.name, self.range_a)
        self.number, self.started = self.number + 1, None
        over = abs(amperes) > self.range_a or self.hardware.fault("overload", self.name)
        shown = "OVER" if over else f"{amperes:+.6E}"
        self.latest = f"{self.number},{shown}"
