"""An Oriel MS257 monochromator."""

import math
from typing import ClassVar, Literal

from gonio.config.fields import NonNegative
from gonio.devices.drivers.instrument import NUMBER
from gonio.devices.drivers.oriel import ADVICE, Oriel, OrielOptions
from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task, immediate

_RECEIVE_FAULT = "E0000"
_ERRORS = {
    "E0001": "unknown command",
    "E0002": "bad parameter",
    "E0100": "move not allowed",
    "E0200": "accessory absent",
}


class MS257(Oriel):
    """The driver of an MS257. Each reply ends in the prompt ">". Its shutter cannot be read."""

    class Options(OrielOptions):
        """The instrument's `options` in the bench file."""

        shutter_open_code: Literal[0, 1] = 1  # published drivers disagree
        shutter_s: NonNegative = 0.1  # waited after the prompt, as the shutter cannot be read
        settle_s: NonNegative = 0.0  # for a unit that prompts before its drive has stopped

    READ_END = b">"
    IF_SILENT = (
        "It runs at 9600 baud, 8N1, and commands end in CR. Check that the cable is the right "
        "kind, straight or null-modem, and that the hand controller is not in charge."
    )
    STOP_COMMAND = "!ABORT"
    SYNC_QUERY = "?UNITS"
    SELECT_COMMANDS: ClassVar = {"grating": "!GRAT", "filter": "!FILT1"}
    GO_COMMAND = "!GW"
    WAVELENGTH_QUERY = "?PW"

    @immediate
    def identify(self) -> str:
        # Its first reply after start-up can be an error, so ask twice and skip the first reply.
        self.send("?VER")
        self.needs_sync = True
        version = self.query("?VER", r"[0-9]+(?:[.][0-9]+)*")
        return f"MS257 version {version}"

    def prepare(self) -> Task[None]:
        return self.use_nanometres("=UNITS NM")

    def execute(self, command: str, expected_s: float = 0.0) -> Task[None]:
        yield from super().execute(command, expected_s)
        if expected_s:
            yield self.options.settle_s

    def shutter(self, is_open: bool) -> Task[None]:
        code = self.options.shutter_open_code
        yield from self.execute(f"!SHUTTER {code if is_open else 1 - code}")
        yield self.options.shutter_s

    def shut_blindly(self) -> None:
        self.send_urgently(f"!SHUTTER {1 - self.options.shutter_open_code}")

    def query(self, command: str, pattern: str) -> str:
        with self.link.lock:
            self.send(command)
            return self._read_value(command, pattern, self.entry.timeout_s)

    def read_completion(self, command: str, timeout_s: float) -> None:
        self._read_value(command, "", timeout_s)

    def read_selection(self, accessory: str) -> int | None:
        query = self.SELECT_COMMANDS[accessory].replace("!", "?")
        mode, number = self.query(query, r"[MA]:\d").split(":")  # manual or automatic
        return int(number) if mode == "M" else None

    def set_bandwidth(self, bandwidth_nm: float) -> Task[None]:
        yield from self.execute(f"=BANDPASS {bandwidth_nm:.{self.options.decimals}f}", 0.2)
        found_nm = float(self.query("?BANDPASS", NUMBER))
        if not math.isclose(found_nm, bandwidth_nm, rel_tol=0.01):
            raise FaultError(
                f"{self.name}: its bandwidth is {found_nm:g} nm, not {bandwidth_nm:g} nm. "
                "Choose one that its slits can give"
            )

    def _read_value(self, command: str, pattern: str, timeout_s: float) -> str:
        """Read a reply, and raise a fault if it is an error code."""
        value = self.receive(rf"E\d+|{pattern}", command, timeout_s)[0]
        if value == _RECEIVE_FAULT:
            self.link.fail(f"did not receive {command!r} intact")
        if value.startswith("E"):
            meaning = _ERRORS.get(value, "see its manual")
            raise FaultError(f"{self.name}: refused {command!r}: {value} ({meaning}). {ADVICE}")
        return value
