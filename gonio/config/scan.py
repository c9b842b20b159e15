"""What to measure, as a scan file says it."""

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
from gonio.config.files import Files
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


class Steps(Section):
    start: Positive
    stop: Positive
    step: Positive

    def expand(self) -> list[float]:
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
    """A square grid about the sample's centre, within a radius."""

    step: Positive
    radius: NonNegative


class Settings(Section):
    shorthands: ClassVar[dict[str, type[BaseModel]]] = {
        "wavelengths_nm": Steps,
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
    def _listed(cls, value: Any) -> Any:
        if isinstance(value, list):
            return [_written(entry) for entry in value]
        return [value] if isinstance(value, str) else value

    @field_validator("wavelengths_nm", mode="before")
    @classmethod
    def _stepped(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return Steps.model_validate(value).expand()
        return [value] if isinstance(value, int | float) else value

    @field_validator("positions_mm", mode="before")
    @classmethod
    def _rastered(cls, value: Any) -> Any:
        if isinstance(value, list) and not all(isinstance(xy, list | tuple) for xy in value):
            raise ValueError("must be a list of pairs, as in [[0, 0], [5, 0]]")
        if not isinstance(value, dict):
            return value
        grid = Raster.model_validate(value)
        if grid.radius / grid.step > math.sqrt(MAX_VIEWS / math.pi):
            raise ValueError(f"this step gives more than {MAX_VIEWS:,} positions")
        return raster(grid.step, grid.radius).tolist()

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.target_u_rel is not None and "readings" in self.model_fields_set:
            raise ValueError("give readings or target_u_rel, not both (max_readings is its limit)")
        return self


def _written(entry: Any) -> Any:
    """Four angles, as a script has them, in the way that a file writes them."""
    if isinstance(entry, list) and len(entry) == 4:
        return "{!r},{!r}:{!r},{!r}".format(*entry)
    return entry


class Reference(Section):
    certificate: Name
    quantity: CertifiedQuantity | None = None
    geometry: Text | None = None  # or "same": the standard stands in each geometry of the scan
    u_rel: Annotated[Relative, Field(gt=0)] | None = None
    k: CoverageFactor | None = None
    column: Name | None = None
    name: Text = "the standard"
    thickness_mm: NonNegative | None = None  # the sample's, unless given

    @field_validator("geometry")
    @classmethod
    def _directional(cls, text: str | None) -> str | None:
        if text is not None and re.search(r"(?i)^\s*d[ie]?\s*[:/]|[:/]\s*[dh]", text):
            raise ValueError(
                f"{text!r} is hemispherical, and a bench needs a directional value; to let the "
                'certificate stand for one, write that geometry, such as "0:45"'
            )
        if text is not None and text != "same":
            parse_geometry(text)
        return text


class Scan(Section):
    sample: Sample
    scan: Settings
    reference: Reference | None = None

    _files: Files = PrivateAttr()
    _angles_deg: Floats = PrivateAttr()
    _notes: list[str] = PrivateAttr(default_factory=list)

    @classmethod
    def from_files(cls, files: Files) -> "Scan":
        scan = files.validate(cls, files.toml())
        scan._files = files
        settings, parts, views = scan.scan, [], 0
        scan._notes += (f"{files.name}: {note}" for note in files.notes)
        expanded: dict[str, Floats] = {}
        for number, entry in enumerate(settings.geometries):
            if entry not in expanded:
                expanded[entry] = scan._expand(entry, ("scan", "geometries", number))
            parts.append(expanded[entry])
            views += len(parts[-1]) * len(settings.positions_mm)
            if views > MAX_VIEWS or views * len(settings.wavelengths_nm) > MAX_POINTS:
                limits = f"{MAX_VIEWS:,} geometries times positions, or {MAX_POINTS:,} points"
                raise files.refuse(("scan",), f"too large: the limit is {limits}")
        scan._angles_deg = np.concatenate(parts)
        scan._note_repeats()
        return scan

    @property
    def files(self) -> Files:
        return self._files

    @property
    def angles_deg(self) -> Floats:
        """Every geometry, in the file's order, shape (N, 4)."""
        return self._angles_deg

    @property
    def notes(self) -> list[str]:
        return self._notes

    def with_points(self, **points: Any) -> "Scan":
        """Return this scan with other `geometries`, `wavelengths_nm` or `positions_mm`."""
        content = self.files.toml()
        content["scan"] |= points
        return Scan.from_files(replace(self.files, name="plan", text=files_of_dict(content).text))

    def _expand(self, entry: str, place: tuple[str | int, ...]) -> Floats:
        try:
            if (angles := named_set(entry)) is not None:
                return angles
            if not self._names_file(entry) and not re.match(r"\s*[^\W\d]", entry):
                return np.array([parse_geometry(entry)])
        except ValueError as error:
            raise self.files.refuse(place, str(error)) from None
        if not self._names_file(entry):
            cause = f"{entry!r} is no geometry, table or named set; {suggest(entry, set_names())}"
            raise self.files.refuse(place, cause)
        table = read_geometries(self.files.read(entry, *place), entry)
        self._notes += (f"{entry}: {note}" for note in table.notes)
        return table.angles_deg

    def _names_file(self, entry: str) -> bool:
        if not re.search(r"[^\W\deEº]", entry):
            return False
        if entry in self.files.named or re.search(r"\.[a-zA-Z]\w*$", entry):
            return True
        with suppress(OSError):  # a name too long for the file system
            return (path := self.files.locate(entry)) is not None and path.is_file()
        return False

    def _note_repeats(self) -> None:
        """A repeat can be meant, as a check of drift, or a slip that costs hours."""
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
    """Load a scan file, or take its content as a dict with paths relative to the working folder."""
    if isinstance(scan, Scan):
        return scan
    if not isinstance(scan, dict):
        return Scan.from_files(Files.open(Path(scan)))
    return Scan.from_files(files_of_dict(scan))


def files_of_dict(content: dict[str, Any]) -> Files:
    """Write a scan that a script has given as a dict as the file that it stands for."""
    try:
        return Files("scan", tomli_w.dumps(_plain(content)), Path.cwd())
    except (TypeError, OverflowError) as error:
        raise RefusedError(f"scan: {error}") from None


def _plain(value: Any) -> Any:
    """What scripts pass (arrays, ranges, paths, None) as TOML can hold it."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range):
        if len(value) > MAX_POINTS:
            raise RefusedError(f"scan: a list is longer than the limit of {MAX_POINTS:,} points")
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, PathLike) else value
