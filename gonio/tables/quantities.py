"""Readers for the columns that many tables share: wavelengths, angles and uncertainties.

A function that takes `notes` appends to it what it had to assume.
"""

import numpy as np

from gonio.errors import RefusedError
from gonio.geometry.angles import Floats, normalize, parse_geometry
from gonio.tables.headers import MAX_K, UNITS, stated_k
from gonio.tables.table import Column, Table, scaled

ANGLES = ("theta_i", "phi_i", "theta_r", "phi_r")
WAVELENGTH_LIMITS_NM = (100.0, 100_000.0)
# Names that do not say whether the uncertainty is standard or expanded.
_UNSPECIFIED_UNCERTAINTY = ("uncertainty", "uncertainty_rel")


def wavelengths_nm(table: Table, column: Column, notes: list[str]) -> Floats:
    """Return a column of wavelengths in nm. Refuse any outside `WAVELENGTH_LIMITS_NM`."""
    values = table.numbers(table.index(column), required=True)
    if unit := table.unit(column):
        values = table.converted(values, column, "nm")
        if UNITS[unit][1] != 1:
            notes.append(f"wavelengths converted from {unit} to nm")
    else:
        values = assume_wavelength_unit(values, notes)
    low, high = WAVELENGTH_LIMITS_NM
    outside = (values < low) | (values > high)
    table.refuse(outside, f"is outside {low:g} to {high:g} nm; check its unit", column)
    return values


def assume_wavelength_unit(values: Floats, notes: list[str]) -> Floats:
    """Return in nm wavelengths that have no unit: they are taken as µm if none is above 30.

    No optical wavelength is below 30 nm, and no bench measures above 30 µm.
    """
    micrometres = values.max() <= 30
    note = f"wavelengths have no unit; taken as {'µm' if micrometres else 'nm'}"
    if note not in notes:
        notes.append(note)
    return scaled(values, 1e3 if micrometres else 1)


def angles_deg(table: Table, notes: list[str], *, required: bool = True) -> Floats:
    """Return each row's normalized geometry, shape (N, 4).

    The table may have four columns of angles, two of signed angles in one plane, or one of
    geometries written as `0:45`. Unless `required`, empty cells give NaN.
    """
    if table.has("geometry") and not (table.has("theta_i") and table.has("theta_r")):
        return _parse_geometry_column(table, required)
    in_plane = not table.has("phi_i") and not table.has("phi_r")
    angles = np.zeros((len(table), 4))
    for i in (0, 2) if in_plane else range(4):
        values = table.numbers(ANGLES[i], required=required)
        angles[:, i] = table.converted(values, ANGLES[i], "deg")
        if UNITS[table.unit(ANGLES[i]) or "deg"][1] != 1:
            notes.append(f"{ANGLES[i]} converted from radians to degrees")
    _refuse_unmarked_radians(table, np.nan_to_num(angles[:, 0::2]))
    if in_plane:
        _refuse_other_azimuth(table)
        notes.append("no azimuths: angles are signed and in one plane, and 45, -45 is specular")
    table.refuse(np.abs(angles[:, 0]) >= 90, "must be below 90°", "theta_i")
    table.refuse(np.abs(angles[:, 2]) > 180, "must be at most 180°", "theta_r")
    return normalize(angles)


def _refuse_unmarked_radians(table: Table, thetas: Floats) -> None:
    """Refuse polar angles without a unit that are all within π/2 and not all whole numbers."""
    stated = table.unit("theta_i") or table.unit("theta_r")
    if not stated and np.abs(thetas).max() <= np.pi / 2 and (thetas % 1).any():
        raise RefusedError(
            f"{table.name}: all polar angles are below 1.6; write (rad) or (deg) in their headers"
        )


def _refuse_other_azimuth(table: Table) -> None:
    """Refuse a column that looks like an azimuth, in a table without phi_i and phi_r.

    Ignoring it would put every geometry into the plane of incidence.
    """
    for header in table.headers:
        if "phi" in header.key or "azim" in header.key:
            raise RefusedError(
                f"{table.name}: which azimuth is {header.text!r}? Give phi_i and phi_r, "
                "with specular at phi_r − phi_i = 180°"
            )


def _parse_geometry_column(table: Table, required: bool) -> Floats:
    texts = table.texts("geometry").tolist()
    parsed: dict[str, tuple[float, ...]] = {} if required else {"": (np.nan,) * 4}
    for text, line in zip(texts, table.line, strict=True):
        if text not in parsed:
            parsed[text] = parse_geometry_on_line(text, table.name, line)
    return np.array([parsed[text] for text in texts])


