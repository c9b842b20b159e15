"""The points of a run: what is to be measured, one row for each result."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gonio.model.arrays import Floats, Ints, Texts


@dataclass(frozen=True)
class Points:
    """Those asked for come first, in the scan's order; then any that only serve for slopes."""

    angles_deg: Floats  # (N, 4)
    position_mm: Floats  # (N, 2)
    wavelength_nm: Floats
    polarization: Texts  # "unpolarized", "s", "p" or "stokes"
    view: Ints  # equal for the wavelengths of one geometry at one position
    band: Ints  # equal where the optical path is the same
    source: Texts
    detector: Texts
    requested: NDArray[np.bool_]
    refusal: NDArray[np.object_]  # the reason, or ""

    @classmethod
    def concatenate(cls, parts: Iterable["Points"]) -> "Points":
        """Join the rows of one or more tables in order. `view` and `band` are not renumbered."""
        tables = [part.columns() for part in parts]
        if not tables:
            raise ValueError("there are no points to concatenate")
        return cls(**{name: np.concatenate([t[name] for t in tables]) for name in tables[0]})

    def __len__(self) -> int:
        return len(self.view)

    def columns(self) -> dict[str, Any]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def in_view_of(self, point: int) -> range:
        """The points of a scan's view stand together."""
        return range(*np.searchsorted(self.view, self.view[point] + np.array([0, 1])))

    def grid_width(self) -> int | None:
        """The number of wavelengths, if views follow each other and all have the same ones."""
        width = int(np.argmax(self.view != self.view[0])) or len(self)
        if len(self) % width:
            return None
        view, wavelength_nm = (each.reshape(-1, width) for each in (self.view, self.wavelength_nm))
        alike = (view == view[:, :1]).all() and (wavelength_nm == wavelength_nm[0]).all()
        return width if alike and (np.diff(view[:, 0]) > 0).all() else None

    def take(self, rows: Any) -> "Points":
        return Points(**{name: column[rows] for name, column in self.columns().items()})
