"""A block of readings, with the state of the bench while it was taken."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gonio.model.arrays import Floats, Ints

DARK = "_dark"
RETARDER_ANGLES_DEG = tuple(22.5 * step for step in range(8))


@dataclass(slots=True)
class Block:
    """Readings taken with nothing changed between them. What does not apply is NaN or −1."""

    role: str  # "incident", "reflected" or "reference", each also with "_dark"
    signal: Floats  # (n,), or (n, channels) from an array detector
    monitor: Floats  # (n,), or empty
    time_s: Floats  # (n,), on the bench's clock
    source: str
    detector: str
    number: int = -1  # rises through the run; a pause can make the engine repeat one
    bracket: int = 0
    attempt: int = 0  # differs each time that a bracket is begun
    dark: int = -1  # the number of the dark block that was taken for it
    closes: bool = False  # the bracket is whole with this block
    point: int = -1  # for a spectrum, the first of those it serves
    group: int = -1  # in a table of readings, the `point` that groups a bracket
    asked_deg: tuple[float, ...] = (math.nan,) * 4
    polarization: str = ""  # "s", "p", or "" where the light is not polarized
    setting_deg: float = math.nan  # asked of the polarizer or the retarder
    wavelength_nm: float = math.nan  # as asked for
    gain_v_per_a: float = math.nan
    range: float = math.nan  # the meter's full scale
    monitor_range: float = math.nan
    filter_s: float = math.nan  # the time constant of the meter's low-pass
    filter_order: int = 0
    sequential: bool = False  # reading stopped when the uncertainty met its target
    move: int = -1  # changes whenever the goniometer has moved
    # As read back:
    angles_deg: tuple[float, ...] = (math.nan,) * 4
    position_mm: tuple[float, ...] = (math.nan,) * 2
    axes: tuple[float, ...] = (math.nan,) * 6
    ring_deg: float = math.nan
    rotator_deg: float = math.nan
    monochromator_nm: float = math.nan
    shutter_open: bool = True
    aperture_c: float = math.nan
    room_c: float = math.nan

    @property
    def is_dark(self) -> bool:
        return self.role.endswith(DARK)

    @property
    def is_spectrum(self) -> bool:
        """Whether each reading has several channels. One from a table of readings never has."""
        return self.signal.ndim == 2

    @classmethod
    def from_fields(cls, values: dict[str, Any]) -> "Block":
        known = {name: values[name] for name in BLOCK_FIELDS if name in values}
        for name in SERIES:
            known[name] = np.array(known[name], dtype=float)
        if channels := values.get("channels"):
            known["signal"] = known["signal"].reshape(-1, channels)
        for name in VECTORS:
            if name in known:
                known[name] = tuple(known[name])
        return cls(**known)

    def fields(self) -> dict[str, Any]:
        """As a Bluesky event holds them: spectra end to end, with their number of `channels`."""
        values = {name: getattr(self, name) for name in BLOCK_FIELDS}
        channels = self.signal.shape[1] if self.is_spectrum else 0
        return values | {"signal": self.signal.ravel(), "channels": channels}


BLOCK_FIELDS = tuple(column.name for column in fields(Block))
SERIES = ("signal", "monitor", "time_s")
VECTORS = {"asked_deg": 4, "angles_deg": 4, "position_mm": 2, "axes": 6}


def used_blocks(bracket: Ints, attempt: Ints, closes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which blocks count: those of each bracket's first whole attempt."""
    whole = dict(zip(bracket[closes][::-1].tolist(), attempt[closes][::-1].tolist(), strict=True))
    return np.equal([whole.get(each, -1) for each in bracket.tolist()], attempt)
