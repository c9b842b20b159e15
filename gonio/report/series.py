"""Sorts a run's points into the curves and maps that they support."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gonio.model.arrays import Floats, Ints
from gonio.model.results import Results
from gonio.report.wording import format_geometry

_T = TypeVar("_T")
_LEAST_DIRECTIONS = 12


class Series(NamedTuple):
    label: str  # what sets it apart from the others of its family
    rows: Ints


@dataclass(frozen=True)
class Family:
    """Sets of points in which one thing varies."""

    title: str
    x_label: str
    x: Floats  # for every point of the run; two columns for a map
    groups: list[Ints]  # each in the order of x
    descriptors: Callable[[int], list[str]]  # what a point shares with its group
    point_label: Callable[[int], str] | None = None  # of the points, where x only counts them

    def select(self, most: int) -> tuple[list[Series], str]:
        """Up to `most` series, and what they all have in common."""
        groups = evenly_spaced(self.groups, most)
        words = [self.descriptors(int(rows[0])) for rows in groups]
        common = [word for word in words[0] if all(word in others for others in words)]
        labels = (", ".join(word for word in own if word not in common) for own in words)
        return list(map(Series, labels, groups)), ", ".join(common)


def evenly_spaced(items: Sequence[_T], most: int) -> list[_T]:
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places]


class PointGrouper:
    def __init__(self, results: Results) -> None:
        self._points = points = results.points
        self._measured = np.isfinite(results.budget.value)
        self._quantity = quantity = results.quantity
        self._theta_i, self._phi_i, self._theta_r, self._phi_r = points.angles_deg.round(6).T
        self._polar = 180 - self._theta_r if quantity.transmitted else self._theta_r
        # A view along the normal has no azimuth.
        self._turn = np.round(self._phi_r - self._phi_i, 6) % 360 * (self._polar > 0)
        self._in_plane = self._turn % 180 == 0
        self._place = list(points.position_mm.T)
        self._moved = bool(points.position_mm.any())
        self._state = np.unique(points.polarization, return_inverse=True)[1]

    def curves(self) -> dict[str, Family]:
        """A family is left out if those before it already show its points against an angle."""
        found = {"spectra": self._spectra()}
        drawn = np.zeros(len(self._points), dtype=bool)
        for rows in self.hemispheres().groups + self.surfaces().groups:
            drawn[rows] = True
        for name, family in self._cuts().items():
            rows = np.concatenate([np.zeros(0, np.intp), *family.groups])
            if name == "in-plane" or not drawn[rows].all():
                found[name], drawn[rows] = family, True
        if not found["spectra"].groups and not drawn[self._measured].all():
            found["points"] = self.every_point()
        return {name: family for name, family in found.items() if family.groups}

    def hemispheres(self) -> Family:
        phi = np.radians(self._phi_r)
        xy = self._polar[:, None] * np.c_[np.cos(phi), np.sin(phi)]
        keys = [self._theta_i, self._phi_i, self._points.wavelength_nm, *self._place]
        groups = [
            rows
            for rows in self._groups(keys, self._polar, 3)
            if len(rows) >= _LEAST_DIRECTIONS
            and np.count_nonzero(~self._in_plane[rows]) >= _LEAST_DIRECTIONS / 2
            and len(np.unique(self._phi_r[rows][self._polar[rows] > 0] % 180)) > 2
        ]
        return Family("hemisphere", "", xy, groups, self._words(self._incidence, self._colour))

    def surfaces(self) -> Family:
        keys = [*self._points.angles_deg.T, self._points.wavelength_nm]
        groups = [
            rows for rows in self._groups(keys, self._place[0], 2) if np.ptp(self._place[1][rows])
        ]
        words = self._words(self._geometry, self._colour, placed=False)
        return Family("over the sample", "", self._points.position_mm, groups, words)

    def every_point(self) -> Family:
        rows, words = np.arange(len(self._points)), self._words(self._geometry, self._colour)
        ends = [words(row) for row in evenly_spaced(range(len(rows)), 100)]
        common = [word for word in ends[0] if all(word in others for others in ends)]

        def name(row: int) -> str:
            return ", ".join(word for word in words(row) if word not in common)

        return Family("by point", "Point", rows.astype(float), [rows], lambda _: common, name)

    def _spectra(self) -> Family:
        x = self._points.wavelength_nm
        groups = self._groups([*self._points.angles_deg.T, *self._place], x, 2)
        return Family("spectra", "Wavelength / nm", x, groups, self._words(self._geometry))

    def _cuts(self) -> dict[str, Family]:
        theta_i, phi_i, theta_r, turn = self._theta_i, self._phi_i, self._theta_r, self._turn
        wavelength, angles = self._points.wavelength_nm, list(self._points.angles_deg.T)
        quantity = self._quantity

        def cut(
            title: str,
            label: str,
            x: Floats,
            keys: list[Floats],
            words: Callable[[int], str],
            where: Any = True,
        ) -> Family:
            groups = self._groups([*keys, wavelength, *self._place], x, 3, where)
            return Family(title, label, x, groups, self._words(words, self._colour))

        def viewing(row: int) -> str:
            return quantity.beam_name if quantity.follows_beam else f"θr = {theta_r[row]:g}°"

        def both(row: int) -> str:
            return f"θi = {theta_i[row]:g}°, θr = {theta_r[row]:g}°"

        def line(axis: int) -> Family:
            groups = self._groups(
                [*angles, wavelength, self._place[1 - axis]], self._place[axis], 3
            )
            words = self._words(self._geometry, self._colour, placed=False)
            return Family(
                "across the sample", f"{'xy'[axis]} / mm", self._place[axis], groups, words
            )

        signed = np.where(turn == 180, -self._polar, self._polar)
        polar = "180° − θr" if quantity.transmitted else "θr"
        side = quantity.beam_name
        fixed = [phi_i] if quantity.follows_beam else [phi_i, theta_r, turn]
        return {
            "in-plane": cut(
                "in the plane of incidence", f"{polar} / °, negative on the {side} side",
                signed, [theta_i, phi_i], self._incidence, self._in_plane,
            ),
            "azimuth": cut(
                "against azimuth", "φr − φi / °", turn, [theta_i, phi_i, theta_r], both
            ),
            "incidence": cut("against incidence", "θi / °", theta_i, fixed, viewing),
            "rotation": cut(
                "against the sample's rotation", "φi / °", phi_i, [theta_i, theta_r, turn], both
            ),
            "along-x": line(0),
            "along-y": line(1),
        }  # fmt: skip

    def _groups(self, keys: Iterable[Any], x: Floats, least: int, where: Any = True) -> list[Ints]:
        """The rows that share all keys and have results at `least` values of x, as first listed."""
        rows = np.flatnonzero(np.broadcast_to(where, len(x)))
        if not len(rows):
            return []
        table = np.array([*keys, self._state])[:, rows]
        order = np.lexsort((x[rows], *table))
        starts = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
        groups = (
            group
            for group in np.split(rows[order], starts)
            if len(group) >= least and len(np.unique(x[group[self._measured[group]]])) >= least
        )
        return sorted(groups, key=np.min)

    def _words(
        self, *parts: Callable[[int], str], placed: bool = True
    ) -> Callable[[int], list[str]]:
        def words(row: int) -> list[str]:
            said, state = [part(row) for part in parts], self._points.polarization[row]
            if placed and self._moved:
                said.append("at ({:g}, {:g}) mm".format(*self._points.position_mm[row]))
            return [*said, f"{state}-polarized"] if state in ("s", "p") else said

        return words

    def _geometry(self, row: int) -> str:
        return format_geometry(self._points.angles_deg[row])

    def _colour(self, row: int) -> str:
        return f"{self._points.wavelength_nm[row]:g} nm"

    def _incidence(self, row: int) -> str:
        return f"θi = {self._theta_i[row]:g}°" + f", φi = {self._phi_i[row]:g}°" * bool(
            self._phi_i[row]
        )
