"""Read Zemax's tabular BSDF files.

A header lists the angles along four axes: sample rotation, incidence, and the azimuth and radial
angle about the specular ray. The data are a table for each rotation and incidence, with a row for
each azimuth and a column for each radial angle.
"""

import math

import numpy as np

from gonio.errors import RefusedError
from gonio.geometry.angles import Floats
from gonio.geometry.zemax_grid import from_zemax
from gonio.tables import BrdfTable
from gonio.tables.rows import parse_number
from gonio.tables.text import decode_noting

_AXES = ("SampleRotation", "AngleOfIncidence", "ScatterAzimuth", "ScatterRadial")
_CHOICES = {
    "Symmetry": ("PlaneSymmetrical", "Asymmetrical", "Asymmetrical4D"),
    "SpectralContent": ("Monochrome", "XYZ"),
    "ScatterType": ("BRDF",),
}
_Line = tuple[int, list[str]]  # its number in the file, and its tokens


def read_zemax(data: bytes, name: str) -> BrdfTable:
    """Read the points above the surface, in the file's order. The format has no wavelength."""
    text, decoding_notes = decode_noting(data, name)
    tokens = (line.partition("#")[0].split() for line in text.split("\n"))
    lines = [(number, line) for number, line in enumerate(tokens, 1) if line]
    keys = [line[0].lower() for _, line in lines]
    symmetry, content, _ = (_read_choice(lines, keys, keyword, name) for keyword in _CHOICES)
    axes = [_read_axis(lines, keys, keyword, name) for keyword in _AXES]
    rotation_deg, incidence_deg, _, radial_deg = axes
    if not (_all_within(incidence_deg, 0, 90) and _all_within(radial_deg, 0, 180)):
        raise RefusedError(f"{name}: AngleOfIncidence must be 0 to 90°, ScatterRadial 0 to 180°")
    notes = [*decoding_notes, "a Zemax file gives no wavelength and no uncertainty"]
    start = 0
    if content == "XYZ":
        start = _find(keys, "TristimulusY", name)
        notes.append("of the tristimulus values, Y is read")
    if symmetry == "PlaneSymmetrical":
        notes.append("symmetric about the plane of incidence; only the listed side is read")
    if rotation_deg.any():
        notes.append("SampleRotation taken as phi_i")
    data_lines = lines[
        _find(keys, "DataBegin", name, start) + 1 : _find(keys, "DataEnd", name, start)
    ]
    values = _read_values(data_lines, tuple(map(len, axes)), name)
    return _table_from_grid(axes, values, name, notes)


def _all_within(values: Floats, low: float, high: float) -> bool:
    return bool(((values >= low) & (values <= high)).all())


def _table_from_grid(axes: list[Floats], values: Floats, name: str, notes: list[str]) -> BrdfTable:
    """Convert the grid to gonio's angles, and keep each direction above the surface once."""
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    angles = from_zemax(grid)
    # Every azimuth repeats the specular ray. Keep it once, with the mean if its values differ.
    specular = grid[..., 3] == 0
    values = np.where(
        specular & (np.ptp(values, 2, keepdims=True) > 0), values.mean(2, keepdims=True), values
    )
    distinct = ~specular | (np.arange(len(axes[2])) == 0)[:, None]
    above = (angles[..., 0] < 90) & (angles[..., 2] < 90)
    keep = distinct & above
    if not keep.any():
        raise RefusedError(f"{name} has no point above the surface")
    if not above.all():
        notes.append(f"{(~above).sum()} grid points at or below the horizon left out")
    if zeros := np.count_nonzero(values[keep] == 0):
        notes.append(f"{zeros} values are 0, which can mean that they were not measured")
    return BrdfTable(angles[keep], np.full(keep.sum(), np.nan), values[keep], notes=tuple(notes))


def _find(keys: list[str], keyword: str, name: str, start: int = 0) -> int:
    """Return the index of the first line from `start` on that begins with a keyword."""
    try:
        return keys.index(keyword.lower(), start)
    except ValueError:
        raise RefusedError(f"{name} is no complete Zemax file: {keyword} is missing") from None


def _read_choice(lines: list[_Line], keys: list[str], keyword: str, name: str) -> str:
    """Return the option that follows a keyword. Refuse one that gonio cannot read."""
    number, tokens = lines[_find(keys, keyword, name)]
    for choice in _CHOICES[keyword]:
        if choice.lower() == "".join(tokens[1:]).lower():
            return choice
    raise RefusedError(
        f"{name}, line {number}: {keyword} is {' '.join(tokens[1:])!r}; "
        f"gonio reads {' or '.join(_CHOICES[keyword])}"
    )


def _read_axis(lines: list[_Line], keys: list[str], keyword: str, name: str) -> Floats:
    """Return the angles in degrees that are listed below a keyword and their count."""
    index = _find(keys, keyword, name)
    number, tokens = lines[index]
    values: list[float] = []
    for following, cells in lines[index + 1 :]:
        if cells[0][0].isalpha():
            break
        values += (parse_number(cell, name, following) for cell in cells)
    if not values or tokens[1:] != [str(len(values))]:
        raise RefusedError(
            f"{name}, line {number}: {' '.join(tokens)}, but {len(values)} angles follow"
        )
    return np.array(values)


def _read_values(data_lines: list[_Line], shape: tuple[int, ...], name: str) -> Floats:
    """Return the data as an array over the four axes. The lines of total scatter are skipped."""
    rows: list[list[float]] = []
    for number, cells in data_lines:
        if cells[0].lower() == "tis":
            if len(rows) % shape[2]:
                raise RefusedError(
                    f"{name}, line {number}: the table above does not have {shape[2]} rows, "
                    "one for each ScatterAzimuth"
                )
        elif len(cells) != shape[3]:
            raise RefusedError(
                f"{name}, line {number}: {len(cells)} values, but ScatterRadial has {shape[3]}"
            )
        else:
            rows.append([parse_number(cell, name, number) for cell in cells])
    if len(rows) != (expected := math.prod(shape[:3])):
        raise RefusedError(f"{name} has {len(rows)} rows of values; its header needs {expected}")
    return np.array(rows).reshape(shape)
