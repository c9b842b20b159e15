"""Readers for tables with a geometry in each row: lists, BRDFs and Stokes parameters."""

import re
from dataclasses import dataclass

import numpy as np

from gonio.errors import RefusedError
from gonio.geometry.angles import Floats
from gonio.geometry.sets import MAX_GEOMETRIES
from gonio.tables.headers import UNITS, WAVELENGTH_HEADER, parse_header, plain
from gonio.tables.layout import read_head, read_table
from gonio.tables.quantities import (
    WAVELENGTH_LIMITS_NM,
    angles_deg,
    assume_wavelength_unit,
    parse_geometry_on_line,
    standard_uncertainty,
    wavelengths_nm,
)
from gonio.tables.rows import is_workbook, split_rows
from gonio.tables.table import Table, Texts, is_one_of, scaled
from gonio.tables.text import decode_text

_LOOKS_LIKE_GEOMETRY = re.compile(r"[-+−\d.,°º() ]+[:/][-+−\d.,°º() ]+")


@dataclass(frozen=True, eq=False)
class GeometryList:
    """The geometries of a list, shape (N, 4), and notes on what was assumed in reading it."""

    angles_deg: Floats
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class BrdfTable:
    """A BRDF from a table or an exchange file, with one element for each point.

    Attributes:
        angles_deg: The geometries, shape (N, 4).
        wavelength_nm: The wavelengths; NaN where an exchange file gives none.
        brdf: The BRDF, in 1/sr.
        u_brdf: Its standard uncertainty in 1/sr, if the file has one for every point.
        notes: What was assumed in reading the file.
        simulated: Whether the file says that it comes from the simulator.
        sample: The sample's name, if the file gives it.
        lab: The laboratory's name, if the file gives it.
        polarization: That of the incident light: "s", "p" or "unpolarized".
    """

    angles_deg: Floats
    wavelength_nm: Floats
    brdf: Floats
    u_brdf: Floats | None = None
    notes: tuple[str, ...] = ()
    simulated: bool = False
    sample: str | None = None
    lab: str | None = None
    polarization: str = "unpolarized"


@dataclass(frozen=True, eq=False)
class StokesTable:
    """The Stokes parameters of the reflected light, with one element for each point.

    Attributes:
        angles_deg: The geometries, shape (N, 4).
        wavelength_nm: The wavelengths.
        s1: S1 / S0, which is 1 for s-polarized light.
        s2: S2 / S0.
        notes: What was assumed in reading the file.
    """

    angles_deg: Floats
    wavelength_nm: Floats
    s1: Floats
    s2: Floats
    notes: tuple[str, ...] = ()


def read_geometries(data: bytes, name: str) -> GeometryList:
    """Read a list of geometries: four angles, two signed ones in the plane, or text like 0:45."""
    if listed := _read_one_per_line(data, name):
        return GeometryList(np.array(listed))
    table = read_table(data, name)
    _check_count(len(table), name)
    if any(header.text for header in table.headers):
        notes = list(table.notes)
        return GeometryList(angles_deg(table, notes), tuple(notes))
    if len(table.headers) != 2:
        raise RefusedError(
            f"{name} has no header to say which angle is which; "
            "add one, such as theta_i, phi_i, theta_r, phi_r"
        )
    notes = [*table.notes, "no header; the columns are taken as theta_i and theta_r"]
    headers = (parse_header("theta_i"), parse_header("theta_r"))
    table = Table(name, headers, table.columns, table.line, table.remarks, ())
    return GeometryList(angles_deg(table, notes), tuple(notes))


def _check_count(count: int, name: str) -> None:
    if count > MAX_GEOMETRIES:
        raise RefusedError(f"{name} has more than the limit of {MAX_GEOMETRIES:,} geometries")


def _read_one_per_line(data: bytes, name: str) -> list[tuple[float, ...]]:
    """Read a file with one written geometry on each line. Return [] for any other file.

    `read_table` cannot do this, since it would take the commas in 45,0:45,90 for separators.
    """
    if is_workbook(data):
        written = [";".join(cells) for _, cells in split_rows(data, name).cells]
    else:
        written = decode_text(data, name).split("\n")
    lines = [line.strip('"\t ,;') for line in written]
    rows = [(n, line) for n, line in enumerate(lines, 1) if line and not line.startswith("#")]
    start = _start_of_list([line for _, line in rows[:100]])
    if start is None:
        return []
    _check_count(len(rows) - start, name)
    return [parse_geometry_on_line(line.removeprefix("'"), name, n) for n, line in rows[start:]]


