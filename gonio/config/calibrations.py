"""Dated calibration records, which a bench file adopts by naming them in `calibrations`."""

import datetime
from collections.abc import Iterator
from typing import Any, Self

from pydantic import model_validator

from gonio.config.fields import Relative, Section, Span, Text
from gonio.config.files import Files
from gonio.tables.text import decode_text

# A record corrects what is known about the light. It cannot rewire the bench or move its limits.
_ADOPTABLE = ("optics", "angles", "detectors", "procedure", "attenuator", "analyzer", "components")
_WIRING = ("meter", "preamp", "monitor", "stages", "stages_in", "stages_out", "attenuated")


class Calibration(Section):
    kind: Text
    bench: Text
    date: datetime.date
    valid_until: datetime.date
    range_nm: Span | None = None
    sample: Text | None = None  # where the values hold for one sample only
    uniformity_rel: Relative | None = None  # of that sample, in place of the scan file's
    run: Text = ""
    run_id: Text = ""
    simulated: bool = False
    summary: Text = ""
    values: dict[str, Any]  # keys of the bench file

    @model_validator(mode="after")
    def _names_its_sample(self) -> Self:
        tilts = any(".sample_tilt_" in key for key in _keys(self.values))
        if self.sample is None and (tilts or self.uniformity_rel is not None):
            raise ValueError("a tilt or a uniformity holds for one sample; name it as `sample`")
        return self

    def replaces(self, older: "Calibration") -> bool:
        """Whether it states anew all that the older one does."""
        same = (self.kind, self.sample is None) == (older.kind, older.sample is None)
        return same and set(_keys(older.values)) <= set(_keys(self.values))

    @classmethod
    def read(cls, bench: Files, path: str, number: int) -> tuple["Calibration", Files]:
        files = Files(path, decode_text(bench.read(path, "calibrations", number), path))
        record = files.validate(cls, files.toml())
        for key, section in record.values.items():
            if key not in _ADOPTABLE or _rewires(section):
                raise files.refuse(("values", key), "a calibration record cannot change this")
        return record, files

    def laid_over(self, content: dict[str, Any]) -> dict[str, Any]:
        return _merged(content, self.values)


def _keys(section: Any, place: str = "") -> Iterator[str]:
    if isinstance(section, dict) and "value" not in section:
        for key, value in section.items():
            yield from _keys(value, f"{place}.{key}")
    else:
        yield place


def _rewires(section: Any) -> bool:
    return isinstance(section, dict) and any(
        key in _WIRING or _rewires(value) for key, value in section.items()
    )


def _merged(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    merged = dict(old)
    for key, value in new.items():
        before = old.get(key)
        # A table with a `value` is one statement, replaced whole: u must not meet half_width.
        if isinstance(value, dict) and isinstance(before, dict) and "value" not in value:
            merged[key] = _merged(before, value)
        elif key == "components" and isinstance(value, list):
            merged[key] = [*(before or []), *value]
        else:
            merged[key] = value
    return merged
