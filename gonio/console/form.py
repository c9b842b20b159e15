"""A scan as the texts of a form, and back. What the values mean is left to the scan's model."""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple, get_args, get_origin

import tomli_w

from gonio.config.bench import Bench
from gonio.config.fields import Section
from gonio.config.files import Files, RefusedKeyError
from gonio.config.sample import Sample
from gonio.config.scan import Reference, Scan, Settings
from gonio.errors import RefusedError

_SECTIONS: dict[str, type[Section]] = {"sample": Sample, "scan": Settings, "reference": Reference}


def number(text: str) -> float:
    text = text.strip().replace("−", "-")
    if re.fullmatch(r"[+-]?\d{1,15}", text):
        return int(text)
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return float(text)
    if re.fullmatch(r"[+-]?\d+,\d+", text):
        raise ValueError("write decimals with a point")
    raise ValueError(f"{text[:30]!r} is not a number")


def _numbers(text: str) -> list[float]:
    return [number(each) for each in re.split(r"[,;\s]+", text.strip(" ,;"))]


def _size(text: str) -> list[float]:
    return [number(each) for each in re.split("[x×X]", text)]


def _wavelengths(text: str) -> Any:
    if "to" not in text.lower():
        return _numbers(text)
    if not (steps := re.fullmatch(r"(?i)(\S+)\s+to\s+(\S+?),?\s+step\s+(\S+)", text)):
        raise ValueError("write a range as 400 to 700 step 10")
    return dict(zip(("start", "stop", "step"), map(number, steps.groups()), strict=True))