def parse_geometry_on_line(text: str, name: str, line: int) -> tuple[float, ...]:
    """Parse a geometry such as `0:45`, or refuse it with the file's name and the line."""
    try:
        return parse_geometry(text)
    except ValueError as error:
        looks_like_time = text.count(":") == 2
        advice = (
            "; a spreadsheet made a time of it, so format the column as text"
            if looks_like_time
            else ""
        )
        raise RefusedError(f"{name}, line {line}: {error}{advice}") from None


def standard_uncertainty(table: Table, of: str, values: Floats, notes: list[str]) -> Floats | None:
    """Return the absolute standard uncertainty of the column `of`, or None if the table has none.

    It comes from a column u, or U and a coverage factor, which may be relative. `values` are the
    numbers in the column `of`, and the result is in their unit.
    """
    endings = (f"_{of}", "", "_rel", f"_{of}_rel")
    names = [*(letter + ending for letter in "uU" for ending in endings), *_UNSPECIFIED_UNCERTAINTY]
    column = next(filter(table.has, names), None)
    if column is None:
        return None
    u = table.numbers(column)
    table.refuse(u < 0, "is negative", column)
    percent = table.is_percent(column)
    if column.endswith("_rel") or (percent and not table.is_percent(of)):
        u = u * np.abs(values) / (100 if percent else 1)
        notes.append(f"{table.label(column)} taken as relative to the value")
    elif table.is_percent(of) and table.unit(column) == "fraction":
        u = u * 100
    return _divide_by_k(table, column, u, notes)


def _divide_by_k(table: Table, column: str, u: Floats, notes: list[str]) -> Floats:
    """Divide an uncertainty by its coverage factor, unless it is a standard uncertainty already.

    The factor is looked for in the column's header, then in a column k, then in the titles.
    """
    k = table.headers[table.index(column)].k
    if k is not None:
        return u / k
    # gonio's own results table, known by its columns dof and flags, has a standard uncertainty
    # beside the k for 95 %. That holds even if someone has capitalized the headers.
    if column not in _UNSPECIFIED_UNCERTAINTY and table.has("dof") and table.has("flags"):
        return u
    if column not in _UNSPECIFIED_UNCERTAINTY and column[0] == "u":
        check_unused_k(table, table.index(column), notes)
        return u
    if table.has("k"):
        return u / coverage_factors(table, u)
    if len(stated := stated_k(" ".join(table.remarks))) == 1:
        notes.append(f"k = {min(stated):g}, as the text around the table says")
        return u / min(stated)
    raise RefusedError(
        f"{table.name}: {table.label(column)} has no coverage factor; add a column k, "
        "or call it u, in lower case, if it is a standard uncertainty"
    )


def coverage_factors(table: Table, u: Floats) -> Floats:
    """Return the column k. Refuse a row that has a `u` but no plausible coverage factor."""
    k, needed = table.numbers("k"), ~np.isnan(u)
    table.refuse(
        needed & ~((k >= 1) & (k <= MAX_K)), f"must be a coverage factor, 1 to {MAX_K}", "k"
    )
    return k


def check_unused_k(table: Table, u_at: int, notes: list[str]) -> None:
    """Check a standard uncertainty, in column `u_at`, for a coverage factor that nothing uses.

    A standard uncertainty needs no k, so a u beside one may be a U that has lost its capital. A
    bare `u` is then refused. A name such as `u_brdf`, or a table with degrees of freedom, gets a
    note.
    """
    key = table.headers[u_at].key
    factors = table.numbers("k") if table.has("k") else stated_k(" ".join(table.remarks))
    if table.has(f"U{key[1:]}") or not any(k > 1 for k in factors):
        return
    if key in ("u", "u_rel") and not table.has("dof"):
        raise RefusedError(
            f"{table.name}: {table.label(u_at)} beside a coverage factor could be standard or "
            "expanded; write a capital U if it is expanded, or else head it u (k=1)"
        )
    notes.append(
        f"{table.label(u_at)} taken as a standard uncertainty, and not divided by k; "
        "write it with a capital U if it is expanded"
    )


def reflection_angles(angles: Floats, name: str, advice: str) -> Floats:
    """Check and normalize the geometries (N, 4) of an exchange file, in degrees.

    They are rounded, so that an angle written as π/4 radians is exactly 45°. A direction below the
    surface is refused with a message that ends in `advice`.
    """
    # Wrap only the azimuths, and clip absurd polar angles so that rounding cannot overflow.
    angles = np.round(np.fmod(angles, [np.inf, 360, np.inf, 360]).clip(-360, 360), 9)
    below_surface = (np.abs(angles[:, 0]) >= 90) | (np.abs(angles[:, 2]) > 90.01)
    if below_surface.any():
        raise RefusedError(
            f"{name}, point {np.argmax(below_surface) + 1}: a polar angle is 90° or more; {advice}"
        )
    return normalize(angles)
