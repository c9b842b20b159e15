"""The client side of `gonio simulate`, which serves a simulated bench from another process.

Drivers reach the served instruments over real transports, but time is simulated and belongs to the
server. So sleeping and waiting for a reply are requests to the server, sent as lines of JSON over a
connection of their own. Bytes on different connections can overtake each other. Each request
therefore lists the writes since the last one, and the server acts on those, in order, before it
advances its clock.
"""

import contextlib
import json
import socket
import threading
from collections import deque
from typing import Any

from gonio.devices.faults import FaultError
from gonio.devices.links.link import SerialSettings, Transport
from gonio.devices.links.transports import disable_nagle, host_and_port, transport_for
from gonio.errors import RefusedError

_WALL_TIMEOUT_S = 30.0


class ServedClock:
    """The clock of the simulator served at `address`, which reads `tcp://host:port`."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._lock = threading.Lock()
        self._now_s = 0.0
        # The channel and size of each write since the last request. A deque, because a stop
        # command can add to it from any thread.
        self.sent: deque[tuple[str, int]] = deque()
        try:
            self._socket = socket.create_connection(host_and_port(address), _WALL_TIMEOUT_S)
        except OSError as error:
            raise self._no_answer_error(error) from None
        disable_nagle(self._socket)
        self._replies = self._socket.makefile("rb")
        self.sleep(0.0)  # fetches the server's time

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        self.request(sleep_s=duration_s)

    def request(self, **request: Any) -> dict[str, Any]:
        """Send one request, take the time from the reply, and return the reply.

        Raises:
            FaultError: The server does not answer.
            RefusedError: The server refuses the request.
        """
        with self._lock:
            sent = [self.sent.popleft() for _ in range(len(self.sent))]
            try:
                self._socket.sendall(json.dumps({**request, "sent": sent}).encode() + b"\n")
                if not (line := self._replies.readline()):
                    raise ConnectionError("it closed the connection")
                reply: dict[str, Any] = json.loads(line)
                self._now_s = reply["now_s"]
            except (OSError, ValueError, KeyError, TypeError) as error:
                self.close()  # a late reply must not answer the next request
                raise self._no_answer_error(error) from None
        if "refused" in reply:
            raise RefusedError(reply["refused"])
        return reply

    def wiring(self, channel: str, address: str | None, serial: SerialSettings) -> Transport:
        """Return the transport to a served instrument, synchronized with this clock."""
        return _SynchronizedTransport(channel, transport_for(channel, address, serial), self)

    def close(self) -> None:
        """Disconnect from the server."""
        self._replies.close()
        self._socket.close()

    def _no_answer_error(self, error: Exception) -> FaultError:
        return FaultError(
            f"no simulator answers at {self._address} ({error}); `gonio simulate` "
            "must keep running, and serves one program at a time"
        )


class _SynchronizedTransport:
    """A real transport that reports to the server, so that its timeouts run in simulated time."""

    def __init__(self, channel: str, transport: Transport, clock: ServedClock) -> None:
        self._channel, self._transport, self._clock = channel, transport, clock
        self._received_bytes = 0
        self._is_open = False

    def open(self) -> None:
        self._transport.open()
        self._received_bytes, self._is_open = 0, True
        self._clock.request(opened=self._channel)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            with contextlib.suppress(FaultError):
                self._clock.request(closed=self._channel)
        self._transport.close()

    def send(self, data: bytes) -> None:
        self._transport.send(data)
        self._clock.sent.append((self._channel, len(data)))

    def receive(self, timeout_s: float, last_byte: bytes | None) -> bytes:
        """Let the server wait in simulated time, then fetch the bytes that it says it wrote."""
        reply = self._clock.request(
            channel=self._channel, received=self._received_bytes, timeout_s=timeout_s
        )
        if reply["dropped"]:
            raise ConnectionError("closed by the instrument")
        data = b""
        while self._received_bytes < reply["written"]:
            # Read up to the terminator only if the bytes written end in it, or the read would hang.
            terminator = last_byte if last_byte and last_byte[0] == reply["last_byte"] else None
            if not (more := self._transport.receive(_WALL_TIMEOUT_S, terminator)):
                break
            data += more
            self._received_bytes += len(more)
        return data
