"""Named sets of geometries, such as `hemisphere(theta_i=45, n=1000)`, and rasters of positions.

A set is either a fixed list from the literature or a family with parameters. Every family takes
`theta_i` (one angle or a list), `phi_i`, and `gap`: viewing directions closer than that to the
source are left out, because the detector would block the beam. All angles are in degrees.
"""

import math
import re
import tomllib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gonio.errors import suggest
from gonio.geometry.angles import Floats, directions, normalize, separation_deg
from gonio.geometry.zemax_grid import from_zemax

MAX_GEOMETRIES = 100_000

# A name, then optionally the arguments and the closing bracket, each as a group.
_CALL = re.compile(r"\s*([\w-]+)\s*(?:\((.*?)(\))?)?\s*", re.DOTALL)
_GOLDEN_ANGLE_DEG = 180 * (3 - math.sqrt(5))
_TOLERANCE = 1e-9
_PARAMETER_RANGES = {
    "theta_i": (0, 89.9),
    "phi_i": (-360, 360),
    "max": (0, 89.9),
    "gap": (0, 90),
    "start": (-89.9, 89.9),
    "stop": (-89.9, 89.9),
    "step": (1e-3, 180),
    "phi_step": (1e-3, 360),
    "azimuth_step": (1e-3, 360),
    "radial_max": (0, 180),
    "n": (1, MAX_GEOMETRIES),
}

# Basic et al., Appl. Opt. 62 (2023), Table 1.
_BASIC = [(45, 0, 0, 0), (0, 0, 45, 180), (45, 0, 60, 180), (45, 0, 45, 90), (45, 0, 50.1, 146.6)]
# θi, and the aspecular angle, which counts from the specular ray towards the normal.
_E2539 = [(45, -15), (45, 15), (45, 25), (45, 45), (45, 75), (45, 110), (15, -15), (15, 15)]
_FIXED_SETS: dict[str, Any] = {
    "basic-2023": _BASIC,
    "astm-e2539": [(theta_i, 0, aspecular - theta_i, 0) for theta_i, aspecular in _E2539],
}


class _Family(NamedTuple):
    """A set of geometries with parameters.

    Attributes:
        geometries: Returns the geometries for one θi and the parameters, at φi = 0.
        defaults: The family's own parameters, with their default values.
    """

    geometries: Callable[[float, dict[str, float]], Floats]
    defaults: dict[str, float]


def set_names() -> list[str]:
    """Return the names that `named_set` knows."""
    return [*_FIXED_SETS, *_FAMILIES]


def named_set(text: str) -> Floats | None:
    """Return the geometries (N, 4) of the set that the text names, or None if it names no set.

    Raises:
        ValueError: The text names a set, but its parameters are invalid.
    """
    call = _CALL.fullmatch(text)
    if call is None or call[1] not in set_names():
        return None
    name, arguments, closed = call.groups()
    if arguments and not closed and re.search(r"\).*\.\w+\s*$", arguments):
        return None  # a file such as "hemisphere (2).csv"
    try:
        if arguments is not None and not closed:
            raise ValueError("must end with a closing bracket")
        given = _parse_arguments(arguments or "")
        if name in _FAMILIES:
            return _family_angles(_FAMILIES[name], given)
        if given:
            raise ValueError("takes no parameters")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return normalize(_FIXED_SETS[name])


def raster(step_mm: float, radius_mm: float) -> Floats:
    """Return x and y of a square grid's points within a circle, row by row: shape (N, 2)."""
    steps = int(radius_mm / step_mm + _TOLERANCE)
    y, x = np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1) * float(step_mm)
    return np.asarray(np.stack([x, y], axis=-1)[np.hypot(x, y) <= radius_mm + _TOLERANCE].round(9))


def _parse_arguments(arguments: str) -> dict[str, Any]:
    """Parse `key=value, ...` as the content of an inline TOML table."""
    try:
        return dict(tomllib.loads(f"set = {{{' '.join(arguments.split())}}}")["set"])
    except (ValueError, RecursionError):
        raise ValueError("write parameters once each, as in (theta_i=[0, 45], step=2.5)") from None


def _checked_number(key: str, value: Any) -> float:
    low, high = _PARAMETER_RANGES[key]
    types, kind = ((int,), "a whole number") if key == "n" else ((int, float), "a number")
    # Not isinstance, for which true and false are integers.
    if type(value) not in types or not low <= value <= high:
        raise ValueError(f"{key} must be {kind} from {low:g} to {high:g}, not {value!r}")
    return float(value)


def _family_angles(family: _Family, given: dict[str, Any]) -> Floats:
    """Check the given parameters, and return the family's geometries for every θi."""
    defaults = {"theta_i": 0.0, "phi_i": 0.0, "gap": 5.0, **family.defaults}
    for key in given:
        if key not in defaults:
            raise ValueError(f"{key!r} is no parameter; {suggest(key, defaults)}")
    if "n" in given and given.keys() & {"step", "phi_step"}:
        raise ValueError("give n or steps, not both")
    listed = given.pop("theta_i", 0.0)
    if not isinstance(listed, list) or not listed:
        listed = [listed]  # an empty list is then refused as not a number
    thetas = [_checked_number("theta_i", theta) for theta in listed]
    parameters = defaults | {key: _checked_number(key, value) for key, value in given.items()}
    parts, count = [], 0
    for theta_i in thetas:
        geometries = family.geometries(theta_i, parameters)
        count += len(geometries)
        _check_count(count)
        parts.append(_outside_gap(geometries, parameters["gap"]))
    angles = np.concatenate(parts)
    if not len(angles):
        raise ValueError("these parameters leave no geometry")
    angles[:, 1::2] += parameters["phi_i"]
    # Rounding can turn an azimuth just below 360° into 360°, so wrap it again.
    return normalize(normalize(angles).round(9))


