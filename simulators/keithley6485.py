"""Keithley 6485 picoammeter."""

import math

from gonio.simulators import scpi
from gonio.simulators.hardware import Hardware
from gonio.simulators.normals import normals
from gonio.simulators.ranges import indicated_rel
from gonio.simulators.scpi import ScpiError, ScpiSimulator

_RANGES_A = (2e-9, 2e-8, 2e-7, 2e-6, 2e-5, 2e-4, 2e-3, 2e-2)
_OVER_RANGE_REL = 1.05
_ZERO_OFFSET_A = 3.2e-13  # within the 400 fA of its specification
_OVERFLOW_A = 9.9e37
_TERMINATORS = {"CR": "\r", "LF": "\n", "CRLF": "\r\n", "LFCR": "\n\r"}
_ELEMENTS = ("READ", "UNIT", "TIME", "STAT")
_RESET_FLAGS = {
    "SYST:ZCH": True,
    "SYST:ZCOR": False,
    "SYST:AZER": True,
    "RANG:AUTO": True,
    "AVER": False,
}
_STATUS_BITS = {"AVER": 1 << 1, "SYST:ZCH": 1 << 9, "SYST:ZCOR": 1 << 10}


class Keithley6485Simulator(ScpiSimulator):
    """The 6485's SCPI commands. A reading takes its integration time, or thrice with autozero."""

    SERVED_AS = "visa"
    IDENTITY = "KEITHLEY INSTRUMENTS INC.,MODEL 6485,0000000,B03 simulated/A02/E"
    OPTIONAL_NODES = frozenset({"SENS", "CURR", "DC", "UPP", "IMM"})

    def __init__(self, name: str, hardware: Hardware) -> None:
        super().__init__(name, hardware)
        address = hardware.bench.instruments[name].address or ""
        usual = "LF" if address.upper().startswith("GPIB") else "CR"
        self._terminator = str(self.options.get("terminator", usual))
        self.reply_end = _TERMINATORS.get(self._terminator, "\r")
        self._mains_hz = 60.0 if self.options.get("mains_hz") == 60 else 50.0
        self._draws = normals(hardware, name)
        self._power_on_s = self.clock.now_s()
        self._previous_level_a, self._seen_version = 0.0, -1
        self.reset()

    def served_options(self, ports: dict[str, int]) -> dict[str, object]:
        return {"terminator": self._terminator}

    def reset(self) -> None:
        self.flags = dict(_RESET_FLAGS)
        self._range_a, self._nplc, self._averaged = 2e-4, self._mains_hz / 10, 10
        self._repeating, self._correction_a = False, 0.0
        self._elements = list(_ELEMENTS)
        self._started_s: float | None = None
        self._latest: tuple[float, float, int] | None = None  # amperes, timestamp, status

    def execute(self, header: str, argument: str) -> str | None:
        if header in ("INIT", "READ?"):
            self._start()
        if header in ("FETC?", "READ?"):
            return self._formatted()
        if header.endswith("?"):
            return self._query(header[:-1])
        if header != "INIT":
            self._finish()  # under the settings that it began with
            self._set(header, argument)
        return None

    def _query(self, header: str) -> str:
        if header in self.flags:
            return f"{self.flags[header]:d}"
        answers = {
            "RANG": f"{_OVER_RANGE_REL * self._range_a:.6E}",
            "NPLC": f"{self._nplc:.2f}",
            "AVER:COUN": str(self._averaged),
            "AVER:TCON": "REP" if self._repeating else "MOV",
            "SYST:LFR": f"{self._mains_hz:g}",
            "FORM:ELEM": ",".join(self._elements),
        }
        if header not in answers:
            raise ScpiError(scpi.UNDEFINED)
        return answers[header]

    def _set(self, header: str, argument: str) -> None:
        keywords = [scpi.short_form(keyword.strip()) for keyword in argument.split(",")]
        if header in self.flags:
            self.flags[header] = scpi.flag(argument)
        elif header == "RANG":
            self._range_a = _range_for(scpi.number(argument, -0.021, 0.021))
            self.flags["RANG:AUTO"] = False
        elif header == "NPLC":
            self._nplc = scpi.number(argument, 0.01, self._mains_hz / 10)
        elif header == "AVER:COUN":
            self._averaged = round(scpi.number(argument, 2, 100))
        elif header == "AVER:TCON" and keywords in (["REP"], ["MOV"]):
            self._repeating = keywords == ["REP"]
        elif header == "SYST:LFR" and argument in ("50", "60"):
            self._mains_hz = float(argument)
        elif header == "FORM:ELEM" and set(keywords) <= set(_ELEMENTS):
            self._elements = keywords
        elif header == "SYST:ZCOR:ACQ":
            if not self.flags["SYST:ZCH"] or self.flags["SYST:ZCOR"]:
                raise ScpiError(scpi.CONFLICT)
            self._correction_a = self._reading()[0]
        else:
            known = header in ("AVER:TCON", "SYST:LFR", "FORM:ELEM")
            raise ScpiError(scpi.ILLEGAL if known else scpi.UNDEFINED)

    def _integration_s(self) -> float:
        conversions = self._averaged if self.flags["AVER"] and self._repeating else 1
        return conversions * self._nplc / self._mains_hz

    def _start(self) -> None:
        """Begin a reading, and note the input in case it changes while the reading lasts."""
        hardware, start_s = self.hardware, max(self.clock.now_s(), self.busy_until_s)
        self._started_s = start_s
        self.busy_until_s = start_s + self._integration_s() * (3 if self.flags["SYST:AZER"] else 1)
        changed = hardware.version != self._seen_version or hardware.changed_s > start_s
        if changed and not self.flags["SYST:ZCH"]:
            light, dark, _ = hardware.light.signal(self.name, start_s)
            self._previous_level_a, self._seen_version = light + dark, hardware.version

    def _finish(self) -> None:
        """Work out the reading that was started last."""
        start_s, self._started_s = self._started_s, None
        if start_s is None:
            return
        value_a = _ZERO_OFFSET_A - (self._correction_a if self.flags["SYST:ZCOR"] else 0.0)
        status = sum(bit for header, bit in _STATUS_BITS.items() if self.flags[header])
        if not self.flags["SYST:ZCH"]:
            input_a = self._input_a(start_s, self.busy_until_s)
            if self.flags["RANG:AUTO"]:
                self._range_a = _range_for(input_a)
            value_a += input_a * indicated_rel(
                self.hardware.light, self.name, input_a, self._range_a
            )
            over_range = abs(value_a) > _OVER_RANGE_REL * self._range_a
            if over_range or self.hardware.fault("overload", self.name):
                value_a, status = _OVERFLOW_A, status | 1
        self._latest = (value_a, (self.busy_until_s - self._power_on_s) % 100_000, status)

    def _input_a(self, start_s: float, end_s: float) -> float:
        """Return the mean current over a reading, with its noise."""
        hardware = self.hardware
        light, dark, density = hardware.light.signal(self.name, (start_s + end_s) / 2)
        mean_a = light + dark
        if hardware.changed_s > start_s:  # part of the reading saw the level before the change
            share = min((hardware.changed_s - start_s) / (end_s - start_s), 1.0)
            mean_a += share * (self._previous_level_a - mean_a)
        else:
            self._previous_level_a = mean_a
        return mean_a + density * next(self._draws) / math.sqrt(2 * self._integration_s())

    def _reading(self) -> tuple[float, float, int]:
        self._finish()
        if self._latest is None:
            raise ScpiError(scpi.STALE)
        return self._latest

    def _formatted(self) -> str:
        value_a, stamp_s, status = self._reading()
        unit = "A" if "UNIT" in self._elements else ""
        fields = {
            "READ": f"{value_a:+.6E}{unit}",
            "TIME": f"{stamp_s:+.6E}",
            "STAT": f"{status:+.6E}",
        }
        return ",".join([text for element, text in fields.items() if element in self._elements])


def _range_for(current_a: float) -> float:
    """Return the lowest range that can show a current, or else the highest."""
    sufficient = (
        full for full in _RANGES_A if abs(current_a) <= _OVER_RANGE_REL * full * (1 + 1e-9)
    )
    return next(sufficient, _RANGES_A[-1])
