"""The campaign file: a list of scans to measure one after the other on one bench."""

import re
import unicodedata
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self, TypeAlias

from pydantic import Field, PrivateAttr, field_validator, model_validator

from gonio.config.fields import Count, CoverageFactor, Name, Positive, Relative, Section, Text
from gonio.config.files import Files
from gonio.model.quantities import quantities_by_column

MAX_ENTRIES = 500
MAX_REPETITIONS = 100
FILE_STEM = r"\w[\w .+-]{0,59}(?<![ .])"  # what every system takes as the name of a file

if TYPE_CHECKING:
    ResultColumn: TypeAlias = str
else:
    ResultColumn = Literal["radiance_factor", *quantities_by_column()]

# The three kinds of check, each with the further keys that it may have.
_CHECK_KEYS = {
    "first": {"u_rel"},
    "value": {"quantity", "u_rel"},
    "certificate": {"quantity", "u_rel", "geometry", "k", "column"},
}


class Check(Section):
    """A scan's `check` table in a campaign file: what a check standard is expected to give.

    That is one of three things: the result of its `first` run, a `value`, or a `certificate`. The
    check fails if a normalized error |En| exceeds `max_en`.
    """

    first: Literal[True] | None = None
    value: Positive | None = None
    certificate: Name | None = None
    quantity: ResultColumn | None = None
    u_rel: Relative | None = None
    geometry: Text | None = None
    k: CoverageFactor | None = None
    column: Name | None = None
    max_en: Positive | None = None
    on_failure: Literal["warn", "stop"] = "warn"

    @model_validator(mode="after")
    def _check_one_expectation(self) -> Self:
        given = self.model_fields_set - {"max_en", "on_failure"}
        if len(kinds := given & set(_CHECK_KEYS)) != 1:
            raise ValueError("give one of first = true, value and certificate")
        (kind,) = kinds
        if stray := sorted(given - kinds - _CHECK_KEYS[kind]):
            raise ValueError(f"{stray[0]} does not go with {kind}")
        if kind == "value" and (self.quantity is None or self.u_rel is None):
            raise ValueError("a value needs its quantity, and its standard uncertainty as u_rel")
        return self


class CampaignEntry(Section):
    """One of the campaign file's `[[scans]]`: a scan file, and how often to measure it."""

    scan: Name
    name: Name | None = None  # in the names of its run files; by default the scan file's
    repetitions: Annotated[Count, Field(le=MAX_REPETITIONS)] = 1
    remount: bool = False  # before each repetition
    check: Check | None = None

    @field_validator("name")
    @classmethod
    def _check_file_stem(cls, name: str | None) -> str | None:
        if name is None:
            return None
        name = unicodedata.normalize("NFC", name)  # macOS stores accents as separate characters
        if not re.fullmatch(FILE_STEM, name):
            raise ValueError("goes into file names: use up to 60 letters, digits, spaces, - and _")
        return name


class Campaign(Section):
    """A campaign file. `bench` is a preset or a path, and `out` the folder for the runs."""

    bench: Name
    out: Name
    scans: tuple[CampaignEntry, ...] = Field(min_length=1, max_length=MAX_ENTRIES)

    _files: Files = PrivateAttr()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Campaign":
        """Read and validate a campaign file, but not yet the files that it names."""
        files = Files.open(Path(path))
        campaign = files.validate(cls, files.toml())
        campaign._files = files
        return campaign

    @property
    def files(self) -> Files:
        """The campaign file itself."""
        return self._files

    def locate(self, relative: str) -> Path:
        """Return a path that the file names, resolved against the file's folder."""
        return self.files.locate(relative) or Path(relative)
