# acme.py
import math

from gonio.extending import Meter, Samples, Section, SerialSettings, confirm


class PA1(Meter):
    class Options(Section):  # checked against `options` in the bench file
        settle_s: float = 0.2

    SERIAL = SerialSettings(baud=19200)
    WRITE_END = READ_END = b"\n"
    ranges = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)  # full scales, rising
    last_number = None

    def identify(self):
        yield from ()  # a task, though it has nothing to wait for
        return self.ask("ID?", r"ACME PA-1 \d+")[0]

    def set_range(self, full_scale):
        yield from ()
        confirm(self, "the range", full_scale, self.ask_number(f"RANGE {full_scale:g}"))

    def settle(self, residual_rel):
        yield self.options.settle_s

    def sample(self, count, reading_s):
        values, times_s = [], []
        for _ in range(count):
            self.ask(f"START {reading_s:g}", "OK")
            times_s.append(self.clock.now_s() + reading_s / 2)
            yield reading_s
            number, amperes = self.ask("FETCH?", r"(\d+),(OVER|[+-]\d\.\d+E[+-]\d+)").groups()
            if number == self.last_number:
                self.link.fail("took no new reading")
            self.last_number = number
            values.append(math.nan if amperes == "OVER" else float(amperes))
        return Samples(values, times_s, overloaded=any(map(math.isnan, values)))
