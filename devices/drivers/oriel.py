"""What Oriel's monochromators share: each slow command is answered when its motion ends."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar

from pydantic import Field

from gonio.config.bench import Bench
from gonio.config.fields import Positive, Section
from gonio.devices.drivers.kinds import Monochromator
from gonio.devices.drivers.motion import Interruptible, or_else
from gonio.devices.faults import FaultError
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task, done
from gonio.errors import RefusedError

ADVICE = "Check the bench's [[bands]] against what is fitted, and that nothing jams; then resume"

_CHANGE_S = {"grating": 5.0, "filter": 1.0}  # a little less than they take
_SLEW_NM_PER_S = 100.0


class OrielOptions(Section):
    decimals: Annotated[int, Field(ge=0, le=4)] = 3  # of a wavelength in commands
    tolerance_nm: Positive = 0.2  # the drive stops at the nearest step
    move_timeout_s: Positive = 30.0
    motorized_slits: bool = False


class Oriel(Interruptible, Monochromator):
    SELECT: ClassVar[dict[str, str]]  # the commands for "grating" and "filter"
    GO: ClassVar[str]
    WAVELENGTH: ClassVar[str]
    MARK_REPLY = "NM|UM|WN"

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        self.confirmed: dict[str, float] = {}

    @abstractmethod
    def query(self, command: str, pattern: str) -> str: ...

    @abstractmethod
    def await_end(self, command: str, timeout_s: float) -> None:
        """Read the reply to a command that returns no value."""

    @abstractmethod
    def selected(self, part: str) -> int | None:
        """None where the instrument chooses by itself."""

    @abstractmethod
    def set_bandwidth(self, bandwidth_nm: float) -> Task[None]: ...

    def inspect(self) -> Task[list[str]]:
        yield from ()
        units = self.query(self.MARK, self.MARK_REPLY)
        return [] if units == "NM" else [f"its unit is {units}; a run will set it to NM"]

    def signal_values(self) -> Task[dict[str, float]]:
        values = {"wavelength": self._wavelength_nm()}
        # Only the accessories that the bench uses are sure to be fitted.
        for part in self.SELECT:
            if any(getattr(band, part) is not None for band in self.bench.bands):
                values[part] = self.selected(part) or 0
        return done(values)

    def use_nanometres(self, command: str) -> Task[None]:
        self.confirmed.clear()
        yield from self.act(command)
        self.query(self.MARK, "NM")

    def act(self, command: str, expected_s: float = 0.0) -> Task[None]:
        timeout_s = self.entry.timeout_s + (self.options.move_timeout_s if expected_s else 0.0)
        with or_else(self.halt):
            self.send(command)
            self.busy_until_s = self.clock.now_s() + expected_s + timeout_s
            yield expected_s
            self.await_end(command, timeout_s)
            self.busy_until_s = 0.0

    def tune(
        self, wavelength_nm: float, grating: int | None, filter: int | None, bandwidth_nm: float
    ) -> Task[float]:
        if not (0 <= wavelength_nm < math.inf and 0 < bandwidth_nm < math.inf):
            raise RefusedError(
                f"{self.name}: cannot tune to {wavelength_nm:g} nm, {bandwidth_nm:g} nm wide"
            )
        fixed_nm = self.bench.optics.bandwidth_nm
        if not self.options.motorized_slits and not math.isclose(bandwidth_nm, fixed_nm):
            raise RefusedError(
                f"{self.name}: its slits are fixed at {fixed_nm:g} nm, so it cannot give "
                f"{bandwidth_nm:g} nm. Change them and optics.bandwidth_nm, or, if they are "
                "motorized, set the option motorized_slits"
            )
        for part, number in (("grating", grating), ("filter", filter)):
            if number is not None and self.confirmed.get(part) != number:
                yield from self._select(part, number)
        found_nm = yield from self._go(wavelength_nm)
        if self.options.motorized_slits and self.confirmed.get("bandwidth") != bandwidth_nm:
            self.confirmed.pop("bandwidth", None)
            yield from self.set_bandwidth(bandwidth_nm)
            self.confirmed["bandwidth"] = bandwidth_nm
        return found_nm

    def _select(self, part: str, number: int) -> Task[None]:
        self.confirmed.pop(part, None)
        if self.selected(part) != number:
            if part == "grating":
                self.confirmed.pop("wavelength", None)
                self.confirmed.pop("bandwidth", None)
            yield from self.act(f"{self.SELECT[part]} {number:d}", _CHANGE_S[part])
            if (found := self.selected(part)) != number:
                raise FaultError(f"{self.name}: reports {part} {found}, not {number}. {ADVICE}")
        self.confirmed[part] = number

    def _go(self, wavelength_nm: float) -> Task[float]:
        found_nm = self._wavelength_nm()
        distance_nm = abs(found_nm - wavelength_nm)
        unchanged = self.confirmed.pop("wavelength", None) == wavelength_nm
        if not unchanged or distance_nm > self.options.tolerance_nm:
            command = f"{self.GO} {wavelength_nm:.{self.options.decimals}f}"
            yield from self.act(command, 0.1 + 0.9 * distance_nm / _SLEW_NM_PER_S)
            found_nm = self._wavelength_nm()
            if abs(found_nm - wavelength_nm) > self.options.tolerance_nm:
                raise FaultError(
                    f"{self.name}: stopped at {found_nm:g} nm, not {wavelength_nm:g} nm. {ADVICE}"
                )
        self.confirmed["wavelength"] = wavelength_nm
        return found_nm

    def _wavelength_nm(self) -> float:
        return float(self.query(self.WAVELENGTH, r"-?\d+(?:\.\d+)?"))
