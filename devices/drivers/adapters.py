"""The adapters for a lab's existing ophyd device, one for each kind of driver that it can be."""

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
from gonio.devices.links.tasks import Task, immediate
from gonio.errors import RefusedError, suggest

_ZERO_C_K = 273.15
_RANGE_TOLERANCE_REL = 0.06  # some meters report a range as 105 % of its nominal value
_SETTABLE_METHODS = ("set", "read")
_AXIS_UNITS = dict.fromkeys(GONIOMETER_AXES["stages"], "degrees") | {"lift": "millimetres"}


class OphydController(OphydAdapter, Controller):
    """Ophyd positioners as a motion controller.

    It sets no speed, so the bench's `[axes]` must state the speeds that the positioners have.
    """

    class Options(AdapterOptions):
        """The instrument's `options` in the bench file."""

        axes: dict[str, str] = Field(default_factory=dict)  # components, if not named as the axes

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> None:
        super().__init__(name, bench, scheduler, device_class)
        self._axes = {key: axis for key, axis in bench.axes.items() if axis.controller == name}
        self._reached_targets: dict[str, float] = {}
        for axis in self.options.axes:
            if axis not in self._axes:
                cause = f"is not one of its axes; {suggest(axis, self._axes)}"
                raise self.option_error(cause, "axes", axis)

    def find_components(self) -> None:
        settables: dict[str, Any] = {}
        for axis in self._axes:
            device_is_axis = len(self._axes) == 1 and not hasattr(self.device, axis)
            path = self.options.axes.get(axis, "" if device_is_axis else axis)
            component = self.component(path, (*_SETTABLE_METHODS, "stop"), "axes")
            if any(component is other for other in settables.values()):
                raise self.option_error(f"{path!r} serves two axes", "axes")
            settables[axis] = component
        self.settables = settables  # at once, since a halt may come from another thread
        for axis in sorted(settables.keys() & _AXIS_UNITS.keys()):
            self.require_unit(axis, _AXIS_UNITS[axis])

    @immediate
    def inspect(self) -> list[str]:
        findings = []
        for name, axis in self._axes.items():
            position = self.read_position(name)
            low, high = axis.limits
            if not low - axis.tolerance <= position <= high + axis.tolerance:
                findings.append(f"{name} is at {position:g}, outside {low:g} to {high:g}")
        return findings

    @immediate
    def doubts(self) -> list[str]:
        axes = ", ".join(self._axes)
        return [f"{self.name} cannot tell whether it has kept its zero: check {axes}"]

    @immediate
    def position(self, axis: str) -> float:
        return self.read_position(axis)

    def move(self, axis: str, target: float) -> Task[None]:
        stage = self._axes[axis]
        low, high = stage.limits
        if not low <= target <= high:
            raise RefusedError(f"{axis} = {target:g} is outside its limits, {low:g} to {high:g}")
        distance = abs(self.read_position(axis) - target)
        if self._reached_targets.pop(axis, None) != target or distance > stage.tolerance:
            longest_s = distance / stage.speed + stage.speed / stage.acceleration
            yield from self.set_and_confirm(
                axis, target, stage.tolerance, 2 * longest_s + self.entry.timeout_s
            )
        self._reached_targets[axis] = target


class OphydRotator(OphydAdapter, Rotator):
    """An ophyd positioner as the rotation mount of a polarizer or a retarder."""

    class Options(AdapterOptions):
        """The instrument's `options` in the bench file."""

        zero_deg: Number = 0.0  # its position when the optic's axis is vertical
        sense: Literal[1, -1] = 1  # −1 if its position falls as the lab's angle rises
        tolerance_deg: Positive = 0.03
        move_timeout_s: Positive = 30.0

    def find_components(self) -> None:
        self.settables = {"the optic": self.component("", _SETTABLE_METHODS, "component")}
        self.require_unit("the optic", "degrees")

    @immediate
    def angle_deg(self) -> float:
        return float(self.options.sense * (self.read_position("the optic") - self.options.zero_deg))

    def turn(self, angle_deg: float) -> Task[float]:
        options = self.options
        target_deg = options.zero_deg + options.sense * angle_deg
        yield from self.set_and_confirm(
            "the optic", target_deg, options.tolerance_deg, options.move_timeout_s
        )
        return (yield from self.angle_deg())


