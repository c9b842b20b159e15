"""TDK-Lambda Genesys power supply, of the first rating that suits the bench's lamp."""

from gonio.simulators.hardware import Hardware
from gonio.simulators.supply import SupplyOutput
from gonio.simulators.wire import Simulator

_RATINGS = ((40, 38), (60, 25), (150, 10), (300, 5), (20, 76))  # volts, amperes
_STATUS = {"OFF": 0, "CV": 1, "CC": 2}
_NO_FAULT = 4
_FAULTS = {None: 0, "heat": 4, "current": 8, "voltage": 16}
_FLAGS = {"0": False, "OFF": False, "1": True, "ON": True}
_REMOTE = {"0": "LOC", "1": "REM", "2": "LLO"}


def _rating(hardware: Hardware, supply: str) -> tuple[int, int]:
    """Return the volts and amperes of the first model that can drive the supply's lamps."""
    sources = hardware.bench.sources.values()
    lamps = [source.lamp for source in sources if source.lamp and source.lamp.supply == supply]
    for volts, amperes in _RATINGS:
        if all(lamp.compliance_v <= volts and lamp.current_a <= amperes for lamp in lamps):
            return volts, amperes
    return _RATINGS[0]


class GenesysSimulator(Simulator):
    """The Genesys's serial protocol. It is silent until `ADR` has selected its address."""

    def __init__(self, name: str, hardware: Hardware) -> None:
        super().__init__(name, hardware)
        self._rated_v, self._rated_a = _rating(hardware, name)
        self.bus_address = self.options.get("bus_address", 6)
        self.output = SupplyOutput(name, hardware)
        self._addressed, self._remote = False, "LOC"
        self._protection_v, self._low_limit_v = 1.1 * self._rated_v, 0.0

    def receive(self, data: bytes, channel: str) -> None:
        # An empty line is acknowledged too, and line feeds are ignored.
        *lines, self._pending = (self._pending + data.replace(b"\n", b"")).split(b"\r")
        for line in lines:
            self.handle(line.decode("latin-1"))

    def handle(self, line: str) -> None:
        header, _, argument = line.upper().strip().partition(" ")
        if header == "ADR":
            self._addressed = argument.zfill(2) == str(self.bus_address).zfill(2)
        if not self._addressed:
            return
        if header in ("", "ADR"):
            self.reply("OK")
        elif header.endswith("?"):
            self.reply(self._query(header[:-1]))
        elif header not in ("PV", "PC", "OVP", "UVL", "OUT", "FLD", "RMT"):
            self.reply("C01")
        else:
            try:
                self.reply(self._set(header, argument) if argument else "C02")
            except (KeyError, ValueError):
                self.reply("C03")
            self.output.update()

    def _query(self, header: str) -> str:
        output = self.output
        mode, volts, amperes = output.measure()
        answers = {
            "MV": f"{volts:06.3f}",
            "PV": f"{output.set_v:06.3f}",
            "MC": f"{amperes:06.3f}",
            "PC": f"{output.set_a:06.3f}",
            "OVP": f"{self._protection_v:05.2f}",
            "UVL": f"{self._low_limit_v:05.2f}",
            "MODE": mode,
            "OUT": "OFF" if mode == "OFF" else "ON",
            "FLD": "ON" if output.trips_in_constant_current else "OFF",
            "RMT": self._remote,
            "IDN": f"LAMBDA,GEN{self._rated_v}-{self._rated_a}",
        }
        if header == "STT":
            values = ",".join(f"{key}({answers[key]})" for key in ("MV", "PV", "MC", "PC"))
            status = _STATUS[mode] | (0 if output.tripped else _NO_FAULT)
            return f"{values},SR({status:02X}),FR({_FAULTS[output.tripped]:02X})"
        return answers.get(header, "C01")

    def _set(self, header: str, argument: str) -> str:
        output = self.output
        if header == "OUT":
            if _FLAGS[argument] and output.tripped == "heat":
                return "E07"
            output.on = _FLAGS[argument]
            if output.on:
                output.tripped = None
        elif header == "FLD":
            output.trips_in_constant_current = _FLAGS[argument]
        elif header == "RMT":
            self._remote = argument if argument in _REMOTE.values() else _REMOTE[argument]
        else:
            return self._set_number(header, float(argument))
        return "OK"

    def _set_number(self, header: str, value: float) -> str:
        output = self.output
        rating = self._rated_a if header == "PC" else self._rated_v
        if header == "PV" and value > min(1.05 * rating, 0.95 * self._protection_v):
            return "E01"
        if not 0 <= value <= (1.1 if header == "OVP" else 1.05) * rating + 1e-9:
            return "C05"
        if header == "PC":
            output.set_a = value
        elif header == "PV":
            if value < self._low_limit_v:
                return "E02"
            output.set_v = value
        elif header == "OVP":
            if value < max(1.05 * output.set_v, 0.05 * rating):
                return "E04"
            self._protection_v = value
        else:
            if value > output.set_v:
                return "E06"
            self._low_limit_v = value
        return "OK"
