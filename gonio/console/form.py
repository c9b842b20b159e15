"""The fields of the scan form, and the conversion between their texts and a scan file.

A field is named "section.key" after its place in a scan file. Its parser checks only the syntax,
and raises `ValueError` with a message for the operator. The scan's model then validates the
values, as it does those of a file.
"""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple, get_args, get_origin

import tomli_w
from pydantic.fields import FieldInfo

from gonio.config.bench import Bench
from gonio.config.fields import Section
from gonio.config.files import Files, RefusedKeyError
from gonio.config.sample import Sample
from gonio.config.scan import Reference, Scan, Settings
from gonio.errors import RefusedError

_SECTION_MODELS: dict[str, type[Section]] = {
    "sample": Sample,
    "scan": Settings,
    "reference": Reference,
}
_BOOLEANS = ("true", "false")


def parse_number(text: str) -> float:
    """Parse a decimal number. A whole one stays an `int`, since counts must be integers."""
    text = text.strip().replace("−", "-")
    if re.fullmatch(r"[+-]?\d{1,15}", text):
        return int(text)
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return float(text)
    if re.fullmatch(r"[+-]?\d+,\d+", text):
        raise ValueError("write decimals with a point")
    raise ValueError(f"{text[:30]!r} is not a number")


def _parse_numbers(text: str) -> list[float]:
    return [parse_number(each) for each in re.split(r"[,;\s]+", text.strip(" ,;"))]


def _parse_size(text: str) -> list[float]:
    """Parse a diameter such as "50", or two sides such as "50 x 30"."""
    return [parse_number(each) for each in re.split("[x×X]", text)]


def _parse_wavelengths(text: str) -> Any:
    """Parse a list such as "500, 550", or a range such as "400 to 700 step 10"."""
    if "to" not in text.lower():
        return _parse_numbers(text)
    match = re.fullmatch(r"(?i)(\S+)\s+to\s+(\S+?),?\s+step\s+(\S+)", text)
    if not match:
        raise ValueError("write a range as 400 to 700 step 10")
    return dict(zip(("start", "stop", "step"), map(parse_number, match.groups()), strict=True))


def _parse_positions(text: str) -> Any:
    """Parse pairs such as "0, 0; 5, 0", or a grid such as "step 5 radius 10"."""
    if grid := re.fullmatch(r"(?i)step\s+(\S+?),?\s+radius\s+(\S+)", text):
        return {"step": parse_number(grid[1]), "radius": parse_number(grid[2])}
    pairs = [_parse_numbers(pair) for pair in text.strip("; ").split(";")]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("write pairs as 0, 0; 5, 0, or a grid as step 5 radius 10")
    return pairs


def _parse_lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _parse_toml_value(text: str) -> Any:
    """Parse any TOML value. Other text counts as a string without its quotes."""
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    return text


def _parse_estimate(text: str) -> Any:
    """Parse a value with its uncertainty, such as "23, u = 0.5" or "23, half_width = 1"."""
    keys = text if text[0].isalpha() else f"value = {text}"
    estimate = _parse_toml_value(f"{{{keys.replace('−', '-')}}}")
    if not isinstance(estimate, dict):
        raise ValueError("write a value with its uncertainty as 23, u = 0.5")
    return estimate


def _format_estimate(estimate: Mapping[str, Any]) -> str:
    """Write a value with its uncertainty as `_parse_estimate` reads it."""
    keys = sorted(estimate, key=lambda key: key != "value")
    return ", ".join(f"{key} = {estimate[key]!r}" for key in keys).removeprefix("value = ")


class FormField(NamedTuple):
    """How one value is labelled, entered and parsed."""

    label: str
    parse: Callable[[str], Any] = str
    placeholder: str = ""  # an example or the default, shown while the field is empty
    separator: str = ", "  # between the entries of a list
    choices: tuple[str, ...] = ()  # if there are any, the field is a menu
    required: bool = False


