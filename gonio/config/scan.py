"""The scan file: the sample, what to measure on it, and on a relative bench the standard.

Loading expands the file's shorthands (ranges of wavelengths, grids of positions, and named sets
and tables of geometries) into lists. Each is checked against the size limits before it is built.
"""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import tomli_w
from pydantic import BaseModel, Field, PrivateAttr, field_validator, model_validator

from gonio.config.fields import (
    Count,
    CoverageFactor,
    Name,
    NonNegative,
    Number,
    Positive,
    Relative,
    Section,
    Text,
)
from gonio.config.files import Files, KeyPath
from gonio.config.sample import Sample
from gonio.errors import RefusedError, suggest
from gonio.geometry.angles import Floats, Geometry, parse_geometry
from gonio.geometry.sets import named_set, raster, set_names
from gonio.model.quantities import BRDF, DEFAULT_QUANTITY, QUANTITIES, Quantity
from gonio.tables import read_geometries

MAX_POINTS = 1_000_000
MAX_WAVELENGTHS = 20_000
MAX_VIEWS = 100_000  # positions times geometries

if TYPE_CHECKING:
    QuantityName: TypeAlias = str
    CertifiedQuantity: TypeAlias = str
else:
    QuantityName = Literal[*QUANTITIES]
    CertifiedQuantity = Literal["radiance_factor", BRDF.column]


class WavelengthRange(Section):
    """Wavelengths in nm written as `{ start, stop, step }`. The range may run downwards."""

    start: Positive
    stop: Positive
    step: Positive

    def expand(self) -> list[float]:
        """Return the wavelengths with both ends. Raises ValueError if the steps miss `stop`."""
        # In decimal, so that steps of 0.1 land on the numbers the user would write.
        start, stop, step = (Decimal(repr(x)) for x in (self.start, self.stop, self.step))
        step = step.copy_sign(stop - start)
        count = int((stop - start) / step + Decimal("1e-6"))
        if count >= MAX_WAVELENGTHS:
            raise ValueError(f"this step gives more than {MAX_WAVELENGTHS:,} values")
        last = start + count * step
        if abs(last - stop) > 1e-6:
            raise ValueError(
                f"steps of {self.step:g} from {self.start:g} miss {self.stop:g}; "
                f"stop at {float(last):g} or {float(last + step):g}"
            )
        return [*(float(start + n * step) for n in range(count)), self.stop]


class Raster(Section):
    """Positions written as `{ step, radius }` in mm: a square grid within a centred circle."""

    step: Positive
    radius: NonNegative