def _start_of_list(lines: list[str]) -> int | None:
    """Return the index of the first geometry, below any titles, or None if this is not a list."""
    for at, line in enumerate(lines):
        if line.isalpha() and line.lower().startswith("geometr"):
            return at + 1
    is_geometry = [_LOOKS_LIKE_GEOMETRY.fullmatch(line[:200]) is not None for line in lines]
    if not any(is_geometry):
        return None
    start = is_geometry.index(True)
    # Below a title, a single line such as 0/45 may be one more title above an ordinary table.
    return start if start == 0 or all(is_geometry[start:]) else None


def has_angles(data: bytes, name: str) -> bool:
    """Whether this is a table over geometries, rather than a spectrum."""
    table = read_head(data, name)
    if table.has("theta_i") or table.has("theta_r"):
        return True
    # A certificate's spectrum may have a column that says 8/h or 0:45 in every row.
    return (
        table.has("geometry")
        and not table.has("reflectance")
        and not re.search("[dh]", table.texts("geometry")[0].lower())
    )


def read_brdf_table(data: bytes, name: str) -> BrdfTable:
    """Read a table of BRDF or radiance factor, and return it as BRDF.

    The wavelengths are either in one column, or are the headers of several columns of values.
    """
    table = read_table(data, name)
    notes = list(table.notes)
    simulated = is_simulated(table)
    column = next(filter(table.has, ("brdf", "radiance_factor")), None)
    if column is None:
        return _read_wavelength_columns(table, notes, simulated)
    table = without_refused(table, column, notes)
    polarization = _common_polarization(table, notes)
    values = table.numbers(column, required=True)
    u = standard_uncertainty(table, column, values, notes)
    factor = 1 / np.pi if column == "radiance_factor" else 1.0
    if table.is_percent(column):
        factor /= 100
        notes.append("values converted from percent")
    elif column == "radiance_factor":
        _refuse_unmarked_percent(table, values)
    if (values < 0).any():
        notes.append(f"negative values, the first on line {table.line[np.argmax(values < 0)]}")
    angles, wavelength_nm = angles_deg(table, notes), wavelengths_nm(table, "wavelength", notes)
    if u is not None and np.isnan(u).any():
        notes.append(f"no uncertainty is read, since line {table.line[np.isnan(u)][0]} has none")
        u = None
    u_brdf = None if u is None else u * factor
    return BrdfTable(
        angles,
        wavelength_nm,
        values * factor,
        u_brdf,
        tuple(notes),
        simulated,
        polarization=polarization,
    )


def is_simulated(table: Table) -> bool:
    """Whether any row is marked as simulated, as in the export of a simulated run."""
    return table.has("simulated") and bool(table.booleans("simulated", empty=False).any())


def without_refused(table: Table, column: str, notes: list[str]) -> Table:
    """Drop the rows that are flagged and have no value in `column`.

    gonio's results table has such a row for each point that was refused or not measured.
    """
    if not table.has("flags"):
        return table
    unmeasured = np.isnan(table.numbers(column)) & (table.texts("flags") != "")
    if unmeasured.all():
        raise RefusedError(f"{table.name}: no point has a value in {table.label(column)}")
    if unmeasured.any():
        first = table.line[unmeasured][0]
        notes.append(
            f"{unmeasured.sum()} flagged row(s) without a value left out, from line {first}"
        )
    return table.where(~unmeasured)


def polarizations(table: Table) -> Texts:
    """Return each row's incident polarization: "s", "p" or "unpolarized".

    An empty cell counts as unpolarized. So does "stokes", since a Stokes scan analyses only the
    reflected light.
    """
    if not table.has("polarization"):
        return np.full(len(table), "unpolarized")
    states = np.strings.lower(table.texts("polarization"))
    unpolarized = is_one_of(states, ("", "u", "unpolarized", "unpolarised", "stokes"))
    unknown = ~unpolarized & ~is_one_of(states, ("s", "p"))
    table.refuse(unknown, "must be s, p or unpolarized", "polarization")
    states[unpolarized] = "unpolarized"
    return states


