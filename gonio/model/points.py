"""The points of a run: what is to be measured, one row for each result."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gonio.model.arrays import Floats, Ints, Texts


@dataclass(frozen=True)
class Points:
    """A table of N points, each a geometry, a position, a wavelength and a polarization.

    The requested points come first, in the scan's order. Any that are measured only to give the
    BRDF's slopes follow them. The names of the fields are stored in run files.

    Attributes:
        angles_deg: θi, φi, θr and φr, with the shape (N, 4).
        position_mm: The x and y on the sample, with the shape (N, 2).
        wavelength_nm: The wavelength.
        polarization: "unpolarized", "s", "p" or "stokes".
        view: A number that is equal for the points of one geometry at one position.
        band: A number that is equal for points with the same optical path.
        source: The name of the source in the bench file.
        detector: The name of the detector in the bench file.
        requested: Whether the scan asked for the point, so that it gets a result.
        refusal: Why the bench cannot measure the point, or "" if it can.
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

    def grid_width(self) -> int | None:
        """Return the number of points in a view if the table is a grid, and otherwise None.

        In a grid the views come in rising order, and all have the same wavelengths.
        """
        changes = self.view != self.view[0]
        width = int(np.argmax(changes)) if changes.any() else len(self)
        if len(self) % width:
            return None
        view, wavelength_nm = (each.reshape(-1, width) for each in (self.view, self.wavelength_nm))
        alike = (view == view[:, :1]).all() and (wavelength_nm == wavelength_nm[0]).all()
        return width if alike and (np.diff(view[:, 0]) > 0).all() else None

    def with_joined_views(self) -> "Points":
        """Return these points with one view number for each spectrum that was taken in parts.

        A plan may ask for the wavelengths of a geometry one at a time, each as a view of its own.
        They are each other's neighbours all the same. A view joins the last one of its geometry
        and position, unless it repeats one of that one's wavelengths.
        """
        if self.grid_width():
            return self
        joined = self.view.copy()
        latest: dict[tuple[Any, ...], tuple[int, set[float]]] = {}
        for rows in np.split(np.arange(len(self)), np.flatnonzero(np.diff(self.view)) + 1):
            first, wavelengths_nm = rows[0], set(self.wavelength_nm[rows].tolist())
            place = (*self.angles_deg[first], *self.position_mm[first], self.polarization[first])
            if place not in latest or latest[place][1] & wavelengths_nm:
                latest[place] = self.view[first], set()
            latest[place][1].update(wavelengths_nm)
            joined[rows] = latest[place][0]
        return replace(self, view=joined)

    def take(self, rows: Any) -> "Points":
        """Return the points that a slice, a mask or an array of rows selects."""
        return Points(**{name: column[rows] for name, column in self.columns().items()})
