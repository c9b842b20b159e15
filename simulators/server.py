"""Serves simulated instruments and their clock on loopback, with a TCP port for each channel.

While a client is connected to the clock, time moves only at its request, so the numbers are those
of a run in process. Other programs' clients do not know that clock: for them, time follows the
wall.

A request to the clock is a line of JSON. Its `sent` announces the bytes that the client has sent on
each channel since the last request, so that the simulators get them in order. It may also wait for
output (`channel`), report a connection (`opened`, `closed`), ask the operator (`operate`) or wait
(`sleep_s`). Each reply gives the time, as `now_s`.
"""

import contextlib
import json
import math
import selectors
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from gonio.errors import RefusedError
from gonio.simulators.hub import Hub

HOST = "127.0.0.1"
_CLOCK = ":clock"
_TICK_S = 0.005
_TIMEOUT_S = 5.0
_MAX_REQUEST_BYTES = 100_000
_ADDRESSES = {
    "visa": "TCPIP::{host}::{port}::SOCKET",
    "serial": "socket://{host}:{port}",
    "tcp": "tcp://{host}:{port}",
}


@dataclass
class _Client:
    """The connection on one channel."""

    socket: socket.socket
    clocked: bool = False  # its bytes are held back until a request to the clock announces them
    written: int = 0  # the number of bytes sent to it
    last_byte: int = 0  # of those
    pending: bytes = b""  # received from it, and not yet handled