class OphydMonochromator(OphydAdapter, Monochromator):
    """An ophyd device with settable components for wavelength and shutter, as a monochromator."""

    class Options(AdapterOptions):
        """The instrument's `options` in the bench file."""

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

    def find_components(self) -> None:
        if self.options.shutter_open == self.options.shutter_closed:
            raise self.option_error("must differ from shutter_closed", "shutter_open")
        used = ["wavelength", "shutter"]
        if self.options.bandwidth:
            used.append("bandwidth")
        for accessory in ("grating", "filter"):
            if any(getattr(band, accessory) for band in self.bench.bands):
                used.append(accessory)
        self.settables = {
            key: self.component(getattr(self.options, key), _SETTABLE_METHODS, key) for key in used
        }
        for key in {"wavelength", "bandwidth"} & set(used):
            self.require_unit(key, "nanometres")

    def tune(
        self, wavelength_nm: float, grating: int | None, filter: int | None, bandwidth_nm: float
    ) -> Task[float]:
        options, fixed_nm = self.options, self.bench.optics.bandwidth_nm
        limit_s = options.move_timeout_s
        if not (options.bandwidth or math.isclose(bandwidth_nm, fixed_nm)):
            cause = f"is needed for {bandwidth_nm:g} nm, or the slits stay at {fixed_nm:g} nm"
            raise self.option_error(cause, "bandwidth")
        for accessory, number in (("grating", grating), ("filter", filter)):
            if number is not None and self.read_position(accessory) != number:
                yield from self.set_and_confirm(accessory, number, 0.0, limit_s)
        yield from self.set_and_confirm("wavelength", wavelength_nm, options.tolerance_nm, limit_s)
        if options.bandwidth:
            yield from self.set_and_confirm("bandwidth", bandwidth_nm, 0.02 * bandwidth_nm, limit_s)
        return self.read_position("wavelength")

    def shutter(self, is_open: bool) -> Task[None]:
        state = self.options.shutter_open if is_open else self.options.shutter_closed
        yield from self.set_and_confirm("shutter", state, 0.0, self.entry.timeout_s)
        yield self.options.shutter_s


