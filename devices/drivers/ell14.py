"""A Thorlabs Elliptec ELL14 rotation mount, for a polarizer or a retarder."""

import math
import re
from typing import Annotated, Literal

from pydantic import Field

from gonio.config.fields import Number, Positive, Section
from gonio.devices.drivers.kinds import Rotator
from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task
from gonio.errors import RefusedError

_HEX = "[0-9A-F]"
_POSITION = rf"PO(?P<count>{_HEX}{{8}})"
_IDENTITY = (
    rf"IN0E(?P<serial>\w{{8}})(?P<year>\d{{4}})(?P<firmware>{_HEX}{{2}}){_HEX}{{2}}0168"
    rf"(?P<pulses>(?!0{{8}}){_HEX}{{8}})"
)
_SHORTEST_MOVE_S, _LONGEST_MOVE_S = 0.2, 2.0
_BUSY = "09"
_STATUS = {
    "01": "communication timeout",
    "02": "mechanical timeout",
    "03": "unknown command",
    "04": "value out of range",
    "05": "isolated",
    "06": "isolation ended",
    "07": "initialisation error",
    "08": "overheated",
    "09": "busy",
    "0A": "sensor error",
    "0B": "motor error",
    "0C": "beyond its travel",
    "0D": "overcurrent",
}
_ADVICE = "Check that the mount turns freely and has its 5 V supply; then resume the run"


class ELL14(Rotator):
    """It has no stop for an ordinary move, which is over within a second."""

    class Options(Section):
        bus_address: Annotated[str, Field(pattern="^[0-9A-F]$")] = "0"
        zero_deg: Number = 0.0  # the mount's reading when the optic's axis is vertical
        sense: Literal[1, -1] = 1  # −1 if its reading falls as the lab's angle rises
        tolerance_deg: Positive = 0.03

    WRITE_END = b""
    READ_END = b"\r\n"
    IF_SILENT = (
        "It runs at 9600 baud and needs its own 5 V supply. A mount stays silent unless the option "
        "`bus_address` is its address. Close the Elliptec software, which holds the port."
    )

    _pulses = 0  # per turn
    _homed = False
    _owes_reply = False
    _target_deg: float | None = None

    def identify(self) -> Task[str]:
        yield from ()
        self._owes_reply = False
        self.link.write(b"\r")  # discards half a request
        match = self._exchange("in", _IDENTITY)
        self._pulses = int(match["pulses"], 16)
        return f"ELL14 serial {match['serial']} ({match['year']}), firmware {match['firmware']}"

    def prepare(self) -> Task[None]:
        # Once only, so that reconnecting in the middle of a scan leaves the optic where it is.
        if not self._homed:
            yield from self._move("ho0")
            self._homed = True

    def angle_deg(self) -> Task[float]:
        """Of the angles a whole turn apart, the one nearest to the last target."""
        yield from ()
        return self._lab_deg(self._exchange("gp", _POSITION), self._target_deg or 0.0)

    def turn(self, angle_deg: float) -> Task[float]:
        if not math.isfinite(angle_deg):
            raise RefusedError(f"{self.name}: cannot turn to {angle_deg}")
        options = self.options
        if angle_deg == self._target_deg:
            found_deg = yield from self.angle_deg()
            if abs(found_deg - angle_deg) <= options.tolerance_deg:
                return found_deg
        self._target_deg = angle_deg
        count = round((options.zero_deg + options.sense * angle_deg) / 360 * self._pulses)
        reply = yield from self._move(f"ma{count % self._pulses:08X}")
        found_deg = self._lab_deg(reply, angle_deg)
        if abs(found_deg - angle_deg) > options.tolerance_deg:
            raise FaultError(
                f"{self.name}: stopped at {found_deg:.3f}°, not at {angle_deg:g}°. {_ADVICE}"
            )
        return found_deg

    def _lab_deg(self, position: re.Match[str], near_deg: float) -> float:
        count = int.from_bytes(bytes.fromhex(position["count"]), signed=True)
        angle_deg = self.options.sense * (360 * count / self._pulses - self.options.zero_deg)
        return near_deg + math.remainder(angle_deg - near_deg, 360)

    def _move(self, command: str) -> Task[re.Match[str]]:
        self._request(command)
        self._owes_reply = True
        yield _SHORTEST_MOVE_S
        return self._unless_failed(self._end_of_move(command))

    def _exchange(self, command: str, pattern: str) -> re.Match[str]:
        with self.link.lock:
            self._request(command)
            return self._unless_failed(self._reply(pattern, command))

    def _request(self, command: str) -> None:
        if self._owes_reply:  # to a move whose task was closed
            self._end_of_move("a move")
        self.send(self.options.bus_address + command)

    def _end_of_move(self, asked: str) -> re.Match[str]:
        self._owes_reply = False
        deadline_s = self.clock.now_s() + _LONGEST_MOVE_S
        while True:
            match = self._reply(_POSITION, asked, self.entry.timeout_s + _LONGEST_MOVE_S)
            if match["status"] != _BUSY or self.clock.now_s() > deadline_s:
                return match

    def _reply(self, pattern: str, asked: str, timeout_s: float | None = None) -> re.Match[str]:
        either = rf"{self.options.bus_address}(?:{pattern}|GS(?P<status>(?!00){_HEX}{{2}}))"
        return self.receive(either, asked, timeout_s)

    def _unless_failed(self, match: re.Match[str]) -> re.Match[str]:
        if (status := match["status"]) == _BUSY:
            self.link.fail("is still busy")  # its position will follow, unasked
        if status:
            meaning = _STATUS.get(status, "unknown")
            raise FaultError(f"{self.name}: reports status {status} ({meaning}). {_ADVICE}")
        return match