_KNOWN_FIELDS = {
    "sample.name": FormField("Sample"),
    "sample.size_mm": FormField("Size / mm", _parse_size, "50, or 50 x 30", " x "),
    "sample.thickness_mm": FormField("Thickness / mm", parse_number),
    "sample.wedge_deg": FormField("Wedge about x, y / °", _parse_numbers, "0, 0"),
    "sample.uniformity_rel": FormField("Uniformity, relative", parse_number, "such as 7e-4"),
    "sample.finish": FormField("Finish"),
    "sample.colour": FormField("Colour"),
    "sample.fluorescent": FormField("Fluorescent", _parse_toml_value, choices=_BOOLEANS),
    "sample.temperature_c": FormField("Temperature / °C", _parse_estimate, "23, u = 0.5"),
    "sample.thermochromism_nm_per_k": FormField(
        "Spectral shift / nm/K", _parse_estimate, "0.1, u = 0.02"
    ),
    "sample.u_speckle_rel": FormField("Speckle, relative u", parse_number),
    "sample.u_translucency_rel": FormField("Translucency, rel. u", parse_number),
    "sample.u_flatness_mrad": FormField("Flatness, u / mrad", parse_number),
    "sample.stokes": FormField("Stokes table"),
    "sample.fluorescence": FormField("Fluorescence table"),
    "sample.description": FormField("Description"),
    "sample.customer": FormField("Customer"),
    "sample.simulate": FormField("Simulated as", str, "a sample or a table"),
    "sample.simulate_column": FormField("Simulated column"),
    "scan.geometries": FormField(
        "Geometries, one a line",
        _parse_lines,
        "0:45\n45,0:45,90\nhemisphere(theta_i=45, n=200)",
        "\n",
    ),
    "scan.wavelengths_nm": FormField(
        "Wavelengths / nm", _parse_wavelengths, "550, or 400 to 700 step 10"
    ),
    "scan.quantity": FormField("Quantity"),
    "scan.polarization": FormField("Polarization"),
    "scan.readings": FormField("Readings", parse_number),
    "scan.target_u_rel": FormField("Noise target, relative", parse_number, "such as 1e-3"),
    "scan.max_readings": FormField("Most readings for it", parse_number),
    "scan.order": FormField("Order"),
    "scan.positions_mm": FormField("Positions / mm", _parse_positions, "0, 0; 5, 0", "; "),
    "scan.refused": FormField("Refused points"),
    "scan.probes": FormField("Probes", _parse_toml_value, choices=_BOOLEANS),
    "scan.slopes": FormField("Slopes from"),
    "scan.slope_step_deg": FormField("Slope step / °", parse_number),
    "scan.source": FormField("Source"),
    "scan.detector": FormField("Detector"),
    "scan.bandwidth_nm": FormField("Bandwidth / nm", parse_number),
    "reference.certificate": FormField("Certificate", str, "a table"),
    "reference.quantity": FormField("It gives"),
    "reference.geometry": FormField("For the geometry", str, "such as 0:45"),
    "reference.u_rel": FormField("Relative u", parse_number),
    "reference.k": FormField("Or k of its U column", parse_number),
    "reference.column": FormField("Certificate's column"),
    "reference.name": FormField("Standard's name"),
    "reference.thickness_mm": FormField("Its thickness / mm", parse_number),
}


def fields_for(bench: Bench) -> dict[str, FormField]:
    """Return a field for every key of a scan file that applies to the bench, by "section.key".

    The keys come from the scan's model. One that is not in `_KNOWN_FIELDS` is entered as TOML.
    """
    bench_choices: dict[str, Iterable[str]] = {
        "scan.source": bench.sources,
        "scan.detector": bench.detectors,
    }
    fields = {}
    for section, model in _SECTION_MODELS.items():
        if section == "reference" and not bench.is_relative:
            continue
        for name, info in model.model_fields.items():
            key = f"{section}.{name}"
            field = _KNOWN_FIELDS.get(key, FormField(name, _parse_toml_value))
            has_default = isinstance(info.default, str | int | float)
            default = _format_value(info.default) if has_default else ""
            fields[key] = field._replace(
                choices=tuple(bench_choices.get(key, field.choices or _literal_choices(info))),
                placeholder=field.placeholder or default,
                required=info.is_required(),
            )
    return fields


