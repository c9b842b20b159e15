"""Stanford Research Systems SR570 current preamplifier.

It only listens, so its gain is known as commanded. What comes back is the loop-back in its
connector, which proves the cable and not the instrument.
"""

import re
from typing import Annotated, Literal

from pydantic import Field

from gonio.config.bench import Bench
from gonio.config.fields import NonNegative, Number, Section
from gonio.devices.drivers.kinds import Preamp
from gonio.devices.drivers.readback import index_of
from gonio.devices.links.link import SerialSettings
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task, immediate

_GAINS_V_PER_A = (1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10)
_SENS_OF_LOWEST_GAIN = 27  # 1 mA/V; three steps make a decade


class SR570(Preamp):
    """The driver of an SR570, which uses only the gains that are whole powers of ten."""

    class Options(Section):
        """The instrument's `options` in the bench file."""

        gain_mode: Literal["low-noise", "high-bandwidth", "low-drift"] = "high-bandwidth"
        max_gain_v_per_a: Annotated[Number, Field(ge=1e3, le=1e10)] = 1e10
        invert: bool = False
        bias_v: Annotated[Number, Field(ge=-5, le=5)] = 0.0
        settle_s: NonNegative = 0.2  # after a change of gain
        loopback: bool = True

    SERIAL = SerialSettings(stop_bits=2)
    WRITE_END = READ_END = b"\r\n"
    IF_SILENT = (
        "It never answers; its connector only loops back what is sent. Use a straight cable at "
        "9600 baud with 2 stop bits. If its gain follows and still nothing returns, set "
        "options.loopback = false."
    )

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        self.gains_v_per_a = tuple(g for g in _GAINS_V_PER_A if g <= self.options.max_gain_v_per_a)
        self._gain_v_per_a = self.gains_v_per_a[0]

    @immediate
    def identify(self) -> str:
        self._command("")
        return "SR570 (assumed: it cannot answer, and its gain is as commanded)"

    def prepare(self) -> Task[None]:
        options = self.options
        mode = ("low-noise", "high-bandwidth", "low-drift").index(options.gain_mode)
        for command in (
            "SUCM 0",  # calibrated gain
            f"GNMD {mode}",
            "FLTT 5",  # no filter
            "IOON 0",  # no offset current
            f"BSLV {round(1000 * options.bias_v)}",  # in millivolts
            f"BSON {options.bias_v != 0:d}",
            f"INVT {options.invert:d}",
            "BLNK 0",  # output not blanked
        ):
            self._command(command)
        yield from self.set_gain(self._gain_v_per_a)

    def set_gain(self, gain_v_per_a: float) -> Task[None]:
        decades = index_of(self, "gain", gain_v_per_a, self.gains_v_per_a)
        self._gain_v_per_a = gain_v_per_a
        self._command(f"SENS {_SENS_OF_LOWEST_GAIN - 3 * decades}")
        yield self.options.settle_s

    def _command(self, command: str) -> None:
        """Send a command and, unless `loopback` is off, check that it comes back unchanged."""
        if self.options.loopback:
            self.ask(command, re.escape(command))
        else:
            self.send(command)
