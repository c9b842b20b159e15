"""Lake Shore 336 temperature controller with Pt100 sensors, and a door's contact on one input."""

from gonio.simulators.wire import Simulator

_ZERO_C_K = 273.15
_SENSOR_ZERO, _SENSOR_OVER_RANGE = 64, 128
_EXECUTION_ERROR, _COMMAND_ERROR = 16, 32


class LakeShore336Simulator(Simulator):
    """The 336's queries for readings and their status. It controls no heater."""

    SERVED_AS = "tcp"
    REPLY_END = "\r\n"
    LATENCY_S = 0.01
    _event_register = 0

    def handle(self, line: str) -> None:
        answers = [self._answer(part.strip(" :")) for part in line.upper().split(";")]
        if any(answers):
            self.reply(";".join(filter(None, answers)))

    def _answer(self, command: str) -> str | None:
        header, _, channel = (part.strip() for part in command.partition("?"))
        if command == "*IDN?":
            return "LSCI,MODEL336,0000000/0000000,2.9"
        if command == "*OPC?":
            return "1"
        if command in ("*ESR?", "*CLS"):
            events, self._event_register = self._event_register, 0
            return f"{events:03d}" if command == "*ESR?" else None
        if header not in ("KRDG", "CRDG", "SRDG", "RDGST"):
            self._event_register |= _COMMAND_ERROR
            return None
        if channel not in ("A", "B", "C", "D"):
            self._event_register |= _EXECUTION_ERROR
            return None
        status, celsius = self._input(channel)
        if header == "RDGST":
            return f"{status:03d}"
        if header == "SRDG":  # IEC 60751, above 0 °C
            ohms = 0.0 if status else 100 * (1 + 3.9083e-3 * celsius - 5.775e-7 * celsius**2)
            return f"{ohms:+.3f}"
        return f"{celsius + (_ZERO_C_K if header == 'KRDG' else 0):+.3f}"

    def _input(self, channel: str) -> tuple[int, float]:
        """Return an input's status bits and temperature in °C. An invalid reading shows 0 K."""
        hardware = self.hardware
        if channel == hardware.bench.environment.door_input:
            return _SENSOR_OVER_RANGE if hardware.fault("door") else _SENSOR_ZERO, -_ZERO_C_K
        celsius = hardware.light.celsius(channel, self.clock.now_s())
        return (_SENSOR_OVER_RANGE, -_ZERO_C_K) if celsius is None else (0, celsius)
