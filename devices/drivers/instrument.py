"""The base of every driver."""

import re
from typing import Any, ClassVar

from gonio.config.bench import Bench
from gonio.config.fields import Section
from gonio.devices.links.link import Link, SerialSettings
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task, done

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class Instrument:
    """An instrument of the bench file. Creating it checks its options and opens nothing."""

    Options: ClassVar[type[Section]] = Section
    SERIAL: ClassVar[SerialSettings] = SerialSettings()
    WRITE_END: ClassVar[bytes] = b"\r"
    READ_END: ClassVar[bytes] = b"\r"
    # For `gonio init` and `gonio doctor`.
    EXAMPLE_ADDRESS: ClassVar[str] = "COM3"
    IF_SILENT: ClassVar[str] = ""

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        self.name = name
        self.bench = bench
        self.clock = scheduler.clock
        self.entry = bench.instruments[name]
        self.options: Any = bench.files.validate(
            self.Options, self.entry.options, "instruments", name, "options"
        )
        self.identity = ""
        serial = self.SERIAL._replace(baud=self.entry.baud or self.SERIAL.baud)
        self.link = scheduler.link(name, self.entry.address, serial)
        self.links: list[Link] = [self.link]

    def identify(self) -> Task[str]:
        """Ask what is on the link, and fail if it is not this model. Moves nothing."""
        return done("not identified: this driver does not ask")

    def inspect(self) -> Task[list[str]]:
        """What is amiss with its present state, in words. Changes nothing."""
        return done([])

    def prepare(self) -> Task[None]:
        """Apply the settings that a measurement needs, and confirm them. Repeatable."""
        return done(None)

    def verify(self) -> Task[None]:
        """Called around each block of readings; raises a fault if they cannot be trusted."""
        return done(None)

    def doubts(self) -> Task[list[str]]:
        """What the operator must see to before a run that it has served goes on.

        Asked before `prepare`, which would wipe out the signs of a power cut.
        """
        return done([])

    def signal_values(self) -> Task[dict[str, float]]:
        """Ask the instrument for its present state, for the signals of its ophyd device.

        Returns:
            Values by the name of the device's component, in that component's unit: for
            example `range` of a meter, `frequency` of a chopper, or `wavelength`, `grating`,
            `filter` and `shutter` (1 if open) of a monochromator. A component that is left out
            keeps its last confirmed value, with the time at which it was confirmed.
        """
        return done({})

    def halt(self) -> None:
        """Stop all motion now, from any thread, without waiting for a reply."""

    def connect(self) -> Task[None]:
        for link in self.links:
            link.open()
        self.identity = yield from self.identify()

    def resynchronize(self) -> Task[None]:
        """A serial line keeps a late reply across reopening, so let it arrive and drop it."""
        self.link.open()
        yield self.entry.timeout_s
        self.link.read_available()
        yield from self.connect()

    def reconnect(self) -> Task[None]:
        yield from self.resynchronize()
        yield from self.prepare()

    def disconnect(self) -> None:
        for link in self.links:
            link.close()

    def send(self, command: str) -> None:
        self.link.write(command.encode("ascii") + self.WRITE_END)

    def receive(self, pattern: str, asked: str, timeout_s: float | None = None) -> re.Match[str]:
        """The next reply, which must match the pattern as a whole."""
        reply = self.link.read_until(self.READ_END, timeout_s or self.entry.timeout_s)
        match = re.fullmatch(pattern, reply.decode("latin-1").strip(" \r\n"), re.ASCII)
        if match is None:
            self.link.fail(f"answered {asked!r} with {reply[:60]!r}")
        return match

    def ask(self, command: str, pattern: str, timeout_s: float | None = None) -> re.Match[str]:
        with self.link.lock:
            self.send(command)
            return self.receive(pattern, command, timeout_s)

    def ask_number(self, command: str) -> float:
        return float(self.ask(command, NUMBER)[0])
