"""Spectra at fixed geometries, as certificates and earlier runs give them.

They are interpolated in wavelength by PCHIP, a piecewise cubic that does not overshoot. They are
never extrapolated, and never interpolated between geometries.
"""

from collections.abc import Iterator

import numpy as np

from gonio.errors import RefusedError
from gonio.evaluation.spectrum_models import interpolation_u_rel
from gonio.geometry.angles import Geometry, directions
from gonio.model.arrays import Floats, Ints


def geometry_keys(angles_deg: Floats) -> list[tuple[float, ...]]:
    """Return a key for each geometry (N, 4), equal for equal directions however written."""
    vectors = np.concatenate(directions(angles_deg), axis=-1).round(5) + 0.0  # turns −0 into 0
    return [tuple(row) for row in vectors.tolist()]


class TabulatedSpectra:
    """Columns of values against geometry and wavelength. Rows that repeat both are averaged.

    Attributes:
        name: The name of the file, for messages.
        angles_deg: The geometry of each row.
        wavelength_nm: The wavelength of each row.
        columns: The values, with the shape (rows, columns).
    """

    def __init__(
        self, name: str, angles_deg: Floats, wavelength_nm: Floats, columns: Floats
    ) -> None:
        self.name, self.angles_deg, self.wavelength_nm = name, angles_deg, wavelength_nm
        self.columns = columns
        self._rows: dict[tuple[float, ...], list[int]] = {}
        for row, key in enumerate(geometry_keys(angles_deg)):
            self._rows.setdefault(key, []).append(row)

    @property
    def range_nm(self) -> tuple[float, float]:
        """The shortest and the longest wavelength that all its geometries cover."""
        spectra = [self.wavelength_nm[rows] for rows in self._rows.values()]
        return float(max(map(np.min, spectra))), float(min(map(np.max, spectra)))

    def at(self, angles_deg: Floats, wavelength_nm: Floats, hold_ends: bool = False) -> Floats:
        """Return the values at N points, with the shape (N, columns).

        With `hold_ends`, a wavelength outside the table's range has the values at its end.

        Raises:
            RefusedError: The table lacks a geometry, or a wavelength is outside its range.
        """
        found = np.empty((len(wavelength_nm), self.columns.shape[1]))
        for points, known_nm, values in self._spectra(angles_deg):
            found[points] = self._interpolated(known_nm, values, wavelength_nm[points], hold_ends)
        return found

    def interpolation_u_rel(self, angles_deg: Floats, wavelength_nm: Floats) -> Floats:
        """Return the relative uncertainty of the first column at N points, from interpolating."""
        found = np.empty(len(wavelength_nm))
        for points, known_nm, values in self._spectra(angles_deg):
            held_nm = wavelength_nm[points].clip(known_nm[0], known_nm[-1])
            wanted_nm, which = np.unique(held_nm, return_inverse=True)
            used = self._interpolated(known_nm, values, wanted_nm, True)[:, 0]
            found[points] = interpolation_u_rel(known_nm, values[:, 0], wanted_nm, used)[which]
        return found

    def _spectra(self, angles_deg: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield for each geometry its points, and the table's wavelengths and values for it."""
        # Points come view by view, so equal geometries form a few long stretches.
        starts = np.flatnonzero(np.diff(angles_deg, axis=0, prepend=np.nan).any(axis=1))
        spans: dict[tuple[float, ...], list[range]] = {}
        ends = [*starts[1:], len(angles_deg)]
        for key, start, end in zip(geometry_keys(angles_deg[starts]), starts, ends, strict=True):
            spans.setdefault(key, []).append(range(start, end))
        for key, ranges in spans.items():
            points = np.concatenate(ranges)
            if key not in self._rows:
                geometry = Geometry(*angles_deg[points[0]])
                raise RefusedError(f"{self.name}: has no values for the geometry {geometry}")
            rows = self._rows[key]
            known_nm, slot, counts = np.unique(
                self.wavelength_nm[rows], return_inverse=True, return_counts=True
            )
            values = np.zeros((len(known_nm), self.columns.shape[1]))
            np.add.at(values, slot, self.columns[rows] / counts[slot, None])
            yield points, known_nm, values

    def _interpolated(
        self, known_nm: Floats, values: Floats, wanted_nm: Floats, hold_ends: bool
    ) -> Floats:
        """Interpolate the rows of one geometry."""
        from scipy.interpolate import PchipInterpolator

        if hold_ends:
            wanted_nm = wanted_nm.clip(known_nm[0], known_nm[-1])
        outside = ~((wanted_nm >= known_nm[0] - 1e-6) & (wanted_nm <= known_nm[-1] + 1e-6))
        if outside.any():
            raise RefusedError(
                f"{self.name}: covers {known_nm[0]:g} to {known_nm[-1]:g} nm, not "
                f"{wanted_nm[outside][0]:g} nm, and is never extrapolated"
            )
        if len(known_nm) == 1:
            return values
        return np.asarray(PchipInterpolator(known_nm, values)(wanted_nm))