class Settings(Section):
    """The scan file's `[scan]` section: what to measure, and how.

    Attributes:
        geometries: The entries as written: geometries, named sets and paths of tables.
            `Scan.angles_deg` has their angles.
        wavelengths_nm: The wavelengths in nm, in the file's order.
        quantity: The name of the quantity to measure.
        polarization: The incident polarization, or "stokes" to analyse the reflected light.
        readings: The number of readings of the reflected light at each point.
        target_u_rel: In place of `readings`, the statistical part of the relative standard
            uncertainty to reach, as a fraction.
        max_readings: The number of readings at which to give up on `target_u_rel`.
        order: "fastest", or "as-listed" for the file's order with a bracket for each point.
        positions_mm: x and y in mm from the sample's centre, for each position to measure.
        refused: Whether a point that the bench cannot measure stops the scan or is skipped.
        probes: Whether to add the few short readings that the uncertainty budget needs.
        slopes: Where the result's slope against angle comes from: the scan's own neighbouring
            points, extra points that are measured for it, or nowhere.
        slope_step_deg: How far away those extra points are, in degrees.
        source: The name of the source for all wavelengths; None for the bench's choice.
        detector: The name of the detector for all wavelengths; None for the bench's choice.
        bandwidth_nm: The full width at half maximum in nm; None for the bench's own.
    """

    shorthands: ClassVar[dict[str, type[BaseModel]]] = {
        "wavelengths_nm": WavelengthRange,
        "positions_mm": Raster,
    }

    geometries: tuple[Text, ...] = Field(min_length=1, max_length=MAX_VIEWS)
    wavelengths_nm: tuple[Positive, ...] = Field(min_length=1, max_length=MAX_WAVELENGTHS)
    quantity: QuantityName = DEFAULT_QUANTITY.name
    polarization: Literal["unpolarized", "s", "p", "stokes"] = "unpolarized"
    readings: Count = 20
    target_u_rel: Annotated[Relative, Field(gt=0)] | None = None
    max_readings: Count = 1000
    order: Literal["fastest", "as-listed"] = "fastest"
    positions_mm: tuple[tuple[Number, Number], ...] = Field(default=((0, 0),), min_length=1)
    refused: Literal["stop", "skip"] = "stop"
    probes: bool = True
    slopes: Literal["neighbours", "measure", "none"] = "neighbours"
    slope_step_deg: Annotated[Positive, Field(le=5)] = 1.0
    source: Name | None = None
    detector: Name | None = None
    bandwidth_nm: Positive | None = None

    @property
    def measured(self) -> Quantity:
        """The quantity that the key `quantity` names."""
        return QUANTITIES[self.quantity]

    @field_validator("geometries", mode="before")
    @classmethod
    def _geometries_as_list(cls, value: Any) -> Any:
        if isinstance(value, list):
            return [_geometry_text(entry) for entry in value]
        return [value] if isinstance(value, str) else value

    @field_validator("wavelengths_nm", mode="before")
    @classmethod
    def _expand_wavelengths(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return WavelengthRange.model_validate(value).expand()
        return [value] if isinstance(value, int | float) else value

    @field_validator("positions_mm", mode="before")
    @classmethod
    def _expand_positions(cls, value: Any) -> Any:
        if isinstance(value, list) and not all(isinstance(xy, list | tuple) for xy in value):
            raise ValueError("must be a list of pairs, as in [[0, 0], [5, 0]]")
        if not isinstance(value, dict):
            return value
        grid = Raster.model_validate(value)
        if grid.radius / grid.step > math.sqrt(MAX_VIEWS / math.pi):
            raise ValueError(f"this step gives more than {MAX_VIEWS:,} positions")
        return raster(grid.step, grid.radius).tolist()

    @model_validator(mode="after")
    def _check_readings_or_target(self) -> Self:
        if self.target_u_rel is not None and "readings" in self.model_fields_set:
            raise ValueError("give readings or target_u_rel, not both (max_readings is its limit)")
        return self


def _geometry_text(entry: Any) -> Any:
    """Return a list of four angles as the text "θi,φi:θr,φr", and anything else unchanged."""
    if isinstance(entry, list) and len(entry) == 4:
        return "{!r},{!r}:{!r},{!r}".format(*entry)
    return entry


class Reference(Section):
    """The scan file's `[reference]` section: the standard to compare the sample with.

    Attributes:
        certificate: The path of a spectrum, a BRDF table or an earlier run.
        quantity: What a spectrum holds: "radiance_factor" or "brdf".
        geometry: The geometry for which the certificate holds, or "same" to read the standard in
            each geometry of the scan.
        u_rel: The relative standard uncertainty as a fraction, if the certificate has none.
        k: The coverage factor of the certificate's uncertainty, if it does not state one.
        column: The column to read, if the certificate has several.
        name: What the standard is called.
        thickness_mm: The standard's thickness in mm; None if it is the sample's.
    """

    certificate: Name
    quantity: CertifiedQuantity | None = None
    geometry: Text | None = None
    u_rel: Annotated[Relative, Field(gt=0)] | None = None
    k: CoverageFactor | None = None
    column: Name | None = None
    name: Text = "the standard"
    thickness_mm: NonNegative | None = None

    @field_validator("geometry")
    @classmethod
    def _check_directional(cls, text: str | None) -> str | None:
        # Such as "d:8", "di:8", "8/d" or "8/h".
        if text is not None and re.search(r"(?i)^\s*d[ie]?\s*[:/]|[:/]\s*[dh]", text):
            raise ValueError(
                f"{text!r} is hemispherical, and a bench needs a directional value; to let the "
                'certificate stand for one, write that geometry, such as "0:45"'
            )
        if text is not None and text != "same":
            parse_geometry(text)
        return text


class Scan(Section):
    """A validated scan file.

    Attributes:
        sample: The `[sample]` section.
        scan: The `[scan]` section.
        reference: The `[reference]` section, which a relative bench needs.
    """

    sample: Sample
    scan: Settings
    reference: Reference | None = None

    _files: Files = PrivateAttr()
    _angles_deg: Floats = PrivateAttr()
    _notes: list[str] = PrivateAttr(default_factory=list)

    @classmethod
    def from_files(cls, files: Files) -> "Scan":
        """Validate a scan file, and expand its geometries.

        Args:
            files: The scan file, through which the tables that it names are read.

        Raises:
            RefusedError: The file has a mistake, or the scan is too large.
        """
        scan = files.validate(cls, files.toml())
        scan._files = files
        scan._notes += (f"{files.name}: {note}" for note in files.notes)
        scan._angles_deg = scan._expand_geometries()
        scan._note_repeats()
        return scan

    @property
    def files(self) -> Files:
        """The scan file, with the files that it names."""
        return self._files

    @property
    def angles_deg(self) -> Floats:
        """θi, φi, θr and φr in degrees of every geometry, in the file's order: shape (N, 4)."""
        return self._angles_deg

    @property
    def notes(self) -> list[str]:
        """Remarks for the user on how the files were read, and on values that are repeated."""
        return self._notes

    def with_points(self, **points: Any) -> "Scan":
        """Return this scan with other `geometries`, `wavelengths_nm` or `positions_mm`.

        Args:
            **points: The new values of those keys, as a scan file would give them.

        Raises:
            RefusedError: A value is not valid, or the scan is too large.
        """
        content = self.files.toml()
        content["scan"] |= points
        return Scan.from_files(replace(self.files, name="plan", text=files_of_dict(content).text))

    def _expand_geometries(self) -> Floats:
        """Return the angles (N, 4) of all entries of `geometries`, unless they are too many."""
        settings, parts, views = self.scan, [], 0
        expanded: dict[str, Floats] = {}
        for number, entry in enumerate(settings.geometries):
            if entry not in expanded:
                expanded[entry] = self._expand_entry(entry, ("scan", "geometries", number))
            parts.append(expanded[entry])
            views += len(parts[-1]) * len(settings.positions_mm)
            if views > MAX_VIEWS or views * len(settings.wavelengths_nm) > MAX_POINTS:
                limits = f"{MAX_VIEWS:,} geometries times positions, or {MAX_POINTS:,} points"
                raise self.files.refuse(("scan",), f"too large: the limit is {limits}")
        return np.concatenate(parts)

    def _expand_entry(self, entry: str, key_path: KeyPath) -> Floats:
        """Return the angles (N, 4) of one entry of `geometries`: a set, a geometry or a table."""
        try:
            if (angles := named_set(entry)) is not None:
                return angles
            starts_with_letter = re.match(r"\s*[^\W\d]", entry)
            if not self._names_file(entry) and not starts_with_letter:
                return np.array([parse_geometry(entry)])
        except ValueError as error:
            raise self.files.refuse(key_path, str(error)) from None
        if not self._names_file(entry):
            cause = f"{entry!r} is no geometry, table or named set; {suggest(entry, set_names())}"
            raise self.files.refuse(key_path, cause)
        table = read_geometries(self.files.read(entry, *key_path), entry)
        self._notes += (f"{entry}: {note}" for note in table.notes)
        return table.angles_deg

    def _names_file(self, entry: str) -> bool:
        """Return whether an entry of `geometries` is the path of a table."""
        # A geometry has no letters, except for an exponent's e or an º typed for a degree sign.
        if not re.search(r"[^\W\deEº]", entry):
            return False
        if entry in self.files.named or re.search(r"\.[a-zA-Z]\w*$", entry):
            return True
        with suppress(OSError):  # a name too long for the file system
            path = self.files.locate(entry)
            return path is not None and path.is_file()
        return False

    def _note_repeats(self) -> None:
        """Note repeated values. They can be a check of drift, or a mistake that costs hours."""
        lists: dict[str, Any] = {
            "geometries": map(Geometry._make, self._angles_deg.tolist()),
            "wavelengths_nm": self.scan.wavelengths_nm,
            "positions_mm": self.scan.positions_mm,
        }
        for key, values in lists.items():
            ((value, count),) = Counter(values).most_common(1)
            if count > 1:
                self._notes.append(f"scan.{key} has {value} {count} times; each is measured")


ScanLike: TypeAlias = str | PathLike[str] | dict[str, Any] | Scan


def load_scan(scan: ScanLike) -> Scan:
    """Load and validate a scan.

    Args:
        scan: The path of a scan file, a scan that is already loaded, or a scan file's content as a
            dict. Paths in a dict are relative to the working folder.

    Returns:
        The scan.

    Raises:
        RefusedError: The file cannot be read, or has a mistake.
    """
    if isinstance(scan, Scan):
        return scan
    if not isinstance(scan, dict):
        return Scan.from_files(Files.open(Path(scan)))
    return Scan.from_files(files_of_dict(scan))


def files_of_dict(content: dict[str, Any]) -> Files:
    """Return the scan file that a dict stands for, with paths relative to the working folder."""
    try:
        return Files("scan", tomli_w.dumps(_for_toml(content)), Path.cwd())
    except (TypeError, OverflowError) as error:
        raise RefusedError(f"scan: {error}") from None


def _for_toml(value: Any) -> Any:
    """Convert what scripts pass (arrays, ranges, paths, None) to what TOML can hold."""
    if isinstance(value, dict):
        return {key: _for_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return _for_toml(value.tolist())
    if isinstance(value, list | tuple | range):
        if len(value) > MAX_POINTS:
            raise RefusedError(f"scan: a list is longer than the limit of {MAX_POINTS:,} points")
        return [_for_toml(item) for item in value]
    return str(value) if isinstance(value, PathLike) else value
