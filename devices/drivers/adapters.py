"""A lab's plain ophyd device as a driver of the kind that its place in the bench file calls for."""

import math
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gonio.config.bench import Bench
from gonio.config.fields import NonNegative, Number, Positive
from gonio.config.mechanics import GONIOMETER_AXES
from gonio.devices.drivers.kinds import (
    Controller,
    Meter,
    Monochromator,
    Rotator,
    Samples,
    Thermometer,
)
from gonio.devices.drivers.ophyd_adapter import AdapterOptions, OphydAdapter
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task, done
from gonio.errors import RefusedError, suggest

_ZERO_C_K = 273.15
_SETTABLE = ("set", "read")
_UNITS = dict.fromkeys(GONIOMETER_AXES["stages"], "degrees") | {"lift": "millimetres"}


class OphydController(OphydAdapter, Controller):
    """It sets no speed: the bench's `[axes]` say what the positioners do by themselves."""

    class Options(AdapterOptions):
        axes: dict[str, str] = Field(default_factory=dict)  # components, if not named as the axes

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> None:
        super().__init__(name, bench, scheduler, device_class)
        self._axes = {key: axis for key, axis in bench.axes.items() if axis.controller == name}
        self._reached: dict[str, float] = {}
        for axis in self.options.axes.keys() - self._axes.keys():
            raise self.refuse(f"is not one of its axes; {suggest(axis, self._axes)}", "axes", axis)

    def find_parts(self) -> None:
        movers: dict[str, Any] = {}
        for axis in self._axes:
            is_itself = len(self._axes) == 1 and not hasattr(self.device, axis)
            path = self.options.axes.get(axis, "" if is_itself else axis)
            part = self.part(path, (*_SETTABLE, "stop"), "axes")
            if any(part is other for other in movers.values()):
                raise self.refuse(f"{path!r} serves two axes", "axes")
            movers[axis] = part
        self.movers = movers  # at once, since a halt may come from another thread
        for axis in sorted(movers.keys() & _UNITS.keys()):
            self.require_unit(axis, _UNITS[axis])

    def inspect(self) -> Task[list[str]]:
        findings = []
        for name, axis in self._axes.items():
            position, (low, high) = self.where(name), axis.limits
            if not low - axis.tolerance <= position <= high + axis.tolerance:
                findings.append(f"{name} is at {position:g}, outside {low:g} to {high:g}")
        return (yield from done(findings))

    def doubts(self) -> Task[list[str]]:
        axes = ", ".join(self._axes)
        return done([f"{self.name} cannot tell whether it has kept its zero: check {axes}"])

    def position(self, axis: str) -> Task[float]:
        yield from ()
        return self.where(axis)

    def move(self, axis: str, target: float) -> Task[None]:
        stage = self._axes[axis]
        low, high = stage.limits
        if not low <= target <= high:
            raise RefusedError(f"{axis} = {target:g} is outside its limits, {low:g} to {high:g}")
        distance = abs(self.where(axis) - target)
        if self._reached.pop(axis, None) != target or distance > stage.tolerance:
            longest_s = distance / stage.speed + stage.speed / stage.acceleration
            yield from self.drive(
                axis, target, stage.tolerance, 2 * longest_s + self.entry.timeout_s
            )
        self._reached[axis] = target


class OphydRotator(OphydAdapter, Rotator):
    class Options(AdapterOptions):
        zero_deg: Number = 0.0  # its position when the optic's axis is vertical
        sense: Literal[1, -1] = 1  # −1 if its position falls as the lab's angle rises
        tolerance_deg: Positive = 0.03
        move_timeout_s: Positive = 30.0

    def find_parts(self) -> None:
        self.movers = {"the optic": self.part("", _SETTABLE, "component")}
        self.require_unit("the optic", "degrees")

    def angle_deg(self) -> Task[float]:
        yield from ()
        return float(self.options.sense * (self.where("the optic") - self.options.zero_deg))

    def turn(self, angle_deg: float) -> Task[float]:
        options = self.options
        target_deg = options.zero_deg + options.sense * angle_deg
        yield from self.drive(
            "the optic", target_deg, options.tolerance_deg, options.move_timeout_s
        )
        return (yield from self.angle_deg())


class OphydMonochromator(OphydAdapter, Monochromator):
    class Options(AdapterOptions):
        wavelength: str = "wavelength"
        shutter: str = "shutter"
        grating: str = "grating"  # this and the next are needed only if a band names one
        filter: str = "filter"
        bandwidth: str | None = None
        shutter_open: int | str = 1
        shutter_closed: int | str = 0
        shutter_s: NonNegative = 0.1  # after it has been confirmed
        tolerance_nm: Positive = 0.2
        move_timeout_s: Positive = 30.0

    def find_parts(self) -> None:
        if self.options.shutter_open == self.options.shutter_closed:
            raise self.refuse("must differ from shutter_closed", "shutter_open")
        used = ["wavelength", "shutter", *["bandwidth"] * bool(self.options.bandwidth)]
        used += [k for k in ("grating", "filter") if any(getattr(b, k) for b in self.bench.bands)]
        self.movers = {key: self.part(getattr(self.options, key), _SETTABLE, key) for key in used}
        for key in {"wavelength", "bandwidth"} & set(used):
            self.require_unit(key, "nanometres")

    def tune(
        self, wavelength_nm: float, grating: int | None, filter: int | None, bandwidth_nm: float
    ) -> Task[float]:
        options, fixed_nm = self.options, self.bench.optics.bandwidth_nm
        limit_s = options.move_timeout_s
        if not (options.bandwidth or math.isclose(bandwidth_nm, fixed_nm)):
            cause = f"is needed for {bandwidth_nm:g} nm, or the slits stay at {fixed_nm:g} nm"
            raise self.refuse(cause, "bandwidth")
        for part, number in (("grating", grating), ("filter", filter)):
            if number is not None and self.where(part) != number:
                yield from self.drive(part, number, 0.0, limit_s)
        yield from self.drive("wavelength", wavelength_nm, options.tolerance_nm, limit_s)
        if options.bandwidth:
            yield from self.drive("bandwidth", bandwidth_nm, 0.02 * bandwidth_nm, limit_s)
        return self.where("wavelength")

    def shutter(self, is_open: bool) -> Task[None]:
        state = self.options.shutter_open if is_open else self.options.shutter_closed
        yield from self.drive("shutter", state, 0.0, self.entry.timeout_s)
        yield self.options.shutter_s


