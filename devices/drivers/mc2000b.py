"""Thorlabs MC2000B optical chopper, on its internal reference."""

import re
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from gonio.config.fields import NonNegative, Positive, Section
from gonio.devices.drivers.instrument import NUMBER, Instrument
from gonio.devices.drivers.readback import PRINTABLE, confirm, identified
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.links.link import SerialSettings
from gonio.devices.links.tasks import Task, done

# In the order of their numbers on the wire.
Blade = Literal[
    "MC1F2", "MC1F10", "MC1F15", "MC1F30", "MC1F60", "MC1F100", "MC1F10HP", "MC1F2P10",
    "MC1F6P10", "MC1F10A", "MC2F330", "MC2F47", "MC2F57B", "MC2F860", "MC2F5360",
]  # fmt: skip
_TWO_REFERENCES = ("MC1F2", "MC1F10HP", "MC1F2P10")


class MC2000B(Instrument):
    class Options(Section):
        frequency_hz: Annotated[Positive, Field(le=10_000)]
        blade: Blade = "MC1F10"
        slots: Literal["outer", "inner"] = "outer"  # the ring that the beam goes through
        spin_up_s: NonNegative = 5.0
        tolerance_rel: Positive = 0.02

        @model_validator(mode="after")
        def _has_inner_slots(self) -> Self:
            if self.slots == "inner" and self.blade not in _TWO_REFERENCES:
                raise ValueError(f"inner slots need one of the blades {', '.join(_TWO_REFERENCES)}")
            return self

    SERIAL = SerialSettings(baud=115_200)
    READ_END = b"\r> "  # a prompt counts only at the start of a line
    IF_SILENT = (
        "Its USB port is a serial port at 115200 baud. Switch it on, and close Thorlabs' own "
        "program, which keeps the port."
    )

    def identify(self) -> Task[str]:
        yield from ()
        return identified(self, self._exchange("id?", PRINTABLE), "MC2000B")

    def inspect(self) -> Task[list[str]]:
        findings = []
        if self._get("enable") and not self._get("refoutfreq"):
            findings.append("is enabled, but its blade stands still; check the head and its cable")
        blades, number = get_args(Blade), round(self._get("blade"))
        if number != blades.index(self.options.blade):
            chosen = dict(enumerate(blades)).get(number, number)
            findings.append(
                f"is set for the blade {chosen}, and a run will set {self.options.blade}; "
                "check which one is fitted"
            )
        yield from ()
        return findings

    def prepare(self) -> Task[None]:
        options = self.options
        inner = int(options.slots == "inner")
        settings = {
            "blade": get_args(Blade).index(options.blade),
            "ref": inner,
            "output": 1 + inner,  # the blade's real motion, so that the lock-in sees a stall
            "nharmonic": 1,
            "dharmonic": 1,
            "freq": options.frequency_hz,
            "enable": 1,
        }
        self._exchange("verbose=0")
        if any(self._get(key) != value for key, value in settings.items()):
            # Most settings are locked while it runs.
            for key, value in (("enable", 0), *settings.items()):
                self._exchange(f"{key}={value:g}")
                confirm(self, key, value, self._get(key))
            yield options.spin_up_s
        elif not self._at_speed(self._get("refoutfreq")):
            yield options.spin_up_s
        yield from self.verify()

    def verify(self) -> Task[None]:
        found_hz = self._get("refoutfreq")
        if not self._at_speed(found_hz):
            raise PassingFaultError(
                f"{self.name}: chops at {found_hz:g} Hz, not {self.options.frequency_hz:g} Hz. "
                "Check that it is enabled, that the blade turns freely, and the cable to its head"
            )
        yield from ()

    def signal_values(self) -> Task[dict[str, float]]:
        return done({"frequency": self._get("refoutfreq")})

    def _at_speed(self, found_hz: float) -> bool:
        wanted_hz: float = self.options.frequency_hz
        # It may report whole hertz only.
        return bool(abs(found_hz - wanted_hz) <= max(self.options.tolerance_rel * wanted_hz, 0.5))

    def _get(self, key: str) -> float:
        return float(self._exchange(f"{key}?", NUMBER))

    def _exchange(self, command: str, value: str | None = None) -> str:
        answer = "()" if value is None else rf"\r({value})"
        reply = self.ask(command, rf"{re.escape(command)}(?:\r(Command error[ -~]*)|{answer})")
        if reply[1]:
            raise FaultError(
                f"{self.name}: refused {command!r} with {reply[1]!r}. "
                "Check that blade, slots and frequency_hz in the bench file suit each other"
            )
        return reply[2]
