"""Keysight N5767A power supply, as a lamp's constant-current source."""

from gonio.config.bench import Bench
from gonio.config.fields import NonNegative, Positive, Section
from gonio.devices.drivers import scpi
from gonio.devices.drivers.kinds import SupplyState
from gonio.devices.drivers.rated_supply import RatedSupply
from gonio.devices.drivers.readback import PRINTABLE, identified
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task

_CONSTANT_CURRENT = _UNREGULATED = 1024  # in the operation and the questionable register
_TRIPS = {
    1: "over-voltage",
    2: "over-current",
    4: "a mains failure",
    16: "overheating",
    512: "its inhibit input",
}
_TOLERANCE_V = 0.05


class N5767A(RatedSupply):
    class Options(Section):
        tolerance_a: Positive = 0.005  # between a set current and its read-back
        settle_s: NonNegative = 0.2  # after switching

    WRITE_END = READ_END = b"\n"
    EXAMPLE_ADDRESS = "tcp://192.0.2.20:5025"
    IF_SILENT = (
        "Its data socket is port 5025. Check its LAN light and its address, and close other "
        "programs that hold a connection to it."
    )

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        self.rate(60.0, 25.0)

    def identify(self) -> Task[str]:
        yield from ()
        return identified(self, self.ask("*IDN?", PRINTABLE)[0], "N5767A")

    def prepare(self) -> Task[None]:
        # This protection trips on entering constant current.
        scpi.apply(self, {"CURR:PROT:STAT": 0})
        yield from self.state()

    def state(self) -> Task[SupplyState]:
        on, current_a, voltage_v, operation, questionable = scpi.numbers(
            self, "OUTP?", "MEAS:CURR?", "MEAS:VOLT?", "STAT:OPER:COND?", "STAT:QUES:COND?"
        )
        self.check_trips(int(questionable), _TRIPS)
        regulated = int(operation) & _CONSTANT_CURRENT and not int(questionable) & _UNREGULATED
        yield from ()
        return SupplyState(bool(on), current_a, voltage_v, bool(regulated))

    def switch(self, on: bool, compliance_v: float) -> Task[None]:
        if on:
            protection_v = self.protection_v(compliance_v)
            yield from self.state()
            yield from self.set_current(0.0)
            # The voltage and its protection limit each other.
            scpi.apply(self, {"VOLT": 0, "VOLT:PROT:LEV": protection_v}, _TOLERANCE_V)
            scpi.apply(self, {"VOLT": compliance_v}, _TOLERANCE_V)
        scpi.apply(self, {"OUTP": int(on)})
        yield self.options.settle_s

    def set_current(self, current_a: float) -> Task[None]:
        self.check_rating(current_a, self.rated_a, "A")
        scpi.apply(self, {"CURR": current_a}, self.options.tolerance_a)
        yield from ()
