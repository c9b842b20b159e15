"""The simulators of a bench's instruments, and the in-process links to them."""

import threading

from gonio.config.instrument_models import MODELS
from gonio.simulators.hardware import Hardware
from gonio.simulators.wire import Simulator

# The class of each built-in model, in the module of the model's name.
SIMULATORS = {name: f"{model.driver_class}Simulator" for name, model in MODELS.items()}


class Hub:
    """Makes the simulator of each instrument, or only of those in `names`.

    `lines` holds a link for each channel, which is an instrument's name plus one of its simulator's
    `CHANNELS`. Hold `lock` to touch the hardware from another thread.
    """

    def __init__(self, hardware: Hardware, names: list[str] | None = None) -> None:
        self.hardware = hardware
        self.lock = threading.RLock()  # a stop arrives from another thread
        self.simulators: dict[str, Simulator] = {}
        for name in hardware.bench.instruments if names is None else names:
            simulator = hardware.bench.load_class(name, "simulator", "gonio.simulators", SIMULATORS)
            if not issubclass(simulator, Simulator):
                cause = f"{simulator.__name__} is no subclass of gonio.extending.Simulator"
                raise hardware.bench.files.refuse(("instruments", name, "simulator"), cause)
            self.simulators[name] = simulator(name, hardware)
        self.lines = {
            name + suffix: ChannelLink(self, simulator, suffix)
            for name, simulator in self.simulators.items()
            for suffix in simulator.CHANNELS
        }

    def wiring(self, channel: str, address: str | None, serial: object) -> "ChannelLink":
        """Return a channel's link, in place of the transport to a real address."""
        return self.lines[channel]


class ChannelLink:
    """A driver's transport to one channel of a simulator. Waiting for a reply moves the clock."""

    def __init__(self, hub: Hub, simulator: Simulator, suffix: str) -> None:
        self.simulator, self.port = simulator, simulator.ports[suffix]
        self._suffix, self._lock, self._hardware = suffix, hub.lock, hub.hardware
        self._pieces: list[bytes] = []

    def open(self) -> None:
        """Connect, and discard what was received but not read."""
        with self._lock:
            self._pieces = []
            self.simulator.connection(self._suffix, True)

    def close(self) -> None:
        """Disconnect, if the instrument has not done so already."""
        with self._lock:
            if self.port.connected:
                self.simulator.connection(self._suffix, False)

    def send(self, data: bytes) -> None:
        """Hand bytes to the simulator. Raises ConnectionError if the link is down."""
        with self._lock:
            self._require_connection()
            self.simulator.receive(data, self._suffix)

    def receive(self, timeout_s: float, last_byte: bytes | None) -> bytes:
        """Return the next piece of output, or nothing at the timeout.

        Where the caller does not wait, or expects no terminating byte, it gets all that is due.
        """
        if not self._pieces:
            self._pieces = self.wait(timeout_s)
        if timeout_s == 0 or last_byte is None:
            data, self._pieces = b"".join(self._pieces), []
            return data
        return self._pieces.pop(0) if self._pieces else b""

    def wait(self, timeout_s: float) -> list[bytes]:
        """Advance the clock to the next output and return its pieces; none at the timeout."""
        clock = self._hardware.clock
        until_s = clock.now_s() + timeout_s
        while True:
            with self._lock:
                self._require_connection()
                self.simulator.stream(self._suffix, until_s)
                due_s = self.port.next_due_s()
            clock.sleep(min(due_s, until_s) - clock.now_s())
            with self._lock:
                pieces = [piece for piece in self.port.pop_due() if piece]
            if pieces or due_s >= until_s:
                return pieces

    def _require_connection(self) -> None:
        if self.port.connected and self._hardware.fault("drop", self.simulator.name):
            self.simulator.connection(self._suffix, False)
            self.port.dropped = True
        if not self.port.connected:
            raise ConnectionError("closed by the instrument")