class OphydMeter(OphydAdapter, Meter):
    """An ophyd detector as a meter. Each reading is one `trigger()` and one `read()`."""

    class Options(AdapterOptions):
        """The instrument's `options` in the bench file."""

        ranges: Annotated[tuple[Positive, ...], Field(min_length=1)]  # full scales
        range: str | None = None  # the component that is set to one of them
        key: str | None = None  # in its reading, if that has several values
        settle_s: NonNegative = 0.3

        @model_validator(mode="after")
        def _ranges_need_component(self) -> Self:
            if len(self.ranges) > 1 and self.range is None:
                raise ValueError("several ranges need `range`, the component that selects one")
            return self

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> None:
        super().__init__(name, bench, scheduler, device_class)
        self.ranges = tuple(sorted(set(self.options.ranges)))
        if self.entry.channels_nm and len(self.ranges) > 1:
            raise self.option_error(
                "an array has one range, and chooses its own exposure", "ranges"
            )
        self._full_scale = self.ranges[-1]
        self._next_reading_s = -math.inf

    def find_components(self) -> None:
        self.component("", ("trigger", "read"), "component")
        if self.options.range:
            self.settables = {
                "the range": self.component(self.options.range, _SETTABLE_METHODS, "range")
            }
        self._latest_timestamp()  # refuses a wrong `key` now, and not in mid-run

    def set_range(self, full_scale: float) -> Task[None]:
        if self.settables:
            yield from self.set_and_confirm(
                "the range", full_scale, _RANGE_TOLERANCE_REL * full_scale, self.entry.timeout_s
            )
        self._full_scale = full_scale

    def settle(self, residual_rel: float) -> Task[None]:
        yield self.options.settle_s

    def sample(self, count: int, reading_s: float) -> Task[Samples]:
        values: list[Any] = []
        times_s, limit_s = [], reading_s + self.entry.timeout_s
        timestamp = self._latest_timestamp()
        for _ in range(count):
            yield max(self._next_reading_s - self.clock.now_s(), 0.0)
            start_s = yield from self.run_to_completion(
                "the reading", self.device.trigger, limit_s, PassingFaultError
            )
            times_s.append((start_s + self.clock.now_s()) / 2)
            self._next_reading_s = start_s + reading_s
            previous_timestamp = timestamp
            value, timestamp = self.read_value(self.device, self.options.key, "key")
            if timestamp == previous_timestamp:
                raise PassingFaultError(
                    f"{self.name}: took no new reading, for its timestamp has not changed. Check "
                    "that its trigger() measures, and ends only once the value is there"
                )
            values.append(self._validated(value))
        self._check_range()
        return Samples(values, times_s, bool(np.abs(values).max() >= self._full_scale))

    def _check_range(self) -> None:
        """Raise a fault if the device is no longer on the range that was set."""
        if not self.settables:
            return
        if abs(self.read_position("the range") / self._full_scale - 1) > _RANGE_TOLERANCE_REL:
            raise PassingFaultError(f"{self.name}: has left its range. Switch its autoranging off")

    def _latest_timestamp(self) -> float | None:
        """Return the timestamp of the value that the device holds now, if it has one."""
        with suppress(PassingFaultError):  # it may have nothing to give before its first trigger
            return self.read_value(self.device, self.options.key, "key")[1]
        return None

    def _validated(self, value: Any) -> float | list[float]:
        """Return a reading as a finite number or, from an array detector, a list of them."""
        if self.entry.channels_nm is None:
            return self.require_finite("the signal", value)
        with self.errors_as_faults("gave no spectrum", FaultError):
            return [self.require_finite("a channel", each) for each in value]


class OphydThermometer(OphydAdapter, Thermometer):
    """A readable ophyd device as the thermometer, with a key of its reading for each input."""

    class Options(AdapterOptions):
        """The instrument's `options` in the bench file."""

        inputs: dict[Literal["A", "B", "C", "D"], str]  # the key of each; the door's is 0 if shut
        unit: Literal["C", "K"]
        max_age_s: Positive = 60.0

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler, device_class: type) -> None:
        super().__init__(name, bench, scheduler, device_class)
        used = [bench.environment.room_input, bench.environment.door_input]
        used += [each.lamp.thermometer_input for each in bench.sources.values() if each.lamp]
        for channel in used:
            if channel and channel not in self.options.inputs:
                raise self.option_error(f"lacks {channel}, which the bench file uses", "inputs")

    def find_components(self) -> None:
        self.component("", ("read",), "component")

    def celsius(self, channel: str) -> Task[float]:
        value, timestamp_s = yield from self._read_input(channel)
        age_s = self.clock.now_s() - timestamp_s
        if age_s > self.options.max_age_s:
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
        # A contact's timestamp is that of its last change, so its age is not checked.
        value, _ = yield from self._read_input(channel)
        return value != 0

    def _read_input(self, channel: str) -> Task[tuple[float, float]]:
        """Trigger the device if it can be triggered, and return an input's value and timestamp."""
        if trigger := getattr(self.device, "trigger", None):
            yield from self.run_to_completion(
                "the reading", trigger, self.entry.timeout_s, PassingFaultError
            )
        value, timestamp_s = self.read_value(
            self.device, self.options.inputs[channel], "inputs", channel
        )
        return self.require_finite(f"input {channel}", value), timestamp_s
