"""The base of every instrument's simulator: bytes in, and bytes out at the right time."""

import contextlib
import math
import re
from collections import deque
from collections.abc import Callable
from typing import ClassVar

from gonio.simulators.hardware import Hardware

_LATE_TIMEOUTS = 1.5  # the delay of a late reply, over the instrument's timeout
_LINE_END = re.compile(rb"[\r\n]")


class Port:
    """The replies that wait to go out on one connection. Faults of the link are applied here.

    Attributes:
        connected: Whether a client is connected.
        dropped: Whether a `drop` fault ended the last connection.
    """

    def __init__(self, instrument: str, hardware: Hardware) -> None:
        self.connected = False
        self.dropped = False
        self._instrument, self._hardware = instrument, hardware
        self._queue: deque[tuple[float, bytes | Callable[[], bytes]]] = deque()

    def put(self, at_s: float, data: bytes | Callable[[], bytes]) -> None:
        """Queue a reply behind those that are waiting.

        Args:
            at_s: When it goes out, in seconds on the bench's clock.
            data: The bytes, or a function that is asked for them once they are due.
        """
        hardware = self._hardware
        if hardware.faults:
            if hardware.fault("timeout", self._instrument):
                return
            if hardware.fault("late", self._instrument):
                at_s += _LATE_TIMEOUTS * hardware.bench.instruments[self._instrument].timeout_s
        self._queue.append((max(at_s, self._queue[-1][0]) if self._queue else at_s, data))

    def next_due_s(self) -> float:
        """Return when the next reply goes out, in seconds; infinite if none is waiting."""
        return self._queue[0][0] if self._queue else math.inf

    def pop_due(self) -> list[bytes]:
        """Remove the replies that are due, and return them in the pieces in which they go out."""
        hardware, pieces = self._hardware, []
        # The clock adds durations, so it can stop a rounding error short of a reply's time.
        while self._queue and self._queue[0][0] <= hardware.clock.now_s() + 1e-9:
            data = self._queue.popleft()[1]
            data = data if isinstance(data, bytes) else data()
            if hardware.faults and data:
                middle = (len(data) - 1) // 2
                if hardware.fault("garbled", self._instrument):
                    data = data[:middle] + b"\xfe\xff" + data[middle + 1 :]
                if hardware.fault("split", self._instrument):
                    pieces.append(data[:middle])
                    data = data[middle:]
            pieces.append(data)
        return pieces

    def clear(self) -> None:
        """Discard the replies that are waiting."""
        self._queue.clear()


class Simulator:
    """The base class of an instrument's simulator.

    For an instrument that speaks in lines of text, override `handle` and call `reply`. For any
    other protocol, override `receive` and put the replies on `ports`.

    Args:
        name: The instrument's name in the bench file.
        hardware: The bench's physical state.

    Attributes:
        name: The instrument's name in the bench file.
        hardware: The bench's physical state, which the simulator reads and sets.
        clock: The bench's virtual clock; `clock.now_s()` gives the time in seconds.
        options: The `options` of the instrument's entry in the bench file, unchecked.
        ports: The outgoing replies of each channel.
        CHANNELS: A suffix to the instrument's name for each of its connections. The main one is "".
        REPLY_END: What `reply` appends to its text.
        LATENCY_S: How long a reply takes, in seconds.
        SERVED_AS: The kind of address that `gonio simulate` gives the driver: "visa", "serial" or
            "tcp".
    """

    CHANNELS: ClassVar[tuple[str, ...]] = ("",)
    REPLY_END: ClassVar[str] = "\r"
    LATENCY_S: ClassVar[float] = 0.005
    SERVED_AS: ClassVar[str] = "serial"

    def __init__(self, name: str, hardware: Hardware) -> None:
        self.name, self.hardware, self.clock = name, hardware, hardware.clock
        self.options = hardware.bench.instruments[name].options
        self.ports = {channel: Port(name, hardware) for channel in self.CHANNELS}
        self._pending = b""

    def number_option(self, key: str, default: float) -> float:
        """Return a numeric option, which the driver may not have checked yet.

        Args:
            key: The option's name.
            default: Its value if the bench file gives none.

        Returns:
            The value, in the option's own unit.

        Raises:
            RefusedError: It is not a finite number.
        """
        with contextlib.suppress(TypeError, ValueError):
            if math.isfinite(value := float(self.options.get(key, default))):
                return value
        place = ("instruments", self.name, "options", key)
        raise self.hardware.bench.files.refuse(place, "must be a number")

    def receive(self, data: bytes, channel: str) -> None:
        """Take bytes from the driver, and pass each line that ends in CR or LF to `handle`.

        Args:
            data: The bytes, which may hold part of a line or several.
            channel: The one of `CHANNELS` on which they came.
        """
        *lines, self._pending = _LINE_END.split(self._pending + data)
        for line in lines:
            if line:
                self.handle(line.decode("latin-1"))

    def handle(self, line: str) -> None:
        """Act on one line, and call `reply` if the instrument answers it.

        Args:
            line: The text, without its terminator. It is never empty.
        """

    def reply(self, text: str, at_s: float = 0.0) -> None:
        """Send a line on the main channel, after `LATENCY_S`.

        Args:
            text: The line, without `REPLY_END`.
            at_s: When the instrument has the answer, in seconds on the bench's clock, if that is
                later than now.
        """
        due_s = max(at_s, self.clock.now_s()) + self.LATENCY_S
        self.ports[""].put(due_s, (text + self.REPLY_END).encode("latin-1"))

    def stream(self, channel: str, until_s: float) -> None:
        """Queue what an instrument sends unasked. This is called whenever the driver listens.

        Queue the latest frames that are due, or else the next one if it comes by `until_s`.

        Args:
            channel: The one of `CHANNELS` on which the driver listens.
            until_s: When the driver stops waiting, in seconds on the bench's clock.
        """

    def connection(self, channel: str, connected: bool) -> None:
        """Take note that a connection was opened or closed. An override must call this one.

        Args:
            channel: The one of `CHANNELS` that is concerned.
            connected: Whether it is now open.
        """
        port = self.ports[channel]
        port.connected, port.dropped, self._pending = connected, False, b""
        # Behind a serial port, the instrument does not notice that the host has reopened it.
        if self.SERVED_AS == "tcp":
            port.clear()

    def served_options(self, ports: dict[str, int]) -> dict[str, object]:
        """Return the options that the driver needs under `gonio simulate`.

        Args:
            ports: The TCP port on loopback of each of `CHANNELS`.

        Returns:
            Options to add to the instrument's entry, such as the address of a second channel.
        """
        return {}
