"""Thorlabs MC2000B optical chopper."""

from gonio.simulators.hardware import Hardware
from gonio.simulators.wire import Simulator

# Key: the value at power-on, and the lowest and highest.
_SETTINGS = {
    "freq": (100, 1, 10_000),
    "enable": (0, 0, 1),
    "phase": (0, 0, 360),
    "blade": (1, 0, 14),
    "ref": (0, 0, 3),
    "output": (0, 0, 4),
    "nharmonic": (1, 1, 15),
    "dharmonic": (1, 1, 15),
    "oncycle": (50, 1, 50),
    "verbose": (0, 0, 1),
}
_FREE_WHILE_RUNNING = ("freq", "phase", "enable", "verbose")
_TWO_REFERENCES = (0, 6, 7)  # blades with inner and outer slots
_SPIN_UP_S = 3.0
_UNKNOWN = "Command error CMD_NOT_DEFINED"
_REFUSED = "Command error CMD_ARG_INVALID"


class MC2000BSimulator(Simulator):
    """The MC2000B's terminal, which echoes each line and ends its answer with a prompt."""

    def __init__(self, name: str, hardware: Hardware) -> None:
        super().__init__(name, hardware)
        self.settings = {key: limits[0] for key, limits in _SETTINGS.items()}

    def receive(self, data: bytes, channel: str) -> None:
        # An empty line is answered too, with a prompt.
        *lines, self._pending = (self._pending + data).split(b"\r")
        for line in lines:
            text = line.decode("latin-1")
            answer = self._answer(text.strip())
            reply = f"{text}\r{answer}\r> " if answer else f"{text}\r> "
            self.ports[channel].put(self.clock.now_s() + self.LATENCY_S, reply.encode("latin-1"))

    def _answer(self, command: str) -> str:
        if command == "refoutfreq?":
            return str(self._reference_out_hz())
        if command == "id?":
            return "THORLABS MC2000B simulated"
        if command == "input?":
            return "0"
        if command.endswith("?") and command[:-1] in self.settings:
            return str(self.settings[command[:-1]])
        key, equals, value = command.partition("=")
        if equals and key in self.settings:
            return self._set(key, value)
        return _UNKNOWN if command else ""

    def _reference_out_hz(self) -> int:
        hardware = self.hardware
        if self.settings["output"] == 0:  # the target, whatever the blade does
            return self.settings["freq"]
        if hardware.fault("chopper"):
            return 0
        left_s = max(hardware.chopper_ready_s - self.clock.now_s(), 0.0)
        return round(hardware.chopper_hz * (1 - left_s / _SPIN_UP_S))

    def _set(self, key: str, text: str) -> str:
        settings, hardware = self.settings, self.hardware
        _, low, high = _SETTINGS[key]
        if not (text.isdecimal() and len(text) < 9 and low <= int(text) <= high):
            return _REFUSED
        if settings["enable"] and key not in _FREE_WHILE_RUNNING:
            return _REFUSED
        settings[key] = int(text)
        internal = settings["ref"] < (2 if settings["blade"] in _TWO_REFERENCES else 1)
        frequency_hz = float(settings["freq"] if settings["enable"] and internal else 0)
        if frequency_hz != hardware.chopper_hz:
            hardware.chopper_hz = frequency_hz
            hardware.chopper_ready_s = self.clock.now_s() + (_SPIN_UP_S if frequency_hz else 0)
            hardware.changed(hardware.chopper_ready_s)
        return ""