class Server:
    """Serves a hub's instruments from a thread, while it is entered as a context manager.

    `operate` carries out what a run asks of the operator. `ports` has each channel's TCP port.
    """

    def __init__(self, hub: Hub, operate: Callable[[dict[str, Any]], None] | None = None) -> None:
        self._hub, self._operate, self._clock = hub, operate, hub.hardware.clock
        self._selector = selectors.DefaultSelector()
        self._clients: dict[str, _Client] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._listeners: dict[str, socket.socket] = {}
        self.ports: dict[str, int] = {}
        for channel in (*hub.lines, _CLOCK):
            listener = self._listeners[channel] = socket.create_server((HOST, 0))
            self.ports[channel] = listener.getsockname()[1]
            self._selector.register(listener, selectors.EVENT_READ, (channel, listener))

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()

    def served_bench(self, content: dict[str, Any]) -> dict[str, Any]:
        """Return a bench file's content, pointed at this server and marked as simulated."""
        instruments, bench = {}, self._hub.hardware.bench
        for name, simulator in self._hub.simulators.items():
            entry = dict(content["instruments"][name])
            if entry["driver"] != (driver := bench.instruments[name].driver):
                entry = {"driver": driver}  # a stand-in
            elif ":" in driver:  # the served file may be written anywhere
                content = content | {"code_folder": str(bench.files.locate(bench.code_folder))}
            form = _ADDRESSES[simulator.SERVED_AS]
            entry["address"] = form.format(host=HOST, port=self.ports[name])
            ports = {suffix: self.ports[name + suffix] for suffix in simulator.CHANNELS}
            if options := simulator.served_options(ports):
                entry["options"] = {**entry.get("options", {}), **options}
            instruments[name] = entry
        clock = f"tcp://{HOST}:{self.ports[_CLOCK]}"
        return {**content, "simulated": True, "clock": clock, "instruments": instruments}

    def _serve(self) -> None:
        try:
            last_s = time.monotonic()
            while not self._stopping.is_set():
                self._poll_sockets(_TICK_S)
                wall_s = time.monotonic()
                self._advance(wall_s - last_s)
                last_s = wall_s
        finally:  # also after an error in a simulator, so that no client is left waiting
            for key in list(self._selector.get_map().values()):
                key.data[1].close()
            self._selector.close()

    def _advance(self, elapsed_s: float) -> None:
        """Answer the clock's client or, without one, let time pass as on the wall."""
        if _CLOCK in self._clients:
            while (clock := self._clients.get(_CLOCK)) and b"\n" in clock.pending:
                line, _, clock.pending = clock.pending.partition(b"\n")
                self._answer(clock, line)
        elif self._clients:
            self._clock.sleep(elapsed_s)
            for channel in list(self._clients):
                self._deliver(channel, 0.0)

    def _poll_sockets(self, timeout_s: float) -> None:
        events = [key.data for key, _ in self._selector.select(timeout_s)]
        # Clients come before listeners, so that a closed connection is gone before a new one.
        for channel, ready in sorted(events, key=self._is_listener):
            client = self._clients.get(channel)
            if client and ready is client.socket:
                self._read(channel, client)
            elif ready is self._listeners[channel]:
                self._accept(channel, ready)

    def _is_listener(self, event: tuple[str, socket.socket]) -> bool:
        channel, ready = event
        return ready is self._listeners[channel]

    def _accept(self, channel: str, listener: socket.socket) -> None:
        connection, _ = listener.accept()
        if channel == _CLOCK and _CLOCK in self._clients:
            connection.close()  # a second program must not end the run of the first
            return
        # Like a serial port, a channel serves one client: the newer.
        self._disconnect(channel)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(_TIMEOUT_S)
        self._clients[channel] = _Client(connection)
        self._selector.register(connection, selectors.EVENT_READ, (channel, connection))
        if channel != _CLOCK:
            self._hub.lines[channel].open()

    def _read(self, channel: str, client: _Client) -> None:
        try:
            data = client.socket.recv(65536)
        except OSError:
            data = b""
        client.pending += data
        if not data or len(client.pending) > _MAX_REQUEST_BYTES:
            self._disconnect(channel)
        elif channel != _CLOCK and not (client.clocked and _CLOCK in self._clients):
            self._feed(channel, len(client.pending))

    def _feed(self, channel: str, size: int) -> None:
        """Pass that many of a client's pending bytes to its simulator."""
        client = self._clients[channel]
        data, client.pending = client.pending[:size], client.pending[size:]
        try:
            self._hub.lines[channel].send(data)
        except OSError:
            self._disconnect(channel)

    def _disconnect(self, channel: str) -> None:
        if client := self._clients.pop(channel, None):
            self._selector.unregister(client.socket)
            client.socket.close()
            if channel != _CLOCK:
                line = self._hub.lines[channel]
                if client.pending:  # such as the stop that a program sent as it ended
                    with contextlib.suppress(OSError):
                        line.send(client.pending)
                line.close()

    def _deliver(self, channel: str, timeout_s: float) -> None:
        """Wait on the bench's clock for a simulator's next output, and send it to the client."""
        client = self._clients[channel]
        try:
            for piece in self._hub.lines[channel].wait(timeout_s):
                client.socket.sendall(piece)
                client.written += len(piece)
                client.last_byte = piece[-1]
        except OSError:
            self._disconnect(channel)

    def _answer(self, clock: _Client, line: bytes) -> None:
        """Carry out one request to the clock. A malformed one ends the connection."""
        try:
            request = json.loads(line)
            for channel, size in request["sent"]:
                self._feed_announced(channel, size)
            try:
                reply = self._execute(request)
            except RefusedError as refusal:
                reply = {"refused": str(refusal)}
            reply["now_s"] = self._clock.now_s()
            clock.socket.sendall(json.dumps(reply).encode() + b"\n")
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            self._disconnect(_CLOCK)

    def _wait_until(self, arrived: Callable[[], bool]) -> None:
        """Poll for something that was sent earlier on another connection, but may arrive later."""
        deadline_s = time.monotonic() + _TIMEOUT_S
        while not arrived():
            if time.monotonic() > deadline_s:
                raise TimeoutError
            self._poll_sockets(_TICK_S)

    def _feed_announced(self, channel: str, size: int) -> None:
        """Pass announced bytes to a simulator, once they have all arrived."""
        clients = self._clients
        client = clients.get(channel)
        if client and client.clocked:
            self._wait_until(
                lambda: clients.get(channel) is not client or len(client.pending) >= size
            )
            if clients.get(channel) is client:
                self._feed(channel, size)

    def _execute(self, request: dict[str, Any]) -> dict[str, Any]:
        clients = self._clients
        if "channel" in request:
            return self._receive(request["channel"], request["received"], request["timeout_s"])
        if "opened" in request:
            channel = request["opened"]
            self._wait_until(lambda: channel in clients and not clients[channel].clocked)
            clients[channel].clocked = True
        if "closed" in request:
            self._disconnect(request["closed"])
        if "operate" in request and self._operate:
            self._operate(request["operate"])
        self._clock.sleep(_finite(request.get("sleep_s", 0.0)))
        return {}

    def _receive(self, channel: str, received: int, timeout_s: float) -> dict[str, Any]:
        """Send more output if the client has read all so far, and say how much there now is."""
        client = self._clients.get(channel)
        if client and client.clocked and client.written == received:
            self._deliver(channel, _finite(timeout_s))
        if not (client and client.clocked and channel in self._clients):
            return {"dropped": True}
        return {"dropped": False, "written": client.written, "last_byte": client.last_byte}


def _finite(duration_s: float) -> float:
    if not math.isfinite(duration_s):
        raise RefusedError(f"the simulator's clock cannot wait for {duration_s} s")
    return duration_s
