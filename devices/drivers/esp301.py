"""A Newport ESP301 motion controller, with up to three axes."""

import math
from typing import Annotated

from pydantic import Field

from gonio.config.bench import Bench
from gonio.config.fields import Positive, Section
from gonio.config.mechanics import GONIOMETER_AXES
from gonio.devices.drivers.kinds import Controller
from gonio.devices.drivers.motion import RELEASE_STOP, Powered, Watch, or_else
from gonio.devices.faults import EmergencyStopError, FaultError
from gonio.devices.links.link import SerialSettings
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task
from gonio.errors import RefusedError, suggest

_MILLIMETRE, _DEGREE = 2, 7
_UNITS = dict.fromkeys(GONIOMETER_AXES["stages"], (_DEGREE,)) | {"lift": (_MILLIMETRE,)}
_UNIT_NAMES = {_MILLIMETRE: "millimetres", _DEGREE: "degrees"}
_EMERGENCY_STOP, _INTERLOCK = 4, 8
_MAX_ERRORS = 32
_ADVICE = "Check that nothing blocks the stage and that its cable is in; then resume the run"


class ESP301(Powered, Controller):
    class Options(Section):
        decimals: Annotated[int, Field(ge=1, le=7)] = 4  # in commands
        home: tuple[str, ...] = ()  # axes to home when first prepared
        home_mode: Annotated[int, Field(ge=0, le=6)] = 1
        home_timeout_s: Positive = 120.0

    SERIAL = SerialSettings(19200, rtscts=True)
    READ_END = b"\r\n"
    IF_SILENT = (
        "Its RS-232 port runs at 19200 baud and its USB port at 921600 (set `baud`), both with "
        "RTS/CTS, so the cable needs those wires. Echo must be off, with CR LF as the terminator."
    )

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        self.axes = {key: axis for key, axis in bench.axes.items() if axis.controller == name}
        place = ("instruments", name, "options", "home")
        for axis in self.options.home:
            if axis not in self.axes:
                cause = f"{axis!r} is not one of its axes; {suggest(axis, self.axes)}"
                raise bench.files.refuse(place, cause)
            if axis in _UNITS:
                cause = f"the path of {axis!r} to its home cannot be checked; home it by hand"
                raise bench.files.refuse(place, cause)
        self._unhomed = list(dict.fromkeys(self.options.home))
        self._reached: dict[str, float] = {}

    def identify(self) -> Task[str]:
        yield from ()
        return self.ask("VE?", r"ESP30[01][ -~]*")[0]

    def inspect(self) -> Task[list[str]]:
        findings = []
        for name, axis in self.axes.items():
            findings += self._wrong_unit(name)
            position, (low, high) = (yield from self.position(name)), axis.limits
            if not low - axis.tolerance <= position <= high + axis.tolerance:
                findings.append(f"{name} is at {position:g}, outside {low:g} to {high:g}; home it")
        return findings

    def doubts(self) -> Task[list[str]]:
        """It starts with its motors off and counts from wherever they stand."""
        yield from ()
        off = [
            name
            for name, axis in self.axes.items()
            if name not in self._unhomed and self.ask(f"{axis.number}MO?", "[01]")[0] == "0"
        ]
        text = f"{self.name} has switched off {', '.join(off)}, and may have lost the zero"
        return [f"{text}: home what is off, or check its position"] if off else []

    def prepare(self) -> Task[None]:
        self._reached.clear()
        self.halt()  # a move that a lost link could not stop
        earlier = self._errors()
        if not self.may_power:
            self._check_emergency(earlier)
        for name, axis in self.axes.items():
            for finding in self._wrong_unit(name):
                raise FaultError(f"{self.name}: {finding}")
            if self.may_power:
                self.send(f"{axis.number}MO")
                self._check()
            if self.ask(f"{axis.number}MO?", "[01]")[0] == "0":
                raise FaultError(
                    f"{self.name}: the motor of {name} is off. If the controller lost power, home "
                    "its axes; then resume the run"
                )
            yield from self._come_to_rest(name, 0.0, axis.speed / axis.acceleration + 10)
            rates = {"VA": axis.speed, "AC": axis.acceleration, "AG": axis.acceleration}
            for key, value in (rates | {"SL": axis.limits[0], "SR": axis.limits[1]}).items():
                self._set(name, key, value)
        self.was_powered = True
        while self._unhomed:
            name = self._unhomed[0]
            with or_else(self.halt):
                self.send(f"{self.axes[name].number}OR{self.options.home_mode}")
                yield from self._come_to_rest(name, 1.0, self.options.home_timeout_s)
            del self._unhomed[0]

    def verify(self) -> Task[None]:
        yield from ()
        self._check()

    def halt(self) -> None:
        self._stop(*self.axes)

    def position(self, axis: str) -> Task[float]:
        yield from ()
        return self.ask_number(f"{self.axes[axis].number}TP")

    def move(self, axis: str, target: float) -> Task[None]:
        stage = self.axes[axis]
        low, high = stage.limits
        if not low <= target <= high:
            raise RefusedError(f"{axis} = {target:g} is outside its limits, {low:g} to {high:g}")
        distance = abs((yield from self.position(axis)) - target)
        if distance == 0 or (self._reached.get(axis) == target and distance <= stage.tolerance):
            return
        self._reached.pop(axis, None)
        expected_s = stage.travel_s(distance)
        with or_else(lambda: self._stop(axis)):
            self.send(f"{stage.number}PA{target:z.{self.options.decimals}f}")
            yield from self._come_to_rest(axis, expected_s, 2 * expected_s + 10)
            position = yield from self.position(axis)
            if abs(position - target) > stage.tolerance:
                raise FaultError(
                    f"{self.name}: {axis} stopped at {position:g}, not at {target:g}. {_ADVICE}"
                )
        self._reached[axis] = target

    def _come_to_rest(self, name: str, expected_s: float, limit_s: float) -> Task[None]:
        """`MD?` says only that motion has ended, so the errors are read before and after."""
        watch = Watch(self.clock, f"{self.name}: {name}", expected_s, limit_s)
        self._check()
        while True:
            yield watch.pause_s()
            if self.ask(f"{self.axes[name].number}MD?", "[01]")[0] == "1":
                return self._check()
            position = yield from self.position(name)
            watch.still_going([position], self.axes[name].tolerance, _ADVICE)

    def _stop(self, *names: str) -> None:
        line = ";".join(f"{self.axes[name].number}ST" for name in names)
        self.link.write_urgently(line.encode("ascii") + self.WRITE_END)

    def _set(self, name: str, key: str, value: float) -> None:
        command = f"{self.axes[name].number}{key}"
        self.send(f"{command}{value:z.{self.options.decimals}f}")
        self._check("Check speed, acceleration and limits in [axes] against the stage's own")
        found = self.ask_number(f"{command}?")
        if not math.isclose(found, value, rel_tol=1e-3, abs_tol=self.axes[name].tolerance):
            raise FaultError(
                f"{self.name}: {key} of {name} is {found:g}, not {value:g}. "
                f"Put a value that the stage accepts in axes.{name}"
            )

    def _wrong_unit(self, name: str) -> list[str]:
        unit = int(self.ask(f"{self.axes[name].number}SN?", r"\d{1,2}")[0])
        allowed = _UNITS.get(name, tuple(_UNIT_NAMES))
        if unit in allowed:
            return []
        wanted = " or ".join(_UNIT_NAMES[code] for code in allowed)
        return [f"{name} counts in unit {unit}; set it to {wanted} at the controller"]

    def _errors(self) -> dict[int, str]:
        """Empty the queue, which all axes share."""
        errors: dict[int, str] = {}
        for _ in range(_MAX_ERRORS):
            match = self.ask("TB?", r"(\d{1,3}), ?-?\d+, ?([ -~]+)")
            if (code := int(match[1])) == 0 or code in errors:
                break
            errors[code] = match[2]
        return errors

    def _check_emergency(self, errors: dict[int, str]) -> None:
        if _EMERGENCY_STOP in errors or _INTERLOCK in errors:
            raise EmergencyStopError(f"{self.name}: emergency stop or interlock. {RELEASE_STOP}")

    def _check(self, advice: str = _ADVICE) -> None:
        errors = self._errors()
        self._check_emergency(errors)
        if errors:
            names = {axis.number: f" of {name}" for name, axis in self.axes.items()}
            listed = "; ".join(
                f"error {code}{names.get(code // 100, '')} ({text})"
                for code, text in errors.items()
            )
            raise FaultError(f"{self.name}: {listed}. {advice}")
