"""The kinds of detector, and all that generic code needs to know about each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gonio.model.arrays import Floats


class DetectorKind(ABC):
    """How a detector's readings are shaped, and what they need from the rest of the bench."""

    # True if each reading comes with its dark signal already subtracted.
    takes_own_dark: ClassVar[bool] = False
    # The unit of a reading, if the kind fixes it. Otherwise the meter's driver gives it.
    unit: ClassVar[str | None] = None

    @property
    def channels_nm(self) -> range | None:
        """The wavelengths in one reading, or None if the monochromator selects a single one."""
        return None

    def channel(self, wavelength_nm: float) -> int | None:
        """The index of a wavelength within a reading, or None if a reading is one number."""
        return None if self.channels_nm is None else self.channels_nm.index(round(wavelength_nm))

    @abstractmethod
    def signal_of(self, readings: Sequence[Any]) -> Floats:
        """A driver's readings as the signal of a block. Raises ValueError for a wrong shape."""

    def series(self, signal: Floats, wavelength_nm: float = math.nan) -> Floats:
        """One number for each reading: that at the wavelength, or for NaN the mean over all."""
        if self.channels_nm is None:
            return signal
        if math.isnan(wavelength_nm):
            return np.asarray(signal.mean(axis=1))
        return signal[:, self.channel(wavelength_nm)]


@dataclass(frozen=True)
class SingleElement(DetectorKind):
    """A photodiode or photomultiplier: one number for each reading."""

    def signal_of(self, readings: Sequence[Any]) -> Floats:
        _require_size(readings, 1)
        return np.array(readings, dtype=float)


@dataclass(frozen=True)
class SpectralArray(DetectorKind):
    """A spectroradiometer: a spectrum for each reading, with one value for each nanometre."""

    wavelengths_nm: range

    takes_own_dark: ClassVar[bool] = True
    unit: ClassVar[str | None] = "W/(sr m² nm)"

    @property
    def channels_nm(self) -> range:
        return self.wavelengths_nm

    def signal_of(self, readings: Sequence[Any]) -> Floats:
        _require_size(readings, len(self.wavelengths_nm))
        return np.array(readings, dtype=float)


def _require_size(readings: Sequence[Any], size: int) -> None:
    if (found := np.size(readings[0])) != size:
        raise ValueError(f"a reading has {found} values. Correct its channels_nm in the bench file")
