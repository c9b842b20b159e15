"""Reads the participants' results from comparison tables, results tables and BiRD files."""

from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np

from gonio.errors import RefusedError
from gonio.formats.detect import exchange_reader
from gonio.geometry.angles import Geometry
from gonio.model.arrays import Floats
from gonio.model.quantities import BRDF, quantities_by_column
from gonio.tables import BrdfTable, Table, read_table
from gonio.tables.angular import is_simulated, polarizations, without_refused
from gonio.tables.headers import KNOWN
from gonio.tables.quantities import angles_deg, standard_uncertainty, wavelengths_nm

# The columns that can hold a table's values. The first that a table has is taken.
VALUE_COLUMNS = tuple(
    dict.fromkeys(["value", BRDF.column, "radiance_factor", *quantities_by_column()])
)


@dataclass(frozen=True, kw_only=True)
class ComparisonEntry:
    """One lab's result for one measurand. A field is None where its file does not state it.

    Attributes:
        lab: The participant's name.
        value: The result, in the unit of its quantity.
        u: Its standard uncertainty, in the same unit.
        sample: The sample's name.
        geometry: The angles of incidence and viewing.
        wavelength_nm: The wavelength.
        include: Whether it counts towards the reference value.
        quantity: The column that it came from, which is "value" if the file names no quantity.
        polarization: The state of the incident light.
        simulated: Whether it comes from a simulated bench.
    """

    lab: str
    value: float
    u: float
    sample: str | None = None
    geometry: Geometry | None = None
    wavelength_nm: float | None = None
    include: bool = True
    quantity: str = "value"
    polarization: str = "unpolarized"
    simulated: bool = False


@dataclass(frozen=True)
class Submission:
    """The entries of some files, what was assumed in reading them, and why a u may not hold."""

    entries: tuple[ComparisonEntry, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_entries(
    data: bytes, name: str, *, lab: str | None = None, sample: str | None = None
) -> Submission:
    """Read the entries from the content of the file `name`.

    `lab` and `sample` are used where the file names none. Without either, the lab is named after
    the file.

    Raises:
        RefusedError: The file cannot be read, or lacks values or uncertainties.
    """
    lab = lab or PurePath(name).stem
    if reader := exchange_reader(data, name):
        entries, notes = _from_brdf_table(reader(data, name), name, lab)
    else:
        entries, notes = _from_table(read_table(data, name), lab)
    entries = [entry if entry.sample else replace(entry, sample=sample) for entry in entries]
    return Submission(tuple(entries), tuple(f"{name}: {note}" for note in notes))


def _from_brdf_table(
    table: BrdfTable, name: str, lab: str
) -> tuple[list[ComparisonEntry], list[str]]:
    """Return the entries of a file in an exchange format, and the notes on reading it."""
    if table.u_brdf is None or not (table.u_brdf > 0).all():
        raise RefusedError(f"{name} needs an uncertainty above 0 for every value, to be compared")
    columns = (table.angles_deg, table.wavelength_nm, table.brdf, table.u_brdf)
    entries = [
        ComparisonEntry(
            lab=table.lab or lab,
            value=value,
            u=u,
            sample=table.sample,
            geometry=Geometry(*angles),
            wavelength_nm=None if np.isnan(wavelength_nm) else wavelength_nm,
            quantity=BRDF.column,
            polarization=table.polarization,
            simulated=table.simulated,
        )
        for angles, wavelength_nm, value, u in zip(*(c.tolist() for c in columns), strict=True)
    ]
    return entries, list(table.notes)


def _from_table(table: Table, lab: str) -> tuple[list[ComparisonEntry], list[str]]:
    """Return an entry for each row of a table, and the notes on reading it."""
    notes = list(table.notes)
    quantity = next(filter(table.has, VALUE_COLUMNS), None)
    if quantity is None:
        raise RefusedError(
            f"{table.name} needs a column value, brdf or radiance_factor; {table.describe()}"
        )
    table = without_refused(table, quantity, notes)
    values, u = _values_and_u(table, quantity, notes)
    count = len(table)
    labs, samples = [lab] * count, [""] * count
    geometries: list[Geometry | None] = [None] * count
    wavelengths: list[float | None] = [None] * count
    if table.has("lab"):
        labs = table.texts("lab").tolist()
        table.refuse(table.texts("lab") == "", "has no name", "lab")
    else:
        notes.append(f"no column lab; all rows count as the lab {lab!r}")
    if table.has("sample"):
        samples = table.texts("sample").tolist()
    if any(map(table.has, ("geometry", "theta_i", "theta_r"))):
        geometries = [Geometry(*row) for row in angles_deg(table, notes).tolist()]
    if table.has("wavelength"):
        wavelengths = wavelengths_nm(table, "wavelength", notes).tolist()
    include = table.booleans("include", empty=True) if table.has("include") else [True] * count
    states, simulated = polarizations(table), is_simulated(table)
    entries = [
        ComparisonEntry(
            lab=labs[row],
            value=float(values[row]),
            u=float(u[row]),
            sample=samples[row] or None,
            geometry=geometries[row],
            wavelength_nm=wavelengths[row],
            include=bool(include[row]),
            quantity=quantity,
            polarization=str(states[row]),
            simulated=simulated,
        )
        for row in range(count)
    ]
    return entries, notes


def _values_and_u(table: Table, quantity: str, notes: list[str]) -> tuple[Floats, Floats]:
    """Return the column `quantity` and its standard uncertainties, converted from any percent."""
    values = table.numbers(quantity, required=True)
    u = standard_uncertainty(table, quantity, values, notes)
    if u is None:
        raise RefusedError(f"{table.name} needs a column u, or U and k; {table.describe()}")
    table.refuse(~(u > 0), "the uncertainty must be given, and above 0")
    _note_unused_columns(table, notes)
    if table.is_percent(quantity):
        values, u = values / 100, u / 100
        notes.append("values converted from percent")
    return values, u


def _note_unused_columns(table: Table, notes: list[str]) -> None:
    """Note unknown columns: a misspelt `include` or `sample` would change the result unnoticed.

    A results table, known by its column `flags`, has many further columns and gets no note.
    """
    unused = [h.text for h in table.headers if h.key not in KNOWN and h.key[:2].lower() != "u_"]
    if unused and not table.has("flags"):
        notes.append(f"columns not used: {', '.join(unused)}")
