"""Groups a run's points into the curves and maps that they support.

A run does not say what was scanned. So for each variable, the points are grouped by all the others,
and a group with enough different values of that variable becomes a curve or a map.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gonio.model.arrays import Floats, Ints
from gonio.model.results import Results
from gonio.report.wording import format_geometry

_T = TypeVar("_T")
_MIN_MAP_DIRECTIONS = 12


class Series(NamedTuple):
    """One curve or map: its rows in the results, and its label."""

    label: str  # what sets it apart from the others of its family
    rows: Ints


@dataclass(frozen=True)
class Family:
    """A family of curves or maps: groups of points, within each of which only x varies.

    Attributes:
        title: Follows the quantity's name in a plot's title, as in "against incidence".
        x_label: The label of the x axis.
        x: Its value for every point of the run. A map has two columns.
        groups: The rows of each curve or map. A curve's are in the order of x.
        descriptors: Gives the texts, such as "550 nm", that a row shares with its group.
        point_label: Gives a row's tick label, if x only counts the points. Otherwise None.
    """

    title: str
    x_label: str
    x: Floats
    groups: list[Ints]
    descriptors: Callable[[int], list[str]]
    point_label: Callable[[int], str] | None = None

    def select(self, most: int) -> tuple[list[Series], str]:
        """Return up to `most` series, evenly chosen, and a text of what they have in common."""
        groups = evenly_spaced(self.groups, most)
        descriptors = [self.descriptors(int(rows[0])) for rows in groups]
        common = _common_to_all(descriptors)
        labels = (", ".join(text for text in texts if text not in common) for texts in descriptors)
        return list(map(Series, labels, groups)), ", ".join(common)


def _common_to_all(lists: Sequence[list[str]]) -> list[str]:
    return [text for text in lists[0] if all(text in other for other in lists)]


def evenly_spaced(items: Sequence[_T], most: int) -> list[_T]:
    """Return up to `most` items, spread evenly from the first to the last."""
    indices = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(index)] for index in indices]


class PointGrouper:
    """Finds the families of curves and maps in a run's results."""

    def __init__(self, results: Results) -> None:
        self._points = points = results.points
        self._measured = np.isfinite(results.budget.value)
        self._quantity = quantity = results.quantity
        self._theta_i, self._phi_i, self._theta_r, self._phi_r = points.angles_deg.round(6).T
        # The viewing angle from the normal on the side of the detector.
        self._polar = 180 - self._theta_r if quantity.transmitted else self._theta_r
        # φr − φi, taken as 0 for a view along the normal, which has no azimuth.
        azimuth = np.round(self._phi_r - self._phi_i, 6) % 360
        self._azimuth = np.where(self._polar > 0, azimuth, 0.0)
        self._in_plane = self._azimuth % 180 == 0
        self._position_mm = list(points.position_mm.T)
        self._off_centre = bool(points.position_mm.any())
        self._polarization_code = np.unique(points.polarization, return_inverse=True)[1]

    def curves(self) -> dict[str, Family]:
        """Return the families of curves that are worth a plot, by name.

        Spectra and curves in the plane of incidence are always kept. Another family is left out if
        the maps and the families before it show all of its points already.
        """
        found = {"spectra": self._spectra()}
        drawn = np.zeros(len(self._points), dtype=bool)
        for rows in self.hemispheres().groups + self.surfaces().groups:
            drawn[rows] = True
        for name, family in self._cuts().items():
            rows = np.concatenate([np.zeros(0, np.intp), *family.groups])
            if name == "in-plane" or not drawn[rows].all():
                found[name] = family
                drawn[rows] = True
        if not found["spectra"].groups and not drawn[self._measured].all():
            found["points"] = self.every_point()
        return {name: family for name, family in found.items() if family.groups}

    def hemispheres(self) -> Family:
        """Return a map over the viewing directions for each incidence that has enough of them."""
        phi = np.radians(self._phi_r)
        xy = self._polar[:, None] * np.c_[np.cos(phi), np.sin(phi)]
        keys = [self._theta_i, self._phi_i, self._points.wavelength_nm, *self._position_mm]
        groups = [
            rows
            for rows in self._groups(keys, self._polar, 3)
            if len(rows) >= _MIN_MAP_DIRECTIONS
            and np.count_nonzero(~self._in_plane[rows]) >= _MIN_MAP_DIRECTIONS / 2
            and len(np.unique(self._phi_r[rows][self._polar[rows] > 0] % 180)) > 2
        ]
        return Family(
            "hemisphere",
            "",
            xy,
            groups,
            self._describer(self._incidence_text, self._wavelength_text),
        )

    def surfaces(self) -> Family:
        """Return a map over the sample for each geometry whose positions vary in x and y."""
        keys = [*self._points.angles_deg.T, self._points.wavelength_nm]
        groups = [
            rows
            for rows in self._groups(keys, self._position_mm[0], 2)
            if np.ptp(self._position_mm[1][rows])
        ]
        describe = self._describer(self._geometry_text, self._wavelength_text, with_position=False)
        return Family("over the sample", "", self._points.position_mm, groups, describe)

    def every_point(self) -> Family:
        """Return all points as one series against their index, which suits any run."""
        rows = np.arange(len(self._points))
        describe = self._describer(self._geometry_text, self._wavelength_text)
        common = _common_to_all([describe(row) for row in evenly_spaced(range(len(rows)), 100)])

        def label(row: int) -> str:
            return ", ".join(text for text in describe(row) if text not in common)

        return Family("by point", "Point", rows.astype(float), [rows], lambda _: common, label)

    def _spectra(self) -> Family:
        x = self._points.wavelength_nm
        groups = self._groups([*self._points.angles_deg.T, *self._position_mm], x, 2)
        return Family("spectra", "Wavelength / nm", x, groups, self._describer(self._geometry_text))

    def _cuts(self) -> dict[str, Family]:
        """Return the families along one angle or one axis of the sample, the preferred first."""
        theta_i, phi_i, theta_r, azimuth = self._theta_i, self._phi_i, self._theta_r, self._azimuth
        quantity = self._quantity

        def viewing(row: int) -> str:
            return quantity.beam_name if quantity.follows_beam else f"θr = {theta_r[row]:g}°"

        def both_thetas(row: int) -> str:
            return f"θi = {theta_i[row]:g}°, θr = {theta_r[row]:g}°"

        polar = "180° − θr" if quantity.transmitted else "θr"
        return {
            "in-plane": self._angle_cut(
                "in the plane of incidence",
                f"{polar} / °, negative on the {quantity.beam_name} side",
                x=np.where(azimuth == 180, -self._polar, self._polar),
                fixed=[theta_i, phi_i],
                describe=self._incidence_text,
                where=self._in_plane,
            ),
            "azimuth": self._angle_cut(
                "against azimuth",
                "φr − φi / °",
                x=azimuth,
                fixed=[theta_i, phi_i, theta_r],
                describe=both_thetas,
            ),
            "incidence": self._angle_cut(
                "against incidence",
                "θi / °",
                x=theta_i,
                fixed=[phi_i] if quantity.follows_beam else [phi_i, theta_r, azimuth],
                describe=viewing,
            ),
            "rotation": self._angle_cut(
                "against the sample's rotation",
                "φi / °",
                x=phi_i,
                fixed=[theta_i, theta_r, azimuth],
                describe=both_thetas,
            ),
            "along-x": self._position_cut(0),
            "along-y": self._position_cut(1),
        }

    def _angle_cut(
        self,
        title: str,
        x_label: str,
        *,
        x: Floats,
        fixed: list[Floats],
        describe: Callable[[int], str],
        where: Any = True,
    ) -> Family:
        """Return curves against the angle `x`, along each of which the `fixed` angles are equal."""
        groups = self._groups([*fixed, self._points.wavelength_nm, *self._position_mm], x, 3, where)
        return Family(title, x_label, x, groups, self._describer(describe, self._wavelength_text))

    def _position_cut(self, axis: int) -> Family:
        """Return curves along the sample's x axis (0) or y axis (1)."""
        x, other = self._position_mm[axis], self._position_mm[1 - axis]
        groups = self._groups([*self._points.angles_deg.T, self._points.wavelength_nm, other], x, 3)
        describe = self._describer(self._geometry_text, self._wavelength_text, with_position=False)
        return Family("across the sample", f"{'xy'[axis]} / mm", x, groups, describe)

    def _groups(self, keys: Iterable[Any], x: Floats, least: int, where: Any = True) -> list[Ints]:
        """Group the rows that agree in all keys and in polarization, and sort each by x.

        Only rows in the mask `where` count, and only groups with results at `least` different
        values of x are kept. The groups are in the order of the scan.
        """
        rows = np.flatnonzero(np.broadcast_to(where, len(x)))
        if not len(rows):
            return []
        table = np.array([*keys, self._polarization_code])[:, rows]
        order = np.lexsort((x[rows], *table))
        starts = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
        groups = (
            group
            for group in np.split(rows[order], starts)
            if len(group) >= least and len(np.unique(x[group[self._measured[group]]])) >= least
        )
        return sorted(groups, key=np.min)

    def _describer(
        self, *parts: Callable[[int], str], with_position: bool = True
    ) -> Callable[[int], list[str]]:
        """Return a function that gives a row's `parts`, position and polarization as texts."""

        def describe(row: int) -> list[str]:
            texts, state = [part(row) for part in parts], self._points.polarization[row]
            if with_position and self._off_centre:
                texts.append("at ({:g}, {:g}) mm".format(*self._points.position_mm[row]))
            return [*texts, f"{state}-polarized"] if state in ("s", "p") else texts

        return describe

    def _geometry_text(self, row: int) -> str:
        return format_geometry(self._points.angles_deg[row])

    def _wavelength_text(self, row: int) -> str:
        return f"{self._points.wavelength_nm[row]:g} nm"

    def _incidence_text(self, row: int) -> str:
        text = f"θi = {self._theta_i[row]:g}°"
        return f"{text}, φi = {self._phi_i[row]:g}°" if self._phi_i[row] else text
