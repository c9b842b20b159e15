"""Read the BiRD universal BRDF format, version 1.0.

A file is JSON with `metadata`, and with `data` that holds a list of values for each variable.
"""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from gonio.errors import RefusedError
from gonio.geometry.angles import Floats
from gonio.tables import BrdfTable
from gonio.tables.headers import UNITS, plain, stated_k
from gonio.tables.quantities import ANGLES, reflection_angles
from gonio.tables.table import scaled
from gonio.tables.text import decode_noting

_STOKES = {"u": [1, 0, 0, 0], "s": [1, 1, 0, 0], "p": [1, -1, 0, 0]}


def read_bird(data: bytes, name: str) -> BrdfTable:
    """Read a file's content. Pairs of rows for s and p become one unpolarized row."""
    text, decoding_notes = decode_noting(data, name)
    try:
        root = json.loads(text)
    except json.JSONDecodeError as error:
        raise RefusedError(f"{name}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise RefusedError(f"{name} is nested too deeply, or holds an endless number") from None
    if not isinstance(_get(root, "data", "BRDF"), dict):
        older = "; this is the layout from before version 1.0" if _get(root, "head") else ""
        raise RefusedError(f"{name} is no BiRD 1.0 file: data.BRDF is missing{older}")
    columns = _Columns(root["data"], name, list(decoding_notes))
    brdf = columns.numbers("BRDF", "per solid angle")
    # The format forbids negative values, so gonio's own files keep them in a further variable.
    if signed := _get(root, "data", "adhoc_variables", "BRDF_signed"):
        columns.data["BRDF_signed"] = signed
        brdf = columns.numbers("BRDF_signed", "per solid angle")
    angles = np.stack([columns.numbers(key, "angle") for key in ANGLES], axis=1)
    angles = reflection_angles(angles, name, "check the unit")
    wavelength_nm, u = columns.wavelengths_nm(), columns.uncertainty(brdf)
    first, second, polarization = _row_pairs(columns, np.c_[angles, np.nan_to_num(wavelength_nm)])
    return BrdfTable(
        angles[first],
        wavelength_nm[first],
        (brdf[first] + brdf[second]) / 2,
        # One instrument measured both, so their errors are taken as fully correlated.
        None if u is None else (u[first] + u[second]) / 2,
        tuple(dict.fromkeys(columns.notes)),
        simulated=_get(root, "metadata", "method") == "simulation",
        sample=_text(root, "metadata", "sample", "name"),
        lab=_text(root, "metadata", "provenance", "organization"),
        polarization=polarization,
    )


def _get(node: Any, *keys: str) -> Any:
    """Follow keys into nested objects. Return None if one is missing."""
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return node


def _text(node: Any, *keys: str) -> str | None:
    """Return the text under the keys, or None if there is none or it is the format's "NA"."""
    text = _get(node, *keys)
    return text if isinstance(text, str) and text.strip() not in ("", "NA") else None


class _Columns:
    """The parallel lists under `data`, read with the checks that the schema lacks.

    `name` is what messages call the file. Assumptions made in reading are appended to `notes`.
    """

    def __init__(self, data: dict[str, Any], name: str, notes: list[str]) -> None:
        self.data, self.name, self.notes = data, name, notes
        self.count = 0  # no length is required of the BRDF itself, which sets that of the others
        self.count = len(self.values("BRDF"))

    def values(self, key: str) -> list[Any]:
        """Return a variable's list of values, which must be as long as the BRDF's."""
        values = _get(self.data, key, "values")
        if values is None:
            values = _get(self.data, key, "value")
            self.notes.append(f"data.{key} has 'value' where the schema asks for 'values'")
        return self._checked_list(values, key)

    def _checked_list(self, values: Any, key: str) -> list[Any]:
        if not isinstance(values, list) or not values:
            raise RefusedError(f"{self.name}: data.{key} has no list of values")
        if self.count and len(values) != self.count:
            raise RefusedError(
                f"{self.name}: data.{key} has {len(values)} values, but data.BRDF has {self.count}"
            )
        return values

    def _finite(self, values: list[Any], key: str) -> Floats:
        for point, value in enumerate(values, 1):
            if type(value) not in (int, float) or not abs(value) < 1e300:
                raise RefusedError(
                    f"{self.name}, point {point}: {value!r:.60} in data.{key} is not a number"
                )
        return np.array(values, dtype=float)

    def _unit_factor(self, unit: Any, key: str, kind: str) -> float:
        """Return the factor to gonio's unit. Refuse a unit of another kind than `kind`."""
        found, factor = UNITS.get(plain(str(unit)).lower(), ("", 0.0))
        if found != kind:
            raise RefusedError(f"{self.name}: {unit!r:.60} is no unit for data.{key}")
        return factor

    def numbers(self, key: str, kind: str) -> Floats:
        """Return a variable in gonio's unit for its `kind`, such as "angle" or "length"."""
        values = self._finite(self.values(key), key)
        return scaled(values, self._unit_factor(_get(self.data, key, "unit"), key, kind))

    def wavelengths_nm(self) -> Floats:
        """Return each row's wavelength, or NaN if the file gives none."""
        keys = [key for key in ("wavelength_i", "wavelength_r") if key in self.data]
        if not keys:
            self.notes.append("the file gives no wavelength")
            return np.full(self.count, np.nan)
        both = [self.numbers(key, "length") for key in keys]
        if (differs := ~np.isclose(both[0], both[-1])).any():
            raise RefusedError(
                f"{self.name}, point {np.argmax(differs) + 1}: wavelength_i and wavelength_r "
                "differ; gonio reads no bispectral BiRD data"
            )
        return both[0]

    def uncertainty(self, brdf: Floats) -> Floats | None:
        """Return the standard uncertainty of each BRDF in sr⁻¹, or None if the file has none."""
        if "uBRDF" in self.data:
            key, node, values = "uBRDF", self.data["uBRDF"], self.values("uBRDF")
        elif (node := _get(self.data, "BRDF", "uncertainty")) is not None:
            key, values = "BRDF.uncertainty", _get(node, "value")
            if isinstance(values, list):
                self.notes.append(f"data.{key} has a list where the schema asks for one number")
            else:
                values = [values] * self.count
            values = self._checked_list(values, key)
        else:
            return None
        u = self._finite(values, key)
        if (u < 0).any():
            raise RefusedError(f"{self.name}, point {np.argmax(u < 0) + 1}: data.{key} is negative")
        if _get(node, "unit") == "%":
            u = u * np.abs(brdf) / 100
        else:
            self._unit_factor(_get(node, "unit"), key, "per solid angle")  # only checks the unit
        return u / self._coverage_factor(node, key)

    def _coverage_factor(self, node: Any, key: str) -> float:
        """Find the coverage factor in the comments, since the format has no field for it."""
        comments = f"{_get(node, 'comments')} {_get(self.data, 'BRDF', 'comments')}".lower()
        factors, standard = stated_k(comments), "standard uncertaint" in comments
        if standard and "expanded" not in comments:
            return 1.0
        if len(factors) == 1 and (not standard or factors == {1.0}):
            self.notes.append(f"k = {min(factors):g}, as the comments say")
            return min(factors)
        if factors or "expanded" in comments:
            raise RefusedError(
                f"{self.name}: the comments leave the coverage factor of data.{key} in doubt; "
                "let them state one, as in k=2"
            )
        self.notes.append(f"data.{key} has no coverage factor; taken as a standard uncertainty")
        return 1.0

    def states(self, key: str) -> list[str]:
        """Return each row's polarization: "s", "p", "u" (unpolarized), or "" for any other."""
        if key not in self.data:
            return ["u"] * self.count
        states = []
        for point, value in enumerate(self.values(key), 1):
            state = next((s for s, stokes in _STOKES.items() if value in (s, stokes)), "")
            if not state and not (isinstance(value, list) and len(value) == 4):
                raise RefusedError(
                    f"{self.name}, point {point}: {value!r:.60} in data.{key} is neither "
                    "s, p, u nor a Stokes vector"
                )
            states.append(state)
        return states


def _row_pairs(columns: _Columns, points: Floats) -> tuple[list[int], list[int], str]:
    """Choose the two rows whose mean is each result. A row that stands alone is given twice.

    `points` has each row's angles and wavelength. Returns the first rows, the second rows, and the
    polarization of the results.
    """
    name, incident = columns.name, columns.states("polarization_i")
    detected = columns.states("polarization_r")
    if set(detected) == {"u"} and len(set(incident)) == 1 and incident[0]:
        all_rows = list(range(columns.count))
        if incident[0] == "u":
            return all_rows, all_rows, "unpolarized"
        columns.notes.append(f"the values are for {incident[0]}-polarized light")
        return all_rows, all_rows, incident[0]
    # Rows by point, then by incident state. Those with polarized detection are filed under "".
    rows: dict[bytes, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, point in enumerate(points):
        rows[point.tobytes()][incident[row] if detected[row] == "u" else ""].append(row)
    pairs: list[tuple[int, int]] = []
    for states in rows.values():
        if states["u"]:
            pairs += [(row, row) for row in states["u"]]
        elif states["s"] and len(states["s"]) == len(states["p"]):
            pairs += zip(states["s"], states["p"], strict=True)
            columns.notes.append("rows for s and p averaged to unpolarized light")
        else:
            first = min(row for listed in states.values() for row in listed)
            raise RefusedError(
                f"{name}, point {first + 1}: no unpolarized value follows; "
                "that needs polarization_i u, or both s and p, with polarization_r u or absent"
            )
    if unused := columns.count - len({row for pair in pairs for row in pair}):
        columns.notes.append(f"{unused} further polarized row(s) left out")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs], "unpolarized"
