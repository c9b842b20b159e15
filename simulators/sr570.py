"""Stanford Research Systems SR570 current preamplifier, which echoes but never answers."""

import re

from gonio.simulators.hardware import Hardware
from gonio.simulators.wire import Simulator

_BYTE_S = 11 / 9600
_RESET_SENS = 18  # 1 µA/V


class SR570Simulator(Simulator):
    """The SR570's commands. Only the sensitivity acts, and a bad command lights the error lamp."""

    def __init__(self, name: str, hardware: Hardware) -> None:
        super().__init__(name, hardware)
        self.settings: dict[str, int] = {}
        self.error_lamp = False
        self._set_sensitivity(_RESET_SENS)

    def receive(self, data: bytes, channel: str) -> None:
        self.ports[channel].put(self.clock.now_s() + _BYTE_S * len(data), data)
        super().receive(data, channel)

    def handle(self, line: str) -> None:
        for command in line.upper().replace(" ", "").split(";"):
            match = re.fullmatch(r"([A-Z]{4})(-?[0-9]{1,4})", command)
            if command == "*RST":
                self.settings.clear()
                self._set_sensitivity(_RESET_SENS)
            elif match and match[1] == "SENS" and 0 <= int(match[2]) <= 27:
                self._set_sensitivity(int(match[2]))
            elif match and match[1] != "SENS":
                self.settings[match[1]] = int(match[2])
            elif command != "ROLD":
                self.error_lamp = True

    def _set_sensitivity(self, index: int) -> None:
        decade, step = divmod(index, 3)
        gain_v_per_a = 10 ** (12 - decade) / (1, 2, 5)[step]
        if gain_v_per_a != self.hardware.gain_v_per_a.get(self.name):
            self.hardware.gain_v_per_a[self.name] = gain_v_per_a
            self.hardware.changed()
