"""An Oriel MS257. Every command is answered with a prompt, once its motion has ended."""

import re

from gonio.simulators.hardware import Hardware
from gonio.simulators.oriel import Cause, CommandError, OrielSimulator, parse_number

_COMMAND = re.compile(r"([!?=](?:FILT[12]|UNITS|SHTRTYPE|[A-Z]+)) *(.*)")
_ERRORS = {
    Cause.BAD_COMMAND: "E0001",
    Cause.BAD_PARAMETER: "E0002",
    Cause.UNREACHABLE: "E0100",
    Cause.NOT_FITTED: "E0200",
}
_PARTS = {"GRAT": "grating", "FILT1": "filter"}


class MS257Simulator(OrielSimulator):
    """The MS257's protocol. `automatic` names the parts that are set to change by themselves."""

    REPLY_END = ">"

    def __init__(self, name: str, hardware: Hardware) -> None:
        super().__init__(name, hardware)
        self.open_code = self.number_option("shutter_open_code", 1)
        self.just_started = True
        self.automatic: set[str] = set()

    def handle(self, line: str) -> None:
        match = _COMMAND.fullmatch(line.strip().upper())
        try:
            if self.just_started:  # the first command after start-up is lost
                self.just_started, value = False, "E0000"
            elif match is None:
                raise CommandError(Cause.BAD_COMMAND)
            elif match[1][0] == "?":
                value = self._query(match[1][1:])
            else:
                value = ""
                self._execute(match[1], match[2])
        except CommandError as error:
            value = _ERRORS[error.cause]
        self.reply("\r\n" + value, self.busy_until_s)

    def _query(self, key: str) -> str:
        if key == "PW":
            return f"{self.wavelength():.2f}"
        if key in _PARTS:
            return f"{'A' if key in self.automatic else 'M'}:{getattr(self.hardware, _PARTS[key])}"
        if key == "UNITS":
            return self.units
        if key == "VER":
            return "1.11"
        if key == "BANDPASS":
            self.require_slits()
            return f"{self.hardware.bandwidth_nm:.3f}"
        raise CommandError(Cause.NOT_FITTED if key == "FILT2" else Cause.BAD_COMMAND)

    def _execute(self, command: str, argument: str) -> None:
        key = command[1:]
        if command == "!GW":
            self.go_to_wavelength(argument)
        elif command == "!SHUTTER":
            if argument not in ("0", "1"):
                raise CommandError(Cause.BAD_PARAMETER)
            self.set_shutter(int(argument) == self.open_code)
        elif command[0] == "!" and key in _PARTS:
            if argument == "0":
                self.automatic.add(key)
            else:
                self.select(_PARTS[key], argument)
                self.automatic.discard(key)
        elif command == "!ABORT":
            self.abort()
        elif command == "=UNITS":
            self.set_units(argument)
        elif command == "=BANDPASS":
            self.set_bandwidth(parse_number(argument))
        elif command not in ("=SHTRTYPE", "!PORTIN"):
            raise CommandError(Cause.NOT_FITTED if command == "!FILT2" else Cause.BAD_COMMAND)
