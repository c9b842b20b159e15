"""What a driver of each kind must do. The composite devices know nothing else about it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from gonio.devices.drivers.instrument import Instrument
from gonio.devices.links.tasks import Task, done


class Arm(Instrument, ABC):
    """Six joints in degrees; a five-axis arm has J4 = 0. A move is linear in the joints."""

    @abstractmethod
    def joints_deg(self) -> Task[tuple[float, ...]]:
        """Fresh from the controller. Where it reports more coarsely than it moves, and agrees
        with the last move's target to that resolution, the target."""

    @abstractmethod
    def move(self, joints_deg: Sequence[float], expected_s: float) -> Task[None]:
        """Move at the bench's `speed_rel`, and return once at rest within tolerance."""


class Controller(Instrument, ABC):
    """Drives the bench's `[axes]` that name it. Several may move at once."""

    @abstractmethod
    def position(self, axis: str) -> Task[float]: ...

    @abstractmethod
    def move(self, axis: str, target: float) -> Task[None]:
        """Return once at rest within the axis's tolerance."""


class Rotator(Instrument, ABC):
    """Degrees from the lab's vertical, right-handed about the beam's outward direction."""

    @abstractmethod
    def angle_deg(self) -> Task[float]: ...

    @abstractmethod
    def turn(self, angle_deg: float) -> Task[float]:
        """Returns the angle read back."""


class Monochromator(Instrument, ABC):
    reads_shutter = False  # whether `shutter` confirms it

    @abstractmethod
    def tune(
        self, wavelength_nm: float, grating: int | None, filter: int | None, bandwidth_nm: float
    ) -> Task[float]:
        """Change only what differs, confirm it, and return the wavelength read back."""

    @abstractmethod
    def shutter(self, is_open: bool) -> Task[None]:
        """Always commands it; confirms it where the instrument can tell."""

    def shut_blindly(self) -> None:
        """When it does not answer, it may still listen: send the command that closes it."""


class Samples(NamedTuple):
    values: list[float] | list[list[float]]  # a spectrum each, from an array detector
    times_s: list[float]  # the middle of each reading
    overloaded: bool


class Meter(Instrument, ABC):
    """Reports volts, amperes or spectral radiance, whatever its range."""

    ranges: tuple[float, ...] = (1.0,)  # full scales, rising
    low_pass: tuple[float, int] = (float("nan"), 0)  # its time constant in s, and its order
    # Such as "A" or "V". By default volts behind a preamplifier or a chopper, or else amperes.
    reading_unit: str | None = None

    def set_range(self, full_scale: float) -> Task[None]:
        return done(None)

    def settle(self, residual_rel: float) -> Task[None]:
        """Wait until that much is left of a step made just now, and clear latched flags."""
        return done(None)

    @abstractmethod
    def sample(self, count: int, reading_s: float) -> Task[Samples]:
        """Readings `reading_s` apart, each covering as much of that time as the meter can."""


class LockIn(Meter, ABC):
    """A meter that demodulates at the chopper's frequency."""

    @abstractmethod
    def check_time_constant(self, time_constant_s: float) -> None:
        """Raise RefusedError unless the instrument and the bench allow this time constant."""

    @abstractmethod
    def set_time_constant(self, time_constant_s: float) -> Task[None]:
        """Set and confirm the time constant, and keep it over reconnections."""


class Preamp(Instrument, ABC):
    gains_v_per_a: tuple[float, ...]  # rising

    @abstractmethod
    def set_gain(self, gain_v_per_a: float) -> Task[None]: ...


class SupplyState(NamedTuple):
    on: bool
    current_a: float  # measured
    voltage_v: float
    constant_current: bool


class Supply(Instrument, ABC):
    """`prepare` leaves the output as it finds it: a burning lamp keeps burning."""

    @abstractmethod
    def state(self) -> Task[SupplyState]:
        """Raises a fault if a protection has tripped."""

    @abstractmethod
    def switch(self, on: bool, compliance_v: float) -> Task[None]:
        """Switches on at zero current."""

    @abstractmethod
    def set_current(self, current_a: float) -> Task[None]: ...


class Thermometer(Instrument, ABC):
    @abstractmethod
    def celsius(self, channel: str) -> Task[float]:
        """Raises a fault if the reading is not valid."""

    @abstractmethod
    def is_open_circuit(self, channel: str) -> Task[bool]: ...