def _positions(text: str) -> Any:
    if grid := re.fullmatch(r"(?i)step\s+(\S+?),?\s+radius\s+(\S+)", text):
        return {"step": number(grid[1]), "radius": number(grid[2])}
    pairs = [_numbers(pair) for pair in text.strip("; ").split(";")]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("write pairs as 0, 0; 5, 0, or a grid as step 5 radius 10")
    return pairs


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _toml(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    return text


class Field(NamedTuple):
    label: str
    parse: Callable[[str], Any] = str
    example: str = ""  # shown while it is empty
    between: str = ", "  # the entries of a list
    choices: tuple[str, ...] = ()
    required: bool = False


_FIELDS = {
    "sample.name": Field("Sample"),
    "sample.size_mm": Field("Size / mm", _size, "50, or 50 x 30", " x "),
    "sample.thickness_mm": Field("Thickness / mm", number),
    "sample.wedge_deg": Field("Wedge about x, y / °", _numbers, "0, 0"),
    "sample.uniformity_rel": Field("Uniformity, relative", number, "such as 7e-4"),
    "sample.stokes": Field("Stokes table"),
    "sample.fluorescence": Field("Fluorescence table"),
    "sample.description": Field("Description"),
    "sample.customer": Field("Customer"),
    "sample.simulate": Field("Simulated as", str, "a sample or a table"),
    "sample.simulate_column": Field("Simulated column"),
    "scan.geometries": Field(
        "Geometries, one a line", _lines, "0:45\n45,0:45,90\nhemisphere(theta_i=45, n=200)", "\n"
    ),
    "scan.wavelengths_nm": Field("Wavelengths / nm", _wavelengths, "550, or 400 to 700 step 10"),
    "scan.quantity": Field("Quantity"),
    "scan.polarization": Field("Polarization"),
    "scan.readings": Field("Readings", number),
    "scan.target_u_rel": Field("Noise target, relative", number, "such as 1e-3"),
    "scan.max_readings": Field("Most readings for it", number),
    "scan.order": Field("Order"),
    "scan.positions_mm": Field("Positions / mm", _positions, "0, 0; 5, 0", "; "),
    "scan.refused": Field("Refused points"),
    "scan.slopes": Field("Slopes from"),
    "scan.slope_step_deg": Field("Slope step / °", number),
    "scan.source": Field("Source"),
    "scan.detector": Field("Detector"),
    "scan.bandwidth_nm": Field("Bandwidth / nm", number),
    "reference.certificate": Field("Certificate", str, "a table"),
    "reference.quantity": Field("It gives"),
    "reference.geometry": Field("For the geometry", str, "such as 0:45"),
    "reference.u_rel": Field("Relative u", number),
    "reference.k": Field("Or k of its U column", number),
    "reference.column": Field("Certificate's column"),
    "reference.name": Field("Standard's name"),
    "reference.thickness_mm": Field("Its thickness / mm", number),
}


def fields_for(bench: Bench) -> dict[str, Field]:
    """One for every key of a scan file that the bench can take, by "section.key"."""
    named: dict[str, Iterable[str]] = {
        "scan.source": bench.sources,
        "scan.detector": bench.detectors,
    }
    fields = {}
    for section, model in list(_SECTIONS.items())[: 3 if bench.is_relative else 2]:
        for name, info in model.model_fields.items():
            field = _FIELDS.get(key := f"{section}.{name}", Field(name, _toml))
            kinds = (info.annotation, *get_args(info.annotation))
            words = next((get_args(kind) for kind in kinds if get_origin(kind) is Literal), ())
            default = _written(info.default) if isinstance(info.default, str | int | float) else ""
            fields[key] = field._replace(
                choices=tuple(named.get(key, words)),
                example=field.example or default,
                required=info.is_required(),
            )
    return fields


def content_of(
    fields: Mapping[str, Field], texts: Mapping[str, str]
) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
    """A scan file's content, and why each text that is not in it cannot be read."""
    content: dict[str, dict[str, Any]] = {}
    faults = {}
    for key, field in fields.items():
        section, name = key.split(".")
        if text := texts.get(key, "").strip():
            try:
                content.setdefault(section, {})[name] = field.parse(text)
            except ValueError as error:
                faults[key] = str(error)
    return content, faults


def scan_text(content: Mapping[str, Any]) -> str:
    # A browser can send half a surrogate pair, which no file can hold.
    return tomli_w.dumps(content).encode(errors="replace").decode()


def texts_of(fields: Mapping[str, Field], files: Files) -> dict[str, str]:
    """The form for a scan file. The tables that it names are not looked at yet."""
    content = files.toml()
    if "instruments" in content:
        raise RefusedError(f"{files.name} is a bench file; the bench is chosen at the command line")
    scan, texts = files.validate(Scan, content), dict.fromkeys(fields, "")
    for section, entries in content.items():
        for name, value in entries.items():
            if (key := f"{section}.{name}") not in fields:
                raise files.refuse((section,), "this bench is absolute, and uses no standard")
            if not isinstance(value, dict):
                value = getattr(getattr(scan, section), name)
            texts[key] = _written(value, fields[key].between)
            if fields[key].parse is _toml:
                texts[key] = tomli_w.dumps({"v": entries[name]})[4:].strip()
    return texts


def _written(value: Any, between: str = ", ") -> str:
    if isinstance(value, dict):
        shape = (
            "{start} to {stop} step {step}" if "start" in value else "step {step} radius {radius}"
        )
        return shape.format_map({key: _written(each) for key, each in value.items()})
    if isinstance(value, tuple):
        return between.join(_written(each).replace("\n", " ") for each in value)
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def placed(error: RefusedError, texts: Mapping[str, str]) -> tuple[str, str]:
    """The field that a refusal is about, or "", and its cause."""
    if isinstance(error, RefusedKeyError):
        key, rest = ".".join(map(str, error.key_path[:2])), error.key_path[2:]
        if key == "scan" and "target_u_rel" in error.cause:
            key = "scan.target_u_rel"
        if rest and isinstance(rest[0], str):
            return key, f"{rest[0]} {error.cause}"
        several = key == "scan.geometries" and rest and len(_lines(texts.get(key, ""))) > 1
        entry = f"entry {int(rest[0]) + 1}: " if several else ""
        return (key, entry + error.cause) if key in texts else ("", error.cause)
    # A fault within a table begins with the table's name.
    for key, text in texts.items():
        if any("." in line and str(error).startswith(line) for line in _lines(text)):
            return key, str(error)
    return "", str(error)