def _common_polarization(table: Table, notes: list[str]) -> str:
    """Return the polarization of all rows. Refuse a table that has more than one."""
    states = polarizations(table)
    table.refuse(states != states[0], "differs from the first row's; keep one", "polarization")
    if states[0] != "unpolarized":
        notes.append(f"the values are for {states[0]}-polarized light")
    return str(states[0])


def _refuse_unmarked_percent(table: Table, radiance_factor: Floats) -> None:
    """Refuse radiance factors without a unit that are mostly above 10.

    They may be percentages, but a glossy sample's radiance factor can really be 50.
    """
    stated = table.has("flags") or any(header.unit == "fraction" for header in table.headers)
    if np.median(radiance_factor) > 10 and not stated:
        raise RefusedError(
            f"{table.name}: most radiance factors are above 10; write (%) or (fraction) "
            "in the header of a column radiance_factor"
        )


def _read_wavelength_columns(table: Table, notes: list[str], simulated: bool) -> BrdfTable:
    """Read a table with a row for each geometry and a column of values for each wavelength."""
    matches = {
        i: WAVELENGTH_HEADER.fullmatch(plain(h.text).lower()) for i, h in enumerate(table.headers)
    }
    bands = {i: m for i, m in matches.items() if m and (not m[2] or m[2] in UNITS)}
    if not bands:
        raise RefusedError(
            f"{table.name} needs a column brdf or radiance_factor; {table.describe()}"
        )
    wavelength_nm = _header_wavelengths_nm(list(bands.values()), table.name, notes)
    values = np.stack([table.numbers(i, required=True) for i in bands], axis=1).ravel()
    is_factor = _title_says_radiance_factor(table)
    if is_factor:
        _refuse_unmarked_percent(table, values)
    notes.append(f"the title says the values are {'radiance factors' if is_factor else 'BRDF'}")
    return BrdfTable(
        np.repeat(angles_deg(table, notes), len(bands), axis=0),
        np.tile(wavelength_nm, len(table)),
        values / np.pi if is_factor else values,
        notes=tuple(notes),
        simulated=simulated,
    )


def _header_wavelengths_nm(headers: list[re.Match[str]], name: str, notes: list[str]) -> Floats:
    """Return in nm the wavelengths of headers that matched `WAVELENGTH_HEADER`."""
    numbers = np.array([float(header[1].replace(",", ".")) for header in headers])
    units = {header[2] for header in headers}
    if len(units) > 1:
        raise RefusedError(f"{name}: write all wavelengths in the header in one unit")
    unit = units.pop()
    wavelength_nm = (
        scaled(numbers, UNITS[unit][1]) if unit else assume_wavelength_unit(numbers, notes)
    )
    if wavelength_nm.min() < WAVELENGTH_LIMITS_NM[0]:
        raise RefusedError(f"{name}: {wavelength_nm.min():g} nm in the header is too short")
    return wavelength_nm


def _title_says_radiance_factor(table: Table) -> bool:
    """Whether the values are radiance factors rather than BRDF. The title must name just one."""
    title = " ".join(table.remarks)
    says_factor = re.search(r"(?i)\bBRF\b|(radiance|reflectance)[ _]factor", title) is not None
    says_brdf = re.search(r"(?i)\bBRDF\b", title) is not None
    if says_factor == says_brdf:
        raise RefusedError(
            f"{table.name} has wavelengths as columns, but does not say what the values are; "
            "put either '# BRDF' or '# radiance factor' above the header"
        )
    return says_factor


def read_stokes(data: bytes, name: str) -> StokesTable:
    """Read s1 and s2 by geometry and wavelength, as a Stokes scan's results have them."""
    table = read_table(data, name)
    notes = list(table.notes)
    table = without_refused(table, "s1", notes)
    s1, s2 = (table.converted(table.numbers(s, required=True), s, "fraction") for s in ("s1", "s2"))
    # Noise can take a fully polarized beam a little past 1.
    table.refuse(np.hypot(s1, s2) > 1.1, "s1 and s2 must be divided by S0, to lie within ±1")
    angles, wavelength_nm = angles_deg(table, notes), wavelengths_nm(table, "wavelength", notes)
    return StokesTable(angles, wavelength_nm, s1, s2, tuple(notes))