def _check_count(count: float) -> None:
    if count > MAX_GEOMETRIES:
        raise ValueError(f"these parameters give more than {MAX_GEOMETRIES:,} geometries")


def _outside_gap(angles: Floats, gap_deg: float) -> Floats:
    """Return the geometries whose source and detector are at least `gap_deg` apart."""
    return np.asarray(angles[separation_deg(*directions(angles)) >= gap_deg - _TOLERANCE])


def _steps(span: float, step: float) -> Floats:
    """Return the multiples of `step` from 0 up to and including `span`."""
    return np.arange(int(span / step + _TOLERANCE) + 1, dtype=np.float64) * step


def _azimuths(step: float) -> Floats:
    """Return the multiples of `step` from 0 up to, but without, 360°."""
    return np.arange(math.ceil(360 / step - _TOLERANCE), dtype=np.float64) * step


def _polar_grid(polar_angles: Floats, azimuths: Floats) -> tuple[Floats, Floats]:
    """Return every pair of polar angle and azimuth. The first polar angle, 0, occurs only once."""
    _check_count((len(polar_angles) - 1) * len(azimuths) + 1)
    polar = np.repeat(polar_angles[1:], len(azimuths))
    azimuth = np.tile(azimuths, len(polar_angles) - 1)
    return np.append(0.0, polar), np.append(0.0, azimuth)


def _stack(*columns: Any) -> Floats:
    """Return arrays and scalars as the columns of one array."""
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _in_plane(theta_i: float, parameters: dict[str, float]) -> Floats:
    """Return geometries in the plane of incidence, with a signed θr from `start` to `stop`."""
    span = parameters["stop"] - parameters["start"]
    signed = parameters["start"] + np.copysign(_steps(abs(span), parameters["step"]), span)
    if abs(signed[-1] - parameters["stop"]) > 1e-6:
        raise ValueError("steps of {step:g} from {start:g} miss {stop:g}".format(**parameters))
    return _stack(theta_i, 0.0, signed.round(9), 0.0)


def _hemisphere(theta_i: float, parameters: dict[str, float]) -> Floats:
    """Return `n` viewing directions on a spiral or, without `n`, a grid in θr and φr."""
    if parameters["n"]:
        return _spiral(theta_i, int(parameters["n"]), parameters["max"], parameters["gap"])
    theta_r, phi_r = _polar_grid(
        _steps(parameters["max"], parameters["step"]), _azimuths(parameters["phi_step"])
    )
    return _stack(theta_i, 0.0, theta_r, phi_r)


def _spiral(theta_i: float, count: int, max_deg: float, gap_deg: float) -> Floats:
    """Return `count` viewing directions up to θr = `max_deg`, each with an equal solid angle.

    They lie on a Fibonacci spiral, which is made denser until enough of it lies outside the gap.
    """
    total, cap_height = count, 1 - math.cos(math.radians(max_deg))
    while cap_height > 0 and total <= 10 * count + 10:
        index = np.arange(total)
        theta_r = np.degrees(np.arccos(1 - cap_height * (index + 0.5) / total))
        # Rounded, so that a geometry can be copied from a message or a table.
        rows = _stack(theta_i, 0.0, theta_r, index * _GOLDEN_ANGLE_DEG % 360)
        rows[:, 2:] = rows[:, 2:].round(3)
        kept = _outside_gap(rows, gap_deg)
        if len(kept) >= count:
            return kept[:count]
        total = max(total + 1, total * count // max(len(kept), 1))
    raise ValueError(f"max = {max_deg:g} and gap = {gap_deg:g} leave too little room for n points")


def _zemax(theta_i: float, parameters: dict[str, float]) -> Floats:
    """Return the grid of a Zemax BSDF file, centred on the specular ray, up to θr = `max`."""
    radial, azimuth = _polar_grid(
        _steps(parameters["radial_max"], parameters["step"]), _azimuths(parameters["azimuth_step"])
    )
    angles = from_zemax(_stack(0.0, theta_i, azimuth, radial))
    return np.asarray(angles[angles[:, 2] <= parameters["max"] + _TOLERANCE])


_FAMILIES = {
    "in-plane": _Family(_in_plane, {"start": -80.0, "stop": 80.0, "step": 5.0}),
    "hemisphere": _Family(_hemisphere, {"max": 80.0, "step": 10.0, "phi_step": 30.0, "n": 0.0}),
    "zemax": _Family(
        _zemax, {"max": 80.0, "step": 10.0, "azimuth_step": 30.0, "radial_max": 180.0}
    ),
}
