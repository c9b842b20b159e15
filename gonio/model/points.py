"""The points of a run: what is to be measured, one row for each result."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gonio.model.arrays import Floats, Ints, Texts

# The `polarization` of a probe that is read through the analyzer, with the retarder at 0°.
ANALYZED = "analyzed"


@dataclass(frozen=True)
class Points:
    """A table of N points, each a geometry, a position, a wavelength and a polarization.

    The requested points come first, in the scan's order. Those that only serve the uncertainty
    budget follow: the views of `slopes = "measure"`, and then the probes. The names of the fields
    are stored in run files.

    Attributes:
        angles_deg: θi, φi, θr and φr, with the shape (N, 4).
        position_mm: The x and y on the sample, with the shape (N, 2).
        wavelength_nm: The wavelength.
        polarization: "unpolarized", "s", "p" or "stokes"; for a probe also `ANALYZED`.
        view: A number that is equal for the points of one geometry at one position.
        band: A number that is equal for points with the same optical path.
        source: The name of the source in the bench file.
        detector: The name of the detector in the bench file.
        requested: Whether the scan asked for the point, so that it gets a result.
        refusal: Why the bench cannot measure the point, or "" if it can.
        parent: For a probe, the row of the point that it was read beside; otherwise −1.
    """

    angles_deg: Floats
    position_mm: Floats
    wavelength_nm: Floats
    polarization: Texts
    view: Ints
    band: Ints
    source: Texts
    detector: Texts
    requested: NDArray[np.bool_]
    refusal: NDArray[np.object_]
    parent: Ints = field(default_factory=lambda: np.zeros(0, np.intp))

    def __post_init__(self) -> None:
        if len(self.parent) != len(self.view):  # as in the files of release 0.1.0
            object.__setattr__(self, "parent", np.full(len(self.view), -1))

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
        """Return the arrays by the names of their fields."""
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def in_view_of(self, point: int) -> range:
        """Return the rows in a point's view. `view` must be in rising order, as it is in a scan."""
        view = self.view[point]
        start, stop = np.searchsorted(self.view, [view, view + 1])
        return range(start, stop)

    def take(self, rows: Any) -> "Points":
        """Return the points that a slice, a mask or an array of rows selects.

        `parent` still counts the rows of this table.
        """
        return Points(**{name: column[rows] for name, column in self.columns().items()})
