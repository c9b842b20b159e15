"""TDK-Lambda Genesys power supply on its serial port, as a lamp's constant-current source."""

import re
from typing import Annotated

from pydantic import Field

from gonio.config.fields import NonNegative, Positive, Section
from gonio.devices.drivers.instrument import NUMBER
from gonio.devices.drivers.kinds import SupplyState
from gonio.devices.drivers.rated_supply import RatedSupply
from gonio.devices.drivers.readback import PRINTABLE, confirm, require_model
from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task, immediate

_ModeReply = Annotated[str, Field(pattern="^[A-Z]{1,8}$")]
# Measured and programmed voltage and current, then the status and fault registers.
_STATUS = (
    rf"MV\(({NUMBER})\), ?PV\({NUMBER}\), ?MC\(({NUMBER})\), ?PC\({NUMBER}\), ?"
    r"SR\([0-9A-F]{2,4}\), ?FR\(([0-9A-F]{2,4})\)"
)
_TRIPS = {
    2: "a mains failure",
    4: "overheating",
    8: "foldback",
    16: "over-voltage",
    32: "its shut-off input",
    128: "its enable input",
}
_ERRORS = {
    "E01": "the voltage is too high",
    "E02": "the voltage is below its low limit",
    "E04": "the over-voltage protection is too low",
    "E06": "the low limit is too high",
    "E07": "a fault keeps the output off",
    "C01": "unknown command",
    "C02": "an argument is missing",
    "C03": "bad argument",
    "C04": "bad checksum",
    "C05": "out of range",
}
_TOLERANCE_V = 0.05


class Genesys(RatedSupply):
    """The driver of a Genesys supply. It reads the rating from the model's name, as in GEN40-38."""

    class Options(Section):
        """The instrument's `options` in the bench file."""

        bus_address: Annotated[int, Field(ge=0, le=30)] = 6
        tolerance_a: Positive = 0.005  # between a set current and its read-back
        settle_s: NonNegative = 0.2  # after switching
        # Its replies to MODE? for constant current, constant voltage and output off.
        mode_replies: tuple[_ModeReply, _ModeReply, _ModeReply] = ("CC", "CV", "OFF")

    IF_SILENT = (
        "It answers only to its own address: match options.bus_address and the baud rate to its "
        "front panel, and choose RS-232 or RS-485 with the rear switch. Use the IN socket."
    )

    @immediate
    def identify(self) -> str:
        self._command(f"ADR {self.options.bus_address}")
        identity = require_model(self, self.ask("IDN?", PRINTABLE)[0], "GEN")
        rating = re.search(r"GENH? ?(\d+\.?\d*)-(\d+\.?\d*)", identity)
        if rating is None:
            self.link.fail(f"names no rating, such as GEN40-38, in {identity!r}")
        self.set_rating(float(rating[1]), float(rating[2]))
        return identity

    def prepare(self) -> Task[None]:
        self._command("RMT REM")
        # The foldback protection would trip on entering constant-current mode.
        self._set_flag("FLD", False)
        yield from self.state()

    @immediate
    def state(self) -> SupplyState:
        voltage_v, current_a, faults = self.ask("STT?", _STATUS).groups()
        self.check_trips(int(faults, 16), _TRIPS)
        constant_current, _, off = self.options.mode_replies
        mode = self.ask("MODE?", "|".join(self.options.mode_replies))[0]
        return SupplyState(
            mode != off, float(current_a), float(voltage_v), mode == constant_current
        )

    def switch(self, on: bool, compliance_v: float) -> Task[None]:
        if on:
            protection_v = self.protection_v(compliance_v)
            yield from self.state()
            yield from self.set_current(0.0)
            # The voltage (PV) must stay between its limits (UVL and OVP) at every step.
            for header, volts in ("UVL", 0), ("PV", 0), ("OVP", protection_v), ("PV", compliance_v):
                self._set(header, volts, _TOLERANCE_V)
        self._set_flag("OUT", on)
        yield self.options.settle_s

    @immediate
    def set_current(self, current_a: float) -> None:
        self.check_rating(current_a, self.rated_a, "A")
        self._set("PC", current_a, self.options.tolerance_a)

    def _set(self, header: str, value: float, tolerance: float) -> None:
        """Set a numeric setting, and confirm it."""
        self._command(f"{header} {value:.4f}")
        confirm(self, header, value, self.ask_number(f"{header}?"), tolerance)

    def _set_flag(self, header: str, on: bool) -> None:
        """Set an on/off setting, and confirm it."""
        self._command(f"{header} {'ON' if on else 'OFF'}")
        confirm(self, header, on, self.ask(f"{header}?", "ON|OFF")[0] == "ON")

    def _command(self, command: str) -> None:
        """Send a command, and raise a fault unless it is answered with OK."""
        code = self.ask(command, r"OK|[CE]\d\d")[0]
        if code != "OK":
            raise FaultError(
                f"{self.name}: refused {command!r} with {code} ({_ERRORS.get(code, 'unknown')}). "
                "Check its front panel, and the lamp's values in the bench file"
            )
