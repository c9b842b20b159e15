"""Read ASTM E1392 text, in the dialect of Cornell's BRDF database.

A file begins with lines of a keyword and its text. The last of these, VARS, names the columns of
the rows that follow: four angles in radians, then a BRDF for each band.
"""

import re
from collections.abc import Iterator

import numpy as np

from gonio.errors import RefusedError
from gonio.tables import BrdfTable
from gonio.tables.headers import parse_header
from gonio.tables.quantities import reflection_angles
from gonio.tables.rows import parse_number
from gonio.tables.text import decode_noting

_ANGLES = ["thetai", "phii", "thetar", "phir"]


def read_astm(data: bytes, name: str) -> BrdfTable:
    """Read a file's content. `name` is what messages call the file."""
    text, decoding_notes = decode_noting(data, name)
    stripped = enumerate((line.strip() for line in text.split("\n")), 1)
    lines = ((number, line) for number, line in stripped if line and not line.startswith("#"))
    keywords = _read_keywords(lines)
    names = [column.strip() for column in keywords.get("VARS", "").rstrip(",").split(",")]
    keys = [parse_header(column).key for column in names[:4]]
    if len(names) < 5 or sorted(keys) != sorted(_ANGLES):
        raise RefusedError(f"{name} needs a line such as VARS theta_i,phi_i,theta_s,phi_s,550nm")
    rows = _read_rows(lines, len(names), name)
    stated = keywords.get("NUM_POINTS", str(len(rows)))
    if stated != str(len(rows)):
        raise RefusedError(f"{name}: NUM_POINTS is {stated}, but there are {len(rows)} rows")
    values = np.array(rows)
    notes = list(decoding_notes)
    bands = _band_columns(names, name, notes)
    angles_deg = np.degrees(values[:, [keys.index(key) for key in _ANGLES]])
    angles_deg = reflection_angles(angles_deg, name, "ASTM angles are radians")
    return BrdfTable(
        np.repeat(angles_deg, len(bands), axis=0),
        np.tile(list(bands.values()), len(rows)),
        values[:, list(bands)].ravel(),
        notes=tuple(notes),
        simulated=keywords.get("SIMULATED", "").lower() == "true",
        sample=keywords.get("SAMPLE_NAME") or None,
        lab=keywords.get("LAB_NAME") or None,
    )


def _read_keywords(lines: Iterator[tuple[int, str]]) -> dict[str, str]:
    """Consume the numbered lines up to and including VARS, and return each keyword's text."""
    keywords = {}
    for _, line in lines:
        keyword, *rest = line.split(maxsplit=1)
        keywords[keyword.upper()] = "".join(rest)
        if keyword.upper() == "VARS":
            break
    return keywords


def _read_rows(lines: Iterator[tuple[int, str]], width: int, name: str) -> list[list[float]]:
    """Parse the remaining lines as rows of `width` numbers."""
    rows = []
    for number, line in lines:
        cells = line.rstrip(",").split(",")
        if len(cells) != width:
            raise RefusedError(
                f"{name}, line {number}: {len(cells)} values, but VARS lists {width}"
            )
        rows.append([parse_number(cell, name, number) for cell in cells])
    if not rows:
        raise RefusedError(f"{name} has no rows after VARS")
    return rows


def _band_columns(names: list[str], name: str, notes: list[str]) -> dict[int, float]:
    """Return the wavelength in nm of each BRDF column to read, by the column's index.

    If the columns name no wavelengths, only the middle one (G of RGB, Y of XYZ) is read, with a
    wavelength of NaN.
    """
    matches = [re.fullmatch(r"(\d+\.?\d*) ?nm", heading.lower()) for heading in names[4:]]
    if all(matches):
        return {column: float(match[1]) for column, match in enumerate(matches, 4) if match}
    if len(matches) == 1 or "".join(names[4:]).upper() in ("RGB", "XYZ"):
        column = 4 + len(matches) // 2
        notes.append(f"no wavelengths; the column {names[column]} is read")
        return {column: np.nan}
    raise RefusedError(f"{name}: after the angles, VARS must list bands such as 550nm, or R,G,B")