def _literal_choices(info: FieldInfo) -> tuple[str, ...]:
    """Return the values that a model's field allows if it is a `Literal`, optional or not."""
    for annotation in (info.annotation, *get_args(info.annotation)):
        if get_origin(annotation) is Literal:
            return get_args(annotation)
    return ()


def parse_form(
    fields: Mapping[str, FormField], texts: Mapping[str, str]
) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
    """Parse the fields that are not empty.

    Returns:
        The content of a scan file by section, and an error message by the key of each field
        that could not be parsed.
    """
    content: dict[str, dict[str, Any]] = {}
    errors = {}
    for key, field in fields.items():
        section, name = key.split(".")
        if text := texts.get(key, "").strip():
            try:
                content.setdefault(section, {})[name] = field.parse(text)
            except ValueError as error:
                errors[key] = str(error)
    return content, errors


def scan_toml(content: Mapping[str, Any]) -> str:
    """Return the text of a scan file with this content."""
    # A browser can send half a surrogate pair, which no file can hold.
    return tomli_w.dumps(content).encode(errors="replace").decode()


def form_texts(fields: Mapping[str, FormField], files: Files) -> dict[str, str]:
    """Return the text of each field for a scan file, without reading the tables that it names."""
    content = files.toml()
    if "instruments" in content:
        raise RefusedError(f"{files.name} is a bench file; the bench is chosen at the command line")
    scan = files.validate(Scan, content)
    texts = dict.fromkeys(fields, "")
    for section, entries in content.items():
        for name, value in entries.items():
            key = f"{section}.{name}"
            if key not in fields:
                raise files.refuse((section,), "this bench is absolute, and uses no standard")
            if fields[key].parse is _parse_estimate:
                texts[key] = _format_estimate(value)
                continue
            # A range or a grid stays as written, since the model expands it into a list.
            if not isinstance(value, dict):
                value = getattr(getattr(scan, section), name)
            texts[key] = _format_value(value, fields[key].separator)
            if fields[key].parse is _parse_toml_value:
                texts[key] = tomli_w.dumps({"v": entries[name]}).removeprefix("v = ").strip()
    return texts


def _format_value(value: Any, separator: str = ", ") -> str:
    """Write a value as the operator would enter it, without loss of digits."""
    if isinstance(value, dict):
        template = (
            "{start} to {stop} step {step}" if "start" in value else "step {step} radius {radius}"
        )
        return template.format_map({key: _format_value(each) for key, each in value.items()})
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):
        return separator.join(_format_value(each).replace("\n", " ") for each in value)
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def locate_error(error: RefusedError, texts: Mapping[str, str]) -> tuple[str, str]:
    """Return the key of the field that a refusal is about, or "", and the message to show there."""
    if isinstance(error, RefusedKeyError):
        return _locate_by_key_path(error, texts)
    # An error inside a table has no key path, but it begins with the table's file name.
    for key, text in texts.items():
        if any("." in line and str(error).startswith(line) for line in _parse_lines(text)):
            return key, str(error)
    return "", str(error)


def _locate_by_key_path(error: RefusedKeyError, texts: Mapping[str, str]) -> tuple[str, str]:
    """Locate an error by its key path: a section, a key, and perhaps a subkey or an index."""
    key, within_value = ".".join(map(str, error.key_path[:2])), error.key_path[2:]
    # The model reports a conflict between the noise target and other settings for the section.
    if key == "scan" and "target_u_rel" in error.cause:
        key = "scan.target_u_rel"
    if within_value and isinstance(within_value[0], str):
        return key, f"{within_value[0]} {error.cause}"
    if key not in texts:
        return "", error.cause
    if key == "scan.geometries" and within_value and len(_parse_lines(texts[key])) > 1:
        return key, f"entry {int(within_value[0]) + 1}: {error.cause}"
    return key, error.cause
