"""Thorlabs MC2000B optical chopper, on its internal reference."""

import re
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from gonio.config.fields import NonNegative, Positive, Section
from gonio.devices.drivers.instrument import NUMBER, Instrument
from gonio.devices.drivers.readback import PRINTABLE, confirm, require_model
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.links.link import SerialSettings
from gonio.devices.links.tasks import Task, immediate

# In the order of their numbers on the wire.
Blade = Literal[
    "MC1F2",
    "MC1F10",
    "MC1F15",
    "MC1F30",
    "MC1F60",
    "MC1F100",
    "MC1F10HP",
    "MC1F2P10",
    "MC1F6P10",
    "MC1F10A",
    "MC2F330",
    "MC2F47",
    "MC2F57B",
    "MC2F860",
    "MC2F5360",
]
_TWO_REFERENCES = ("MC1F2", "MC1F10HP", "MC1F2P10")  # blades with an inner ring of slots


class MC2000B(Instrument):
    """The driver of an MC2000B. It sets blade and frequency, and checks the measured speed."""

    class Options(Section):
        """The instrument's `options` in the bench file."""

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

    @immediate
    def identify(self) -> str:
        return require_model(self, self._exchange("id?", PRINTABLE), "MC2000B")

    @immediate
    def inspect(self) -> list[str]:
        findings = []
        if self._read_setting("enable") and not self._read_setting("refoutfreq"):
            findings.append("is enabled, but its blade stands still; check the head and its cable")
        blades, number = get_args(Blade), round(self._read_setting("blade"))
        if number != blades.index(self.options.blade):
            chosen = blades[number] if 0 <= number < len(blades) else number
            findings.append(
                f"is set for the blade {chosen}, and a run will set {self.options.blade}; "
                "check which one is fitted"
            )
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
        if any(self._read_setting(key) != value for key, value in settings.items()):
            # Most settings are locked while it runs.
            for key, value in (("enable", 0), *settings.items()):
                self._exchange(f"{key}={value:g}")
                confirm(self, key, value, self._read_setting(key))
            yield options.spin_up_s
        elif not self._at_speed(self._read_setting("refoutfreq")):
            yield options.spin_up_s
        yield from self.verify()

    @immediate
    def verify(self) -> None:
        found_hz = self._read_setting("refoutfreq")
        if not self._at_speed(found_hz):
            raise PassingFaultError(
                f"{self.name}: chops at {found_hz:g} Hz, not {self.options.frequency_hz:g} Hz. "
                "Check that it is enabled, that the blade turns freely, and the cable to its head"
            )

    @immediate
    def signal_values(self) -> dict[str, float]:
        return {"frequency": self._read_setting("refoutfreq")}

    def _at_speed(self, found_hz: float) -> bool:
        wanted_hz: float = self.options.frequency_hz
        # It may report whole hertz only.
        return bool(abs(found_hz - wanted_hz) <= max(self.options.tolerance_rel * wanted_hz, 0.5))

    def _read_setting(self, key: str) -> float:
        """Read a numeric setting by its keyword."""
        return float(self._exchange(f"{key}?", NUMBER))

    def _exchange(self, command: str, pattern: str | None = None) -> str:
        """Send a command and read its echo. Of a query, return the value matching `pattern`."""
        answer = "()" if pattern is None else rf"\r({pattern})"
        reply = self.ask(command, rf"{re.escape(command)}(?:\r(Command error[ -~]*)|{answer})")
        if reply[1]:
            raise FaultError(
                f"{self.name}: refused {command!r} with {reply[1]!r}. "
                "Check that blade, slots and frequency_hz in the bench file suit each other"
            )
        return reply[2]
