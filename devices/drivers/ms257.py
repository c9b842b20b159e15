"""An Oriel MS257 monochromator."""

import math
from typing import ClassVar, Literal

from gonio.config.fields import NonNegative
from gonio.devices.drivers.instrument import NUMBER
from gonio.devices.drivers.oriel import ADVICE, Oriel, OrielOptions
from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task

_RECEIVE_FAULT = "E0000"
_ERRORS = {
    "E0001": "unknown command",
    "E0002": "bad parameter",
    "E0100": "move not allowed",
    "E0200": "accessory absent",
}


class MS257(Oriel):
    class Options(OrielOptions):
        shutter_open_code: Literal[0, 1] = 1  # published drivers disagree
        shutter_s: NonNegative = 0.1  # waited after the prompt, as the shutter cannot be read
        settle_s: NonNegative = 0.0  # for a unit that prompts before its drive has stopped

    READ_END = b">"
    IF_SILENT = (
        "It runs at 9600 baud, 8N1, and commands end in CR. Check that the cable is the right "
        "kind, straight or null-modem, and that the hand controller is not in charge."
    )
    STOP = "!ABORT"
    MARK = "?UNITS"
    SELECT: ClassVar = {"grating": "!GRAT", "filter": "!FILT1"}
    GO = "!GW"
    WAVELENGTH = "?PW"

    def identify(self) -> Task[str]:
        yield from ()
        # Its first reply after start-up can be an error, which the mark's reply puts behind us.
        self.send("?VER")
        self.out_of_step = True
        return f"MS257 version {self.query('?VER', r'[0-9]+(?:[.][0-9]+)*')}"

    def prepare(self) -> Task[None]:
        return self.use_nanometres("=UNITS NM")

    def act(self, command: str, expected_s: float = 0.0) -> Task[None]:
        yield from super().act(command, expected_s)
        if expected_s:
            yield self.options.settle_s

    def shutter(self, is_open: bool) -> Task[None]:
        code = self.options.shutter_open_code
        yield from self.act(f"!SHUTTER {code if is_open else 1 - code}")
        yield self.options.shutter_s

    def shut_blindly(self) -> None:
        self.send_urgently(f"!SHUTTER {1 - self.options.shutter_open_code}")

    def query(self, command: str, pattern: str) -> str:
        with self.link.lock:
            self.send(command)
            return self._value(command, pattern, self.entry.timeout_s)

    def await_end(self, command: str, timeout_s: float) -> None:
        self._value(command, "", timeout_s)

    def selected(self, part: str) -> int | None:
        mode, number = self.query("?" + self.SELECT[part][1:], r"[MA]:\d").split(":")
        return int(number) if mode == "M" else None

    def set_bandwidth(self, bandwidth_nm: float) -> Task[None]:
        yield from self.act(f"=BANDPASS {bandwidth_nm:.{self.options.decimals}f}", 0.2)
        found_nm = float(self.query("?BANDPASS", NUMBER))
        if not math.isclose(found_nm, bandwidth_nm, rel_tol=0.01):
            raise FaultError(
                f"{self.name}: its bandwidth is {found_nm:g} nm, not {bandwidth_nm:g} nm. "
                "Choose one that its slits can give"
            )

    def _value(self, command: str, pattern: str, timeout_s: float) -> str:
        value = self.receive(rf"E\d+|{pattern}", command, timeout_s)[0]
        if value == _RECEIVE_FAULT:
            self.link.fail(f"did not receive {command!r} intact")
        if value.startswith("E"):
            meaning = _ERRORS.get(value, "see its manual")
            raise FaultError(f"{self.name}: refused {command!r}: {value} ({meaning}). {ADVICE}")
        return value
