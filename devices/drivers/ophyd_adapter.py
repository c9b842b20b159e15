"""A lab's plain ophyd device, held to a driver's rules: deadlines, read-backs and clear faults."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from numbers import Real
from typing import Any

import numpy as np
from pydantic import Field

from gonio.config.bench import GUIDE, Bench
from gonio.config.fields import Section
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.drivers.motion import or_else
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task, done
from gonio.errors import RefusedError, suggest

_FIRST_POLL_S, _LONGEST_POLL_S = 0.001, 0.05
_SPELLINGS = {
    "degrees": ("deg", "degree", "degrees", "°"),
    "millimetres": ("mm",),
    "nanometres": ("nm",),
}
_ADVICE = "Check the device with its own tools; then resume the run"


class AdapterOptions(Section):
    arguments: dict[str, Any] = Field(default_factory=dict)  # for the constructor, besides `name`
    component: str = ""  # the part of the device that serves; all of it if empty


class _NoWire:
    """The device does its own I/O."""

    def open(self) -> None: ...

    def close(self) -> None: ...

    def send(self, data: bytes) -> None: ...

    def receive(self, timeout_s: float, last_byte: bytes | None) -> bytes:
        return b""


class OphydAdapter(Instrument):
    """The device is made on connecting, since its constructor may reach for the hardware."""

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> None:
        super().__init__(name, bench, Scheduler(scheduler.clock, lambda *_: _NoWire()))
        arguments = {"name": name, **self.options.arguments}
        try:
            inspect.signature(device_class).bind(**arguments)
        except TypeError as error:
            raise self.refuse(f"{device_class.__name__}: {error}", "arguments") from None
        self._make = partial(device_class, **arguments)
        self._whole: Any = None
        self.device: Any = None
        self.movers: dict[str, Any] = {}  # the parts that a halt stops
        self._is_staged = False
        self._abandoned: dict[str, tuple[Any, float]] = {}  # a status with its deadline

    def find_parts(self) -> None:
        """Look up the components that the options name, and refuse those that cannot serve."""

    def identify(self) -> Task[str]:
        with self.calling("cannot be connected", FaultError):
            if self._whole is None:
                self._whole = self._make()
            if wait := getattr(self._whole, "wait_for_connection", None):
                wait(timeout=self.entry.timeout_s)
            self.device = self._whole  # where `part` starts from
            self.device = self.part(self.options.component, (), "component")
            self.find_parts()
        return (yield from done(f"ophyd device {self.entry.driver}"))

    def prepare(self) -> Task[None]:
        if not self._is_staged and hasattr(self._whole, "stage"):
            with self.calling("cannot be staged", FaultError):
                self._whole.stage()
            self._is_staged = True
        yield from ()

    def disconnect(self) -> None:
        whole, staged = self._whole, self._is_staged
        self._whole, self._is_staged, self.movers = None, False, {}
        super().disconnect()
        with self.calling("cannot be released", FaultError):
            if staged:
                whole.unstage()
            if whole is not None:
                whole.destroy()

    def halt(self) -> None:
        self._stop(*self.movers)

    def refuse(self, cause: str, *option: str) -> RefusedError:
        place = ("instruments", self.name, "options", *option)
        return self.bench.files.refuse(place, f"{cause}. See {GUIDE}")

    def part(self, path: str, methods: tuple[str, ...], *option: str) -> Any:
        """A component by its dotted name; the device itself by the empty one."""
        try:
            part = reduce(getattr, filter(None, path.split(".")), self.device)
        except AttributeError:
            known = getattr(self.device, "component_names", ())
            cause = f"the device has no component {path!r}"
            raise self.refuse(
                f"{cause}; {suggest(path, known)}" if known else cause, *option
            ) from None
        for method in methods:
            if not callable(getattr(part, method, None)):
                raise self.refuse(
                    f"{repr(path) if path else 'the device'} has no {method}()", *option
                )
        return part

    def require_unit(self, what: str, unit: str) -> None:
        stated = str(getattr(self.movers[what], "egu", "") or "").strip()
        if stated and stated.lower() not in _SPELLINGS[unit]:
            raise self.refuse(f"{what} must count in {unit}, but its egu is {stated!r}")

    @contextmanager
    def calling(self, failure: str, fault: type[FaultError] = PassingFaultError) -> Iterator[None]:
        """Around the lab's code, which may raise anything."""
        try:
            yield
        except (FaultError, RefusedError):
            raise
        except Exception as error:
            raise fault(f"{self.name}: {failure} ({error!r}). {_ADVICE}") from error

    def complete(
        self, what: str, start: Callable[[], Any], limit_s: float, fault: type[FaultError]
    ) -> Task[float]:
        """Start something and wait for its status. Returns when it was started."""
        with self.calling(f"{what} has failed", fault):
            if earlier := self._abandoned.get(what):  # its end must not pass for this one's
                yield from self._await(*earlier)
            start_s = self.clock.now_s()
            status = start()
            self._abandoned[what] = status, start_s + limit_s
            yield from self._await(status, start_s + limit_s)
            if not status.done:
                raise fault(f"{self.name}: {what} has not ended after {limit_s:.3g} s. {_ADVICE}")
            del self._abandoned[what]
            if not status.success:
                raise status.exception() or RuntimeError("its status gives no cause")
        return start_s

    def drive(self, what: str, target: float | str, tolerance: float, limit_s: float) -> Task[Any]:
        """Set one of the movers, and return what it reads back."""
        with or_else(lambda: self._stop(what)):
            yield from self.complete(
                f"the move of {what}", lambda: self.movers[what].set(target), limit_s, FaultError
            )
            if isinstance(target, str):
                arrived = (found := self._setting(what)) == target
            else:
                arrived = abs((found := self.where(what)) - target) <= tolerance
            if not arrived:
                raise FaultError(f"{self.name}: {what} is at {found!r}, not {target!r}. {_ADVICE}")
        return found

    def where(self, what: str) -> float:
        return self.number(what, self._setting(what))

    def number(self, what: str, value: Any) -> float:
        if not (isinstance(value, Real | np.bool_) and math.isfinite(value)):
            raise PassingFaultError(
                f"{self.name}: {what} reads {repr(value)[:60]}, not a finite number. {_ADVICE}"
            )
        return float(value)

    def reading(self, part: Any, key: str | None, *option: str) -> tuple[Any, float]:
        """A value and its timestamp. The key may lack the device's name before it."""
        with self.calling("cannot be read"):
            readings = part.read()
            keys = [key, f"{part.name}_{key}"] if key else [part.name]
            keys += [*readings] if key is None and len(readings) == 1 else []
            for each in keys:
                if each in readings:
                    stamp = self.number("its timestamp", readings[each]["timestamp"])
                    return readings[each]["value"], stamp
        raise self.refuse(
            f"must name one of the keys that it reads: {', '.join(readings)}", *option
        )

    def _setting(self, what: str) -> Any:
        part = self.movers[what]
        with self.calling(f"{what} cannot be read"):
            if hasattr(type(part), "position"):
                return part.position
        return self.reading(part, None)[0]

    def _await(self, status: Any, deadline_s: float) -> Task[None]:
        pause_s = _FIRST_POLL_S
        while not status.done and self.clock.now_s() < deadline_s:
            yield pause_s
            pause_s = min(1.5 * pause_s, _LONGEST_POLL_S)

    def _stop(self, *names: str) -> None:
        failures = []
        for name in names:
            try:
                if stop := getattr(self.movers[name], "stop", None):
                    stop()
            except Exception as error:
                failures.append(f"the stop() of {name} has failed ({error!r})")
        if failures:  # as a lost link, so that the stop is tried again and then reported
            self.link.fail("; ".join(failures))
