"""The kinds of detector, and all that generic code needs to know about each.

A kind turns what its driver reads into the signal of a block: one number for each reading, or one
for each channel of a spectrum. Run files store either, so a new kind needs no new file format.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gonio.model.arrays import Floats
from gonio.model.blocks import Block
from gonio.model.points import Points

# How closely a scan's wavelength must match that of a channel.
_CHANNEL_TOLERANCE_NM = 1e-6


class DetectorKind(ABC):
    """How a detector's readings are shaped, and what they need from the rest of the bench."""

    # True if each reading comes with its dark signal already subtracted.
    takes_own_dark: ClassVar[bool] = False
    # True if it has no gains or ranges to calibrate, so that the characterization "gains" leaves it
    # out. Ranging does not depend on this, but on the preamplifier and the driver's `ranges`.
    sets_own_exposure: ClassVar[bool] = False
    # The unit of a reading, if the kind fixes it. Otherwise the meter's driver or model gives it.
    unit: ClassVar[str | None] = None

    @property
    def channels_nm(self) -> Sequence[float] | None:
        """The wavelengths in one reading, or None if the monochromator selects a single one."""
        return None

    @property
    def needs_monochromator(self) -> bool:
        """Whether a monochromator selects its wavelength, as opposed to its reading all at once."""
        return self.channels_nm is None

    def channel(self, wavelength_nm: float) -> int | None:
        """The index of a wavelength within a reading, or None if a reading is one number."""
        return None

    def wavelength_fault(self, wavelength_nm: float) -> str | None:
        """Return why it cannot read a wavelength, or None if it can.

        The text continues a sentence that begins with the detector's name.
        """
        return None

    @abstractmethod
    def signal_of(self, readings: Sequence[Any]) -> Floats:
        """Convert a driver's readings to a block's signal. Raises ValueError for a wrong shape."""

    def series(self, signal: Floats, wavelength_nm: float = math.nan) -> Floats:
        """Return one number per reading: that at a wavelength, or for NaN the channels' mean."""
        return signal

    def served(self, block: Block, points: Points) -> list[tuple[int, int | None]]:
        """The points that a block of reflected readings measures, each with its channel."""
        return [(block.point, None)]

    def duration_s(self, readings: int, reading_s: float, settling_s: float) -> float:
        """The typical time for a block, given that of a reading and the meter's settling time."""
        return settling_s + readings * reading_s


@dataclass(frozen=True)
class SingleElement(DetectorKind):
    """A photodiode or photomultiplier: one number for each reading."""

    def signal_of(self, readings: Sequence[Any]) -> Floats:
        _require_size(readings, 1)
        return np.array(readings, dtype=float)


@dataclass(frozen=True)
class SpectralArray(DetectorKind):
    """A spectroradiometer: a spectrum for each reading, at rising wavelengths of any spacing."""

    wavelengths_nm: Sequence[float]

    takes_own_dark: ClassVar[bool] = True
    sets_own_exposure: ClassVar[bool] = True
    unit: ClassVar[str | None] = "W/(sr m² nm)"
    typical_exposure_s: ClassVar[float] = 2.5  # it is longer in weak light

    @property
    def channels_nm(self) -> Sequence[float]:
        return self.wavelengths_nm

    def channel(self, wavelength_nm: float) -> int:
        """The index of the channel nearest to a wavelength."""
        channels = self.wavelengths_nm
        above = bisect_left(channels, wavelength_nm, 1, len(channels) - 1)
        nearer_below = wavelength_nm - channels[above - 1] < channels[above] - wavelength_nm
        return above - 1 if nearer_below else above

    def wavelength_fault(self, wavelength_nm: float) -> str | None:
        channels = self.wavelengths_nm
        nearest_nm = channels[self.channel(wavelength_nm)]
        if abs(nearest_nm - wavelength_nm) <= _CHANNEL_TOLERANCE_NM:
            return None
        span = f"from {channels[0]:g} to {channels[-1]:g}"
        if isinstance(channels, range) and channels.step == 1:
            return f"reads whole nanometres {span}, not {wavelength_nm:g} nm"
        return f"has channels {span} nm; the nearest to {wavelength_nm:g} is at {nearest_nm:.10g}"

    def signal_of(self, readings: Sequence[Any]) -> Floats:
        _require_size(readings, len(self.wavelengths_nm))
        return np.array(readings, dtype=float)

    def series(self, signal: Floats, wavelength_nm: float = math.nan) -> Floats:
        if math.isnan(wavelength_nm):
            return np.asarray(signal.mean(axis=1))
        return signal[:, self.channel(wavelength_nm)]

    def served(self, block: Block, points: Points) -> list[tuple[int, int | None]]:
        if not block.is_spectrum:  # a table of readings lists each wavelength by itself
            return super().served(block, points)
        return [
            (point, self.channel(float(points.wavelength_nm[point])))
            for point in points.in_view_of(block.point)
            if points.band[point] == points.band[block.point]
        ]

    def duration_s(self, readings: int, reading_s: float, settling_s: float) -> float:
        return readings * max(reading_s, self.typical_exposure_s)


def _require_size(readings: Sequence[Any], size: int) -> None:
    """Raise ValueError unless a reading has `size` values."""
    if (found := np.size(readings[0])) != size:
        raise ValueError(f"a reading has {found} values. Correct its channels_nm in the bench file")
