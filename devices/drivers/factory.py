"""Making the drivers that a bench file names, and refusing classes that cannot serve."""

import inspect
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any, TypeAlias, get_origin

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
from gonio.errors import GonioError, RefusedError

# A use of an instrument: its adapter or, if it needs a real driver, its description in the refusal.
_Use: TypeAlias = type[OphydAdapter] | str
_USE_BY_NAME: dict[str, _Use] = {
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
    """Make the driver of one instrument: a built-in one, a lab's own, or an ophyd adapter."""
    driver = driver_class(bench, name)
    if not issubclass(driver, Instrument):
        return new_adapter(name, bench, scheduler, driver)
    if ":" in bench.instruments[name].driver:  # a lab's own, named as "module:Class"
        cause = _first_mistake(driver)
        if cause:
            raise bench.files.refuse(("instruments", name, "driver"), f"{cause}. See {GUIDE}")
    return driver(name, bench, scheduler)


def _first_mistake(driver: type[Instrument]) -> str | None:
    """Describe a mistake in a driver class that would otherwise show only in mid-run."""
    if inspect.isgeneratorfunction(driver.halt):
        return "halt() must not yield, or it would never be run"
    if issubclass(driver, Arm | Controller) and driver.halt is Instrument.halt:
        return f"{driver.__name__} moves things, so it must define halt()"
    for key in _task_method_names(driver):
        method = getattr(driver, key)
        if not (_is_ours(method) or _is_generator_function(method)):
            return f"{key}() must be a generator; if it never waits, add `yield from ()`"
    return None


def _task_method_names(driver: type[Instrument]) -> Iterator[str]:
    """Yield the methods that gonio's own base classes of a driver declare to return a Task."""
    for base in filter(_is_ours, driver.__mro__):
        for key, declared in vars(base).items():
            if get_origin(getattr(declared, "__annotations__", {}).get("return")) is Generator:
                yield key


def _is_generator_function(method: Callable[..., Any]) -> bool:
    """Return whether a method is a generator function, with or without its decorators."""
    unwrapped = inspect.unwrap(method)
    return inspect.isgeneratorfunction(method) or inspect.isgeneratorfunction(unwrapped)


def _is_ours(definition: object) -> bool:
    return definition.__module__.startswith("gonio.")


def adapter_class_for(bench: Bench, name: str) -> type[OphydAdapter]:
    """Return the adapter for the use that the bench makes of an instrument, or refuse that use."""
    uses = _uses_of(bench, name)
    if not uses:
        raise _unsuitable(bench, name, "nothing that the bench uses")
    if len(uses) > 1:
        raise _unsuitable(bench, name, "two kinds at once")
    (use,) = uses
    if isinstance(use, str):
        raise _unsuitable(bench, name, use)
    return use


def _uses_of(bench: Bench, name: str) -> set[_Use]:
    """Return each use that the bench file makes of an instrument."""
    uses: set[_Use] = set()
    if name in _USE_BY_NAME:
        uses.add(_USE_BY_NAME[name])
    if any(axis.controller == name for axis in bench.axes.values()):
        uses.add(OphydController)
    for detector in bench.detectors.values():
        if name in (detector.meter, detector.monitor):
            uses.add(OphydMeter)
        if name == detector.preamp:
            uses.add("a preamplifier, whose gains enter the result")
    for source in bench.sources.values():
        if source.lamp and source.lamp.supply == name:
            uses.add("a lamp's supply, whose protections and ramps must be watched")
    return uses


def _unsuitable(bench: Bench, name: str, use: str) -> RefusedError:
    cause = f"a plain ophyd device cannot serve as {use}. Write a driver, as in {GUIDE}"
    return bench.files.refuse(("instruments", name, "driver"), cause)


def new_adapter(name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> OphydAdapter:
    """Make the driver for an instrument whose `driver` in the bench file is a plain ophyd class."""
    place, driver = ("instruments", name, "driver"), bench.instruments[name].driver
    if not issubclass(device_class, OphydObject):
        cause = f"{driver!r} is neither a driver nor an ophyd device. See {GUIDE}"
        raise bench.files.refuse(place, cause)
    adapter = adapter_class_for(bench, name)
    if not isinstance(scheduler.clock, WallClock):
        raise bench.files.refuse(
            place,
            f"{driver!r} is a plain ophyd device, and would reach the real hardware from a "
            f"simulated bench. Name a built-in model as its `simulator`; see {GUIDE}",
        )
    return adapter(name, bench, scheduler, device_class)
