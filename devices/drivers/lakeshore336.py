"""Lake Shore 336 temperature controller, used only to read its four inputs."""

import math

from gonio.config.fields import NonNegative, Section
from gonio.devices.drivers.instrument import NUMBER
from gonio.devices.drivers.kinds import Thermometer
from gonio.devices.drivers.readback import PRINTABLE, decode_flags, require_model
from gonio.devices.faults import PassingFaultError
from gonio.devices.links.link import SerialSettings
from gonio.devices.links.tasks import Task
from gonio.errors import RefusedError

_INVALID, _OVER_RANGE, _SENSOR_OVER_RANGE = 1, 32, 128  # bits of the reading status
_STATES = {
    _INVALID: "invalid",
    16: "under range",
    _OVER_RANGE: "over range",
    64: "short-circuited",
    _SENSOR_OVER_RANGE: "open-circuited",
}
_STATUS = r"(\d{1,3})"


class LakeShore336(Thermometer):
    """The driver of a Model 336. An open door contact shows as a reading that is over range."""

    class Options(Section):
        """The instrument's `options` in the bench file."""

        chained_queries: bool = True  # a reading and its status in one line
        pause_s: NonNegative = 0.05  # between a reply and the next query

    SERIAL = SerialSettings(baud=57_600, data_bits=7, parity="O")
    WRITE_END = READ_END = b"\n"
    EXAMPLE_ADDRESS = "tcp://192.0.2.30:7777"
    IF_SILENT = (
        "It listens on one interface only: enable Ethernet (port 7777) or USB (57600 baud, 7 bits, "
        "odd parity) under its Interface key, and close other programs that are connected to it."
    )
    _last_reply_s = -math.inf

    def identify(self) -> Task[str]:
        (identity,) = yield from self._query("*IDN?", f"({PRINTABLE})")
        return require_model(self, identity, "MODEL336")

    def inspect(self) -> Task[list[str]]:
        environment = self.bench.environment
        findings = []
        lamps = [source.lamp for source in self.bench.sources.values() if source.lamp]
        channels = {environment.room_input, *(lamp.thermometer_input for lamp in lamps)}
        for channel in sorted(filter(None, channels)):
            status = yield from self._read_status(channel)
            if status:
                findings.append(_status_message(channel, status))
        if door := environment.door_input:
            status = yield from self._read_status(door)
            if status & (_INVALID | _OVER_RANGE | _SENSOR_OVER_RANGE):
                findings.append(f"input {door} shows no closed contact; shut the door")
        return findings

    def celsius(self, channel: str) -> Task[float]:
        reading = f"CRDG? {self._require_input(channel)}"
        if self.options.chained_queries:
            line = f"{reading};RDGST? {channel}"
            value, flags = yield from self._query(line, f"({NUMBER});{_STATUS}")
            status = int(flags)
        else:
            (value,) = yield from self._query(reading, f"({NUMBER})")
            status = yield from self._read_status(channel)
        if status:
            raise PassingFaultError(f"{self.name}: {_status_message(channel, status)}")
        return float(value)

    def is_open_circuit(self, channel: str) -> Task[bool]:
        status = yield from self._read_status(channel)
        if status & (_OVER_RANGE | _SENSOR_OVER_RANGE):
            return True
        # A disabled input must not pass for a closed door.
        if status & _INVALID:
            raise PassingFaultError(f"{self.name}: {_status_message(channel, status)}")
        return False

    def _require_input(self, channel: str) -> str:
        if channel not in ("A", "B", "C", "D"):
            raise RefusedError(f"{self.name}: has no input {channel!r}; choose A, B, C or D")
        return channel

    def _read_status(self, channel: str) -> Task[int]:
        (flags,) = yield from self._query(f"RDGST? {self._require_input(channel)}", _STATUS)
        return int(flags)

    def _query(self, line: str, pattern: str) -> Task[tuple[str, ...]]:
        """Send a query, after the pause that the instrument needs; return the pattern's groups."""
        left_s = self._last_reply_s + self.options.pause_s - self.clock.now_s()
        if left_s > 0:
            yield left_s
        fields = self.ask(line, pattern).groups()
        self._last_reply_s = self.clock.now_s()
        return fields


def _status_message(channel: str, status: int) -> str:
    """Describe an input's bad reading status, with advice."""
    states = " and ".join(decode_flags(status, _STATES)) or f"in state {status}"
    return f"input {channel} is {states}. Check its sensor, its leads and its Input Setup"
