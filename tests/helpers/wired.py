"""One driver against its simulator, in process or served, under a light that the test sets."""

import tomllib
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
import tomli_w

from gonio.clock import VirtualClock
from gonio.config.bench import Bench
from gonio.config.files import Files
from gonio.config.presets import preset_paths
from gonio.devices.drivers.catalog import driver_class
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.served import ServedClock
from gonio.devices.links.tasks import finish
from gonio.simulators.faults import Fault
from gonio.simulators.hardware import Hardware, MeterInput
from gonio.simulators.hub import Hub
from gonio.simulators.server import HOST, Server

ADDRESSES = {
    "visa-socket": f"TCPIP::{HOST}::{{}}::SOCKET",
    "visa-serial": f"ASRLsocket://{HOST}:{{}}::INSTR",
    "pyserial": f"socket://{HOST}:{{}}",
    "tcp": f"tcp://{HOST}:{{}}",
}


def preset_content(name):
    return tomllib.loads(preset_paths(name)[0].read_text(encoding="utf-8"))


def edited_bench(preset, changes=None):
    """A preset with some keys replaced, given as {"optics.bandwidth_nm": 5}; None deletes."""
    content = preset_content(preset)
    for path, value in (changes or {}).items():
        *parents, key = path.split(".")
        table = content
        for parent in parents:
            table = table.setdefault(parent, {})
        if value is None:
            del table[key]
        else:
            table[key] = value
    return Bench.from_files(Files("bench.toml", tomli_w.dumps(content)))


class SetLight:
    def __init__(self):
        self.level = MeterInput(light=0.0, dark=0.0, noise_per_root_hz=0.0)
        self.radiance = np.linspace(1e-3, 2e-3, 401)
        self.temperatures = {"A": 45.0, "B": 23.0}
        self.volts = 24.0

    def signal(self, meter, time_s):
        return self.level

    def range_factor(self, meter, full_scale):
        return 1.0

    def spectrum(self, meter, time_s):
        return self.radiance, np.zeros(401)

    def celsius(self, channel, time_s):
        return self.temperatures.get(channel)

    def lamp_volts(self, supply, time_s):
        return self.volts


@cache
def _unchanged_bench(preset):
    return edited_bench(preset)


def with_options(preset, name, ideal=True, **options):
    changes = {f"instruments.{name}.options.{key}": value for key, value in options.items()}
    return Wired(preset, name, changes, ideal)


class Tapped:
    """A transport that notes what is written to it."""

    def __init__(self, transport, sent):
        self.open, self.close, self.receive = transport.open, transport.close, transport.receive
        self._send, self._sent = transport.send, sent

    def send(self, data):
        self._send(data)
        self._sent.append(data)


class Wired:
    """`sent` lists the driver's writes."""

    def __init__(self, preset, name, changes=None, ideal=True):
        self.bench = edited_bench(preset, changes) if changes else _unchanged_bench(preset)
        self.name, self.sent = name, []
        self.clock = VirtualClock()
        self.hardware = Hardware(self.bench, self.clock, ideal=ideal)
        self.light = self.hardware.light = SetLight()
        self.hub = Hub(self.hardware, [name])
        self.simulator = self.hub.simulators[name]
        self._wire(self.hub.wiring)

    def _wire(self, wiring):
        scheduler = Scheduler(self.clock, lambda *where: Tapped(wiring(*where), self.sent))
        self.driver = driver_class(self.bench, self.name)(self.name, self.bench, scheduler)

    @contextmanager
    def served(self, link):
        """Put loopback sockets and the served clock between the two; `link` is in ADDRESSES."""
        with Server(self.hub) as server, ExitStack() as stack:
            self.clock = clock = ServedClock(ADDRESSES["tcp"].format(server.ports[":clock"]))
            stack.callback(clock.close)

            def wiring(channel, _, serial):
                return clock.wiring(channel, ADDRESSES[link].format(server.ports[channel]), serial)

            self._wire(wiring)
            stack.callback(self.driver.disconnect)
            yield self

    def run(self, task):
        return finish(self.clock, task)

    def timed(self, task):
        """The seconds that it takes."""
        start_s = self.clock.now_s()
        self.run(task)
        return self.clock.now_s() - start_s

    def place(self, mover):
        return self.hardware.movers[mover].at(self.clock.now_s())

    def ready(self):
        self.run(self.driver.connect())
        self.run(self.driver.prepare())
        return self

    def inject(self, kind, duration_s=float("inf"), target=None, after_s=0.0):
        self.hardware.faults.append(Fault(kind, target, self.clock.now_s() + after_s, duration_s))
