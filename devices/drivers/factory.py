"""Making the drivers that a bench file names, and refusing classes that cannot serve."""

import inspect
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any, get_origin

from ophyd.ophydobj import OphydObject

from gonio.clock import WallClock
from gonio.config.bench import GUIDE, Bench
from gonio.devices.drivers.adapters import (
    OphydController,
    OphydMeter,
    OphydMonochromator,
    OphydRotator,
    OphydThermometer,
)
from gonio.devices.drivers.catalog import driver_class
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.drivers.kinds import Arm, Controller
from gonio.devices.drivers.ophyd_adapter import OphydAdapter
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task
from gonio.errors import GonioError

_BY_NAME: dict[str, type[OphydAdapter] | str] = {
    "polarizer": OphydRotator,
    "retarder": OphydRotator,
    "monochromator": OphydMonochromator,
    "thermometer": OphydThermometer,
    "arm": "an arm, whose path between two poses must be the one that was checked",
    "chopper": "a chopper, whose frequency must be watched",
}


class Drivers(dict[str, Instrument]):
    """The drivers of a bench by the instrument's name. Making them opens nothing."""

    def __init__(self, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__()
        self.bench = bench if isinstance(scheduler.clock, WallClock) else bench.with_stand_ins()
        self.scheduler = scheduler
        self.prepared: set[str] = set()  # those whose settings have been applied
        for name in self.bench.instruments:
            self[name] = new_driver(name, self.bench, scheduler)

    @property
    def all_prepared(self) -> bool:
        """Whether every instrument has been connected and given its settings."""
        return len(self.prepared) == len(self)

    def of_kind(self, name: str, kind: type) -> Any:
        """Return the driver of that name. Refuses the bench file if it is of another kind."""
        if not isinstance(self[name], kind):
            cause = f"{self.bench.instruments[name].driver!r} cannot serve as a {kind.__name__}"
            raise self.bench.files.refuse(("instruments", name, "driver"), cause)
        return self[name]

    def connect(self) -> Task[None]:
        """Open and identify each instrument that is not connected yet. Changes no setting."""
        for driver in self.values():
            if not driver.identity:
                yield from driver.connect()

    def prepare(self) -> Task[None]:
        """Apply the settings of each instrument that has not had them yet."""
        for name, driver in self.items():
            if name not in self.prepared:
                yield from driver.prepare()
                self.prepared.add(name)

    def verify(self) -> Task[None]:
        """Raise a fault if any instrument is in a state in which readings cannot be trusted."""
        for driver in self.values():
            yield from driver.verify()

    def disconnect(self) -> None:
        """Close every link, whichever fails."""
        for driver in self.values():
            with suppress(GonioError, OSError):
                driver.disconnect()


def new_driver(name: str, bench: Bench, scheduler: Scheduler) -> Instrument:
    driver = driver_class(bench, name)
    if not issubclass(driver, Instrument):
        return adapted(name, bench, scheduler, driver)
    if ":" in bench.instruments[name].driver:
        for cause in _mistakes(driver):
            raise bench.files.refuse(("instruments", name, "driver"), f"{cause}. See {GUIDE}")
    return driver(name, bench, scheduler)


def _mistakes(driver: type[Instrument]) -> Iterator[str]:
    """Those that would show only in the middle of a run, or when it has to stop."""
    if inspect.isgeneratorfunction(driver.halt):
        yield "halt() must not yield, or it would never be run"
    if issubclass(driver, Arm | Controller) and driver.halt is Instrument.halt:
        yield f"{driver.__name__} moves things, so it must define halt()"
    for base in driver.__mro__:
        for key, declared in vars(base).items() if _is_ours(base) else ():
            if get_origin(getattr(declared, "__annotations__", {}).get("return")) is Generator:
                method = inspect.unwrap(getattr(driver, key))
                if not (_is_ours(method) or inspect.isgeneratorfunction(method)):
                    yield f"{key}() must be a generator; if it never waits, add `yield from ()`"


def _is_ours(definition: object) -> bool:
    return definition.__module__.startswith("gonio.")


def adapter_for(bench: Bench, name: str) -> type[OphydAdapter]:
    uses = [_BY_NAME[name]] if name in _BY_NAME else []
    uses += [OphydController for axis in bench.axes.values() if axis.controller == name]
    for detector in bench.detectors.values():
        uses += [OphydMeter] * (name in (detector.meter, detector.monitor))
        uses += ["a preamplifier, whose gains enter the result"] * (name == detector.preamp)
    for source in bench.sources.values():
        if source.lamp and source.lamp.supply == name:
            uses.append("a lamp's supply, whose protections and ramps must be watched")
    if len(set(uses)) != 1:
        use: type[OphydAdapter] | str = (
            "two kinds at once" if uses else "nothing that the bench uses"
        )
    else:
        use = uses[0]
    if isinstance(use, str):
        cause = f"a plain ophyd device cannot serve as {use}. Write a driver, as in {GUIDE}"
        raise bench.files.refuse(("instruments", name, "driver"), cause)
    return use


def adapted(name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> OphydAdapter:
    place, driver = ("instruments", name, "driver"), bench.instruments[name].driver
    if not issubclass(device_class, OphydObject):
        cause = f"{driver!r} is neither a driver nor an ophyd device. See {GUIDE}"
        raise bench.files.refuse(place, cause)
    adapter = adapter_for(bench, name)
    if not isinstance(scheduler.clock, WallClock):
        raise bench.files.refuse(
            place,
            f"{driver!r} is a plain ophyd device, and would reach the real hardware from a "
            f"simulated bench. Name a built-in model as its `simulator`; see {GUIDE}",
        )
    return adapter(name, bench, scheduler, device_class)
