"""The reader for a fluorescent sample's bispectral luminescent radiance factor."""

import re
from dataclasses import dataclass

import numpy as np

from gonio.errors import RefusedError
from gonio.geometry.angles import Floats
from gonio.tables.headers import WAVELENGTH_HEADER, plain
from gonio.tables.layout import read_table
from gonio.tables.quantities import WAVELENGTH_LIMITS_NM, assume_wavelength_unit, wavelengths_nm
from gonio.tables.rows import MAX_CELLS
from gonio.tables.table import Table

# Excitation wavelengths, emission wavelengths and values, one element for each pair.
_Triples = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Fluorescence:
    """A bispectral luminescent radiance factor, on a grid of wavelengths.

    Attributes:
        excitation_nm: The wavelengths of the incident light, ascending.
        emission_nm: The wavelengths of the emitted light, ascending.
        per_nm: The radiance factor per nm of emission, indexed [excitation, emission].
        notes: What was assumed in reading the file.
    """

    excitation_nm: Floats
    emission_nm: Floats
    per_nm: Floats
    notes: tuple[str, ...] = ()


def read_fluorescence(data: bytes, name: str) -> Fluorescence:
    """Read rows of excitation, emission and value, or a matrix. Absent pairs count as zero."""
    table = read_table(data, name)
    notes = list(table.notes)
    if table.has("excitation") and table.has("emission"):
        excitation, emission, values = _read_rows(table, notes)
    else:
        excitation, emission, values = _read_matrix(table, notes)
    excitation_nm, row = np.unique(excitation, return_inverse=True)
    emission_nm, column = np.unique(emission, return_inverse=True)
    if len(excitation_nm) * len(emission_nm) > MAX_CELLS:
        raise RefusedError(f"{name} spans more than the limit of {MAX_CELLS:,} wavelength pairs")
    _, first, counts = np.unique(
        row * len(emission_nm) + column, return_index=True, return_counts=True
    )
    if counts.max() > 1:
        at = first[np.argmax(counts)]
        raise RefusedError(
            f"{name} gives excitation {excitation[at]:g} nm, emission {emission[at]:g} nm twice"
        )
    per_nm = np.zeros((len(excitation_nm), len(emission_nm)))
    per_nm[row, column] = np.nan_to_num(values)
    if absent := per_nm.size - np.count_nonzero(~np.isnan(values)):
        notes.append(f"{absent} pair(s) of wavelengths have no value; taken as 0")
    if (per_nm < 0).any():
        notes.append(f"negative values, down to {per_nm.min():g}")
    return Fluorescence(excitation_nm, emission_nm, per_nm, tuple(notes))


def _read_rows(table: Table, notes: list[str]) -> _Triples:
    """Read a table with one row for each pair of wavelengths."""
    others = set(range(len(table.headers))) - {table.index("excitation"), table.index("emission")}
    at = others.pop() if len(others) == 1 else table.index("value")
    values = table.numbers(at, required=True)
    if table.is_percent(at):
        values = values / 100
        notes.append("values converted from percent")
    excitation, emission = (wavelengths_nm(table, c, notes) for c in ("excitation", "emission"))
    return excitation, emission, values


def _read_matrix(table: Table, notes: list[str]) -> _Triples:
    """Read a table with one kind of wavelength down its first column and the other as headers."""
    matches = [
        WAVELENGTH_HEADER.fullmatch(plain(header.text).lower()) for header in table.headers[1:]
    ]
    across = np.array([float(match[1].replace(",", ".")) for match in matches if match])
    if not matches or not all(match and match[2] in ("", "nm") for match in matches):
        raise RefusedError(
            f"{table.name} needs the columns excitation_nm, emission_nm and value, or emission "
            f"wavelengths as the headers after excitation_nm; {table.describe()}"
        )
    across = assume_wavelength_unit(across, notes)
    if across.min() < WAVELENGTH_LIMITS_NM[0]:
        raise RefusedError(f"{table.name}: {across.min():g} nm in the header is too short")
    corner = re.findall(r"ex|em", table.headers[0].text.lower())
    if len(corner) != 1:
        raise RefusedError(
            f"{table.name} does not say which way its matrix runs; "
            "head the first column either excitation_nm or emission_nm"
        )
    down = wavelengths_nm(table, 0, notes)
    values = np.stack([table.numbers(i + 1) for i in range(len(across))], axis=1).ravel()
    down, across = np.repeat(down, len(across)), np.tile(across, len(down))
    return (down, across, values) if corner == ["ex"] else (across, down, values)
