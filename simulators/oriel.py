"""The mechanics that Oriel's monochromators share. The travel times are assumed."""

import math
import re
from enum import Enum, auto

from gonio.simulators.hardware import Hardware
from gonio.simulators.wire import Simulator

_START_S, _SLEW_NM_PER_S = 0.2, 100.0
_CHANGE_S = {"grating": 6.0, "filter": 1.5}
_POSITIONS = {"grating": 4, "filter": 6}
_SHUTTER_S, _SLIT_S = 0.1, 0.5
_LONGEST_NM = 5000.0


class Cause(Enum):
    """Why a command fails. Each model has its own codes for these."""

    BAD_COMMAND = auto()
    BAD_PARAMETER = auto()
    UNREACHABLE = auto()
    NOT_FITTED = auto()
    ALREADY_THERE = auto()


class CommandError(Exception):
    """A command that the monochromator refuses."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(cause)
        self.cause = cause


def parse_number(text: str) -> float:
    """Read a command's argument as a decimal number, or raise CommandError."""
    if not re.fullmatch(r"[+-]?(\d{1,9}\.?\d*|\.\d+)", text):
        raise CommandError(Cause.BAD_PARAMETER)
    return float(text)


class OrielSimulator(Simulator):
    """A monochromator's drive, turret, filter wheel, shutter and slits, without a protocol.

    Replies wait until `busy_until_s`, when the mechanics come to rest.
    """

    def __init__(self, name: str, hardware: Hardware) -> None:
        super().__init__(name, hardware)
        self.units = "NM"
        self.busy_until_s = -math.inf
        self._unstoppable_until_s = -math.inf  # of a turret or a wheel, which cannot be stopped

    def wavelength(self) -> float:
        """Return the wavelength that it was last sent to, in its present units."""
        return self._converted(self.hardware.movers["wavelength"].target[0], 1e-3)

    def set_units(self, units: str) -> None:
        """Choose nanometres, micrometres or wavenumbers."""
        if units not in ("NM", "UM", "WN"):
            raise CommandError(Cause.BAD_PARAMETER)
        self.units = units

    def go_to_wavelength(self, text: str) -> None:
        """Start the drive towards a wavelength that is given in the present units."""
        wavelength_nm = self._converted(parse_number(text), 1e3)
        if not 0 <= wavelength_nm <= _LONGEST_NM:
            raise CommandError(Cause.UNREACHABLE)
        here_nm = self.hardware.movers["wavelength"].at(self.clock.now_s())[0]
        duration_s = _START_S + abs(wavelength_nm - here_nm) / _SLEW_NM_PER_S
        end_s = self.hardware.move("wavelength", [wavelength_nm], duration_s, 0.0)
        self.busy_until_s = max(self.busy_until_s, end_s)

    def select(self, part: str, text: str) -> bool:
        """Turn the "grating" or "filter" to a position. Returns False if it was there already."""
        position = parse_number(text)
        if position not in range(1, _POSITIONS[part] + 1):
            raise CommandError(Cause.BAD_PARAMETER)
        if getattr(self.hardware, part) == position:
            return False
        setattr(self.hardware, part, int(position))
        self._stay_busy(_CHANGE_S[part])
        return True

    def set_shutter(self, is_open: bool) -> None:
        """Move the shutter, unless a fault makes it stick."""
        if is_open != self.hardware.shutter_open and not self.hardware.fault("shutter", self.name):
            self.hardware.shutter_open = is_open
            self._stay_busy(_SHUTTER_S)

    def require_slits(self) -> None:
        """Raise CommandError unless the slits are motorized."""
        if not self.options.get("motorized_slits"):
            raise CommandError(Cause.NOT_FITTED)

    def set_bandwidth(self, bandwidth_nm: float) -> None:
        """Move the slits to give that FWHM."""
        self.require_slits()
        if bandwidth_nm <= 0:
            raise CommandError(Cause.BAD_PARAMETER)
        self.hardware.bandwidth_nm = bandwidth_nm
        self._stay_busy(_SLIT_S)

    def abort(self) -> None:
        """Stop the wavelength drive. The command that is cut short is never answered."""
        if self.clock.now_s() < self.hardware.movers["wavelength"].end_s:
            self.hardware.halt("wavelength")
            self.hardware.changed(self._unstoppable_until_s)
            self.ports[""].clear()
            self.busy_until_s = self._unstoppable_until_s

    def _stay_busy(self, duration_s: float) -> None:
        self.busy_until_s = self._unstoppable_until_s = (
            max(self.busy_until_s, self.clock.now_s()) + duration_s
        )
        self.hardware.changed(self.busy_until_s)

    def _converted(self, value: float, micrometre_factor: float) -> float:
        """Convert between nm and the present units; the factor sets the direction for µm."""
        if self.units == "WN":
            return 1e7 / value if value else math.inf
        return value * micrometre_factor if self.units == "UM" else value