class OphydMeter(OphydAdapter, Meter):
    class Options(AdapterOptions):
        ranges: Annotated[tuple[Positive, ...], Field(min_length=1)]  # full scales
        range: str | None = None  # the component that is set to one of them
        key: str | None = None
        settle_s: NonNegative = 0.3

        @model_validator(mode="after")
        def _can_switch(self) -> Self:
            if len(self.ranges) > 1 and self.range is None:
                raise ValueError("several ranges need `range`, the component that selects one")
            return self

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> None:
        super().__init__(name, bench, scheduler, device_class)
        self.ranges = tuple(sorted(set(self.options.ranges)))
        if self.entry.channels_nm and len(self.ranges) > 1:
            raise self.refuse("an array has one range, and chooses its own exposure", "ranges")
        self._full_scale = self.ranges[-1]
        self._due_s = -math.inf

    def find_parts(self) -> None:
        self.part("", ("trigger", "read"), "component")
        if self.options.range:
            self.movers = {"the range": self.part(self.options.range, _SETTABLE, "range")}
        self._previous_stamp()

    def set_range(self, full_scale: float) -> Task[None]:
        if self.movers:
            yield from self.drive("the range", full_scale, 0.06 * full_scale, self.entry.timeout_s)
        self._full_scale = full_scale

    def settle(self, residual_rel: float) -> Task[None]:
        yield self.options.settle_s

    def sample(self, count: int, reading_s: float) -> Task[Samples]:
        values: list[Any] = []
        times_s, limit_s = [], reading_s + self.entry.timeout_s
        stamp = self._previous_stamp()
        for _ in range(count):
            yield max(self._due_s - self.clock.now_s(), 0.0)
            start_s = yield from self.complete(
                "the reading", self.device.trigger, limit_s, PassingFaultError
            )
            times_s.append((start_s + self.clock.now_s()) / 2)
            self._due_s, before = start_s + reading_s, stamp
            value, stamp = self.reading(self.device, self.options.key, "key")
            if stamp == before:
                raise PassingFaultError(
                    f"{self.name}: took no new reading, for its timestamp has not changed. Check "
                    "that its trigger() measures, and ends only once the value is there"
                )
            values.append(self._checked(value))
        if self.movers and abs(self.where("the range") / self._full_scale - 1) > 0.06:
            raise PassingFaultError(f"{self.name}: has left its range. Switch its autoranging off")
        return Samples(values, times_s, bool(np.abs(values).max() >= self._full_scale))

    def _previous_stamp(self) -> float | None:
        with suppress(PassingFaultError):  # it may have nothing to give before its first trigger
            return self.reading(self.device, self.options.key, "key")[1]
        return None

    def _checked(self, value: Any) -> float | list[float]:
        if self.entry.channels_nm is None:
            return self.number("the signal", value)
        with self.calling("gave no spectrum", FaultError):
            return [self.number("a channel", each) for each in value]


class OphydThermometer(OphydAdapter, Thermometer):
    class Options(AdapterOptions):
        inputs: dict[Literal["A", "B", "C", "D"], str]  # the key of each; the door's is 0 if shut
        unit: Literal["C", "K"]
        max_age_s: Positive = 60.0

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> None:
        super().__init__(name, bench, scheduler, device_class)
        used = [bench.environment.room_input, bench.environment.door_input]
        used += [each.lamp.thermometer_input for each in bench.sources.values() if each.lamp]
        for channel in used:
            if channel and channel not in self.options.inputs:
                raise self.refuse(f"lacks {channel}, which the bench file uses", "inputs")

    def find_parts(self) -> None:
        self.part("", ("read",), "component")

    def celsius(self, channel: str) -> Task[float]:
        value, stamp_s = yield from self._fresh(channel)
        if (age_s := self.clock.now_s() - stamp_s) > self.options.max_age_s:
            raise PassingFaultError(
                f"{self.name}: input {channel} was last measured {age_s:.0f} s ago. Check the "
                "sensor and its clock, or raise options.max_age_s"
            )
        celsius = value - (_ZERO_C_K if self.options.unit == "K" else 0.0)
        if not -50 < celsius < 200:
            raise FaultError(
                f"{self.name}: input {channel} reads {celsius:.1f} °C. Check the sensor, and "
                "options.unit"
            )
        return celsius

    def is_open_circuit(self, channel: str) -> Task[bool]:
        """A contact's timestamp is that of its last change, so its age says nothing."""
        value, _ = yield from self._fresh(channel)
        return value != 0

    def _fresh(self, channel: str) -> Task[tuple[float, float]]:
        if trigger := getattr(self.device, "trigger", None):
            yield from self.complete(
                "the reading", trigger, self.entry.timeout_s, PassingFaultError
            )
        value, stamp_s = self.reading(self.device, self.options.inputs[channel], "inputs", channel)
        return self.number(f"input {channel}", value), stamp_s
