"""The reader for spectra: a standard's certificate, or the spectrum of a sample or a source.

Such files often lack headers or units. The reader then infers which column is which, and whether
the values are percentages, from the numbers themselves, and notes each guess.
"""

import re
from dataclasses import dataclass

import numpy as np

from gonio.errors import RefusedError, suggest
from gonio.geometry.angles import Floats
from gonio.tables.headers import UNITS, parse_header, plain, stated_k
from gonio.tables.layout import read_table
from gonio.tables.quantities import check_unused_k, coverage_factors, wavelengths_nm
from gonio.tables.table import Table, scaled

# The highest value accepted as a fraction. A white standard's radiance factor can exceed 1.
MAX_FRACTION = 1.5
_QUANTITIES = {"reflectance": "reflectance", "radiancefactor": "radiance_factor", "brdf": "brdf"}
# The keys of columns that hold the values, and of columns that never do.
_VALUES = (*_QUANTITIES, "value")
_AUXILIARY = ("k", "bandwidth", "dof", "geometry", "comment", "note", "notes", "index", "point")
_UNCERTAINTY_KEY = re.compile(r"^[uU](_|$|rel|95)|^unc|uncert")
# Geometries such as 8°/h, 0:d and d/8.
_HEMISPHERICAL = re.compile(
    r"(?<![\d.:/])(\d{1,2}) ?(?:°|deg)? ?[/:] ?(h|d)(?:[ie]|em\w*|iffuse)?(?![a-z\d])"
    r"|(?<![a-z\d])d[ie]? ?[/:] ?(\d)(?!\d)"
)
# Geometries such as 0:45 and 45°a/0°.
_DIRECTIONAL = re.compile(r"(?<![\d.:/])(0|45) ?°?[acx]? ?[/:] ?(0|45)(?![\d:/]|\.\d)")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Values over wavelength, as a file gives them.

    Attributes:
        wavelength_nm: The wavelengths, ascending.
        value: The values, with percentages converted to fractions.
        uncertainty: The absolute uncertainty in the unit of `value`, not divided by `k`.
        k: Its coverage factor: 1 for a standard uncertainty, and None if the file does not say.
        geometry_hint: The geometry that the file mentions, such as "0:45" or "8/h". Only a
            directional one has a colon.
        notes: What was assumed in reading the file.
        quantity_hint: "reflectance", "radiance_factor" or "brdf", if the values' header says so.
    """

    wavelength_nm: Floats
    value: Floats
    uncertainty: Floats | None = None
    k: float | None = None
    geometry_hint: str | None = None
    notes: tuple[str, ...] = ()
    quantity_hint: str | None = None


def read_spectrum(
    data: bytes, name: str, column: str | None = None, fraction: bool = True
) -> Spectrum:
    """Read a spectrum, with its uncertainty if the file has one.

    Args:
        data: The file's content.
        name: The file's name, for messages.
        column: The header of the values to read, where there are several columns of them.
        fraction: Whether the values are a reflectance, which must lie from 0 to `MAX_FRACTION` and
            may be in percent without saying so. Pass False for any other spectrum.
    """
    table = read_table(data, name)
    notes = list(table.notes)
    wavelength_at = _wavelength_column(table, notes)
    wavelength_nm = wavelengths_nm(table, wavelength_at, notes)
    value_at, u_at = _value_columns(table, wavelength_at, column, notes)
    value = table.numbers(value_at, required=True)
    if fraction and column is None and re.match("absor|transm", table.headers[value_at].key):
        raise RefusedError(f"{name}: {table.label(value_at)} is no reflectance")
    percent = table.is_percent(value_at) or (fraction and _guess_percent(table, value_at, notes))
    if percent:
        value = scaled(value, 0.01)
        notes.append("values converted from percent")
    if fraction:
        _check_fractions(table, value_at, value, percent, notes)
    uncertainty, k = None, None
    if u_at is not None:
        uncertainty = _absolute_uncertainty(table, u_at, value, percent, notes)
        k = _coverage_factor(table, u_at, notes)
    order = _ascending_order(table, wavelength_nm, wavelength_at, notes)
    wavelength_nm, value = wavelength_nm[order], value[order]
    if fraction:
        notes += _notes_on_values_above_one(wavelength_nm, value)
    uncertainty = None if uncertainty is None else uncertainty[order]
    hint = _stated_geometry(table, value_at)
    if fraction and hint and ":" not in hint:
        notes.append(f"the file gives its geometry as {hint}, which is not the same as 0:45")
    quantity = _QUANTITIES.get(table.headers[value_at].key)
    return Spectrum(wavelength_nm, value, uncertainty, k, hint, tuple(notes), quantity)


def _check_fractions(
    table: Table, at: int, value: Floats, was_percent: bool, notes: list[str]
) -> None:
    """Refuse values that no reflectance can have, and note percentages that look like fractions."""
    if was_percent and value.max() < MAX_FRACTION / 100:
        notes.append("all values are below 1.5 %; check that they are not fractions")
    table.refuse(value < 0, "is negative", at)
    table.refuse(value > MAX_FRACTION, "is too high for a reflectance", at)


def _wavelength_column(table: Table, notes: list[str]) -> int:
    """Return the position of the wavelengths: by name, by the unit nm, or else by a guess."""
    if len(table.headers) < 2:
        raise RefusedError(f"{table.name} needs two columns, a wavelength and a value")
    if table.has("wavelength"):
        return table.index("wavelength")
    in_nm = [i for i, header in enumerate(table.headers) if header.unit == "nm"]
    if in_nm:
        at = in_nm[0]
    elif len(table.headers) == 2 and _values_come_first(table):
        at = 1
    else:
        at = 0
    notes.append(f"{table.label(at)} taken as the wavelength")
    return at


def _values_come_first(table: Table) -> bool:
    """Whether a table of two columns has its values first and its wavelengths second."""
    first, second = (table.numbers(i, required=True) for i in (0, 1))
    if not table.headers[0].text and _is_monotonic(first) and not _is_monotonic(second):
        return False  # small numbers before large ones can also be micrometres and counts
    return table.headers[0].key in _VALUES or bool(first.max() < 150 <= second.min())


def _is_monotonic(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _value_columns(
    table: Table, wavelength_at: int, column: str | None, notes: list[str]
) -> tuple[int, int | None]:
    """Return the positions of the values and, if there is one, of their uncertainty."""
    keys = {i: h.key for i, h in enumerate(table.headers) if i != wavelength_at}
    if not any(header.text for header in table.headers):
        return _unnamed_columns(table, list(keys), column, notes)
    uncertainties = [i for i, key in keys.items() if _UNCERTAINTY_KEY.search(key)]
    values = [
        i
        for i, key in keys.items()
        if i not in uncertainties and key not in _AUXILIARY and table.headers[i].text
    ]
    at = _choose_values(table, values, column, notes)
    matching = [i for i in uncertainties if keys[i][1:] == f"_{keys[at]}"]
    if not matching:
        # Where the user picked one of several spectra, a plain u may belong to another one.
        if column is None or len(values) == 1:
            matching = uncertainties
        elif uncertainties:
            notes.append(
                f"no uncertainty read: only a column u_{table.headers[at].text} would be its"
            )
    return at, _choose_uncertainty(table, matching)


def _choose_values(
    table: Table, candidates: list[int], column: str | None, notes: list[str]
) -> int:
    """Return the candidate named `column` or, without a name, the only plausible one."""
    if not candidates:
        raise RefusedError(f"{table.name} has no column of values; {table.describe()}")
    headers = table.headers
    names = [headers[i].text for i in candidates]
    if column is None:
        chosen = [i for i in candidates if headers[i].key in _VALUES] or candidates
    else:
        chosen = [i for i in candidates if headers[i].text.lower() == column.lower()]
        chosen = chosen or [i for i in candidates if headers[i].key == parse_header(column).key]
        if not chosen:
            raise RefusedError(f"{table.name} has no column {column!r}; {suggest(column, names)}")
    if len(chosen) > 1:
        raise RefusedError(
            f"{table.name} has several columns of values; choose one as `column`: "
            + ", ".join(names)
        )
    if column is None and len(candidates) > 1:
        notes.append(f"read {table.label(chosen[0])} among the columns {', '.join(names)}")
    return chosen[0]


def _choose_uncertainty(table: Table, candidates: list[int]) -> int | None:
    """Return the one candidate, if any. A standard uncertainty is preferred to the other kinds."""
    standard = [i for i in candidates if table.headers[i].key.split("_")[0] == "u"]
    chosen = standard or candidates
    if len(chosen) > 1:
        labels = " and ".join(map(table.label, candidates))
        raise RefusedError(f"{table.name}: {labels} could each be the uncertainty; keep one")
    return chosen[0] if chosen else None


def _unnamed_columns(
    table: Table, others: list[int], column: str | None, notes: list[str]
) -> tuple[int, int | None]:
    """Return the positions of the values and their uncertainty in a table without headers."""
    if column is not None:
        raise RefusedError(f"{table.name} has no column {column!r}; {table.describe()}")
    if len(others) == 1:
        return others[0], None
    value, third = (table.numbers(i, required=True) for i in others[:2])
    if len(others) > 2 or not np.all((third >= 0) & (third < 0.1 * np.abs(value))):
        raise RefusedError(
            f"{table.name} has {len(table.headers)} columns and no header to say what they are; "
            "add one, such as wavelength_nm, reflectance, u"
        )
    notes.append("no header; the third column is small, and taken as the uncertainty")
    return others[0], others[1]


def _guess_percent(table: Table, at: int, notes: list[str]) -> bool:
    """Whether reflectances without a unit are percentages. Refuse a mix of both kinds."""
    if UNITS.get(table.unit(at), ("",))[0] in ("ratio", "per solid angle"):
        return False
    value = table.numbers(at)
    high = value > MAX_FRACTION
    advice = "write (%) or (fraction) in the header"
    if np.median(value) > 2:
        # No spectrum falls from above 75 % to 1.5 % in one step.
        higher_neighbour = np.maximum(np.r_[0, value[:-1]], np.r_[value[1:], 0])
        mixed = ~high & (higher_neighbour > 75)
        table.refuse(mixed, f"looks like a fraction among percentages; {advice}", at)
        notes.append("values have no unit; taken as percent")
        return True
    table.refuse(high, f"looks like a percentage among fractions; correct it, or {advice}", at)
    title_says_percent = any(
        re.search(r"(?i)[(\[]%[)\]]|in (%|percent)|%R\b", text) for text in table.remarks
    )
    if title_says_percent and not table.headers[at].text:
        raise RefusedError(
            f"{table.name} speaks of percent, but its values look like fractions; {advice}"
        )
    notes.append("values have no unit; taken as fractions")
    return False


def _absolute_uncertainty(
    table: Table, at: int, value: Floats, percent: bool, notes: list[str]
) -> Floats:
    """Return the uncertainty in column `at`, in the unit of `value`.

    `percent` says that the file gave the values in percent. An uncertainty is then in percentage
    points, whereas one in percent beside fractions is relative.
    """
    printed = table.numbers(at, required=True)
    table.refuse(printed < 0, "is negative", at)
    in_percent = table.is_percent(at)
    if re.search(r"rel$|relative|^rel", table.headers[at].key) or (in_percent and not percent):
        notes.append(f"{table.label(at)} taken as relative to the value")
        return printed * np.abs(value) / (100 if in_percent else 1)
    if percent and table.unit(at) != "fraction":
        notes.append(f"{table.label(at)} taken as absolute, in percentage points")
        return scaled(printed, 0.01)
    if np.median(printed) > 0.1 * np.median(np.abs(value)):
        notes.append(f"{table.label(at)} is above a tenth of the value; if in percent, write (%)")
    return printed


def _coverage_factor(table: Table, at: int, notes: list[str]) -> float | None:
    """Return the coverage factor of column `at`, from its header, a column k or the titles."""
    header = table.headers[at]
    if header.k is not None:
        return header.k
    if re.match(r"u(_|$|rel)", header.key):
        check_unused_k(table, at, notes)
        return 1.0
    if table.has("k"):
        factors = coverage_factors(table, table.numbers("k", required=True))
        table.refuse(factors != factors[0], "differs from the first row's; give u = U/k", "k")
        return float(factors[0])
    if len(stated := stated_k(" ".join(table.remarks))) == 1:
        notes.append(f"k = {min(stated):g}, as the text around the table says")
        return min(stated)
    notes.append("the file states no coverage factor")
    return None


def _ascending_order(table: Table, wavelength_nm: Floats, at: int, notes: list[str]) -> list[int]:
    """Return the order of the rows by wavelength. Refuse a wavelength that occurs twice."""
    order = np.argsort(wavelength_nm, kind="stable")
    repeated = np.zeros(len(order), dtype=bool)
    repeated[order[1:]] = np.diff(wavelength_nm[order]) == 0
    table.refuse(repeated, "occurs twice; keep one row for each wavelength", at)
    backwards = np.diff(wavelength_nm) < 0
    if backwards.any():
        notes.append("descending order reversed" if backwards.all() else "sorted by wavelength")
    return list(order.tolist())


def _notes_on_values_above_one(wavelength_nm: Floats, value: Floats) -> list[str]:
    """Return a note for each of the first five stretches of the spectrum that exceed 1."""
    above = np.flatnonzero(value > 1)
    runs = np.split(above, np.flatnonzero(np.diff(above) > 1) + 1) if len(above) else []
    notes = []
    for run in runs[:5]:
        first, last = wavelength_nm[run[[0, -1]]]
        span = f"{first:g} nm" if first == last else f"{first:g} to {last:g} nm"
        kind = "a spike" if len(run) <= 5 and len(run) < len(value) / 4 else "values"
        notes.append(f"{kind} above 1 at {span}, up to {value[run].max():g}")
    if len(runs) > 5:
        notes.append(f"values above 1 in {len(runs) - 5} more places")
    return notes


def _stated_geometry(table: Table, value_at: int) -> str | None:
    """Return the geometry that the file's text mentions, if it is clear.

    Any mention of a hemispherical geometry wins, since mistaking it for 0:45 is the costlier error.
    """
    texts = [table.headers[value_at].text, *table.remarks]
    if table.has("geometry"):
        texts += set(table.texts("geometry").tolist())
    text = plain("\n".join(texts)).lower()
    if found := _HEMISPHERICAL.search(text):
        return f"{found[1]}/{found[2]}" if found[1] else f"d/{found[3]}"
    if re.search(r"(?<![\d.])8(?:° ?|_)?h(?![a-z\d])", text):
        return "8/h"
    if re.search(r"hemisph|\bdhr\b", text):
        return "8/h" if re.search(r"(?<![\d.])8 ?(°|deg)", text) else "hemispherical"
    pairs = {f"{i}:{r}" for i, r in _DIRECTIONAL.findall(text) if i != r}
    return min(pairs) if len(pairs) == 1 else None
