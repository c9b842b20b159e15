"""Parsing a column's header into a name, a unit and a coverage factor.

People write one quantity in many ways: `Wavelength (nm)`, `λ / nm`, `wl_nm`. Each is reduced to one
key, here "wavelength", by which the readers find the column.
"""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

# Each key, and the other names that mean the same, as `_key` simplifies them.
_SYNONYMS = {
    "wavelength": "wavelengths wl wvl wave wavel lambda wellenlange wellenlaenge longueurdonde "
    "longituddeonda",
    "thetai": "thetain thetainc srcz sourcezenith incidence angleofincidence incidenceangle "
    "incidentangle aoi",
    "phii": "phiin phiinc srca sourceazimuth",
    "thetar": "thetaout thetao thetav thetas viewz viewzenith viewingangle viewangle "
    "detectionangle",
    "phir": "phiout phio phiv phis viewa viewazimuth",
    "brdf": "fr",
    "radiancefactor": "beta brf reflectancefactor",
    "reflectance": "r rho refl",
    "geometry": "geometries",
    "lab": "laboratory participant institute nmi",
    "polarization": "polarisation pol",
    "excitation": "excitationwavelength ex",
    "emission": "emissionwavelength em",
    "uncertainty": "unc plusminus sigma unsicherheit messunsicherheit incertitude incertidumbre",
    "u": "standarduncertainty",
    "U": "expandeduncertainty",
    "k": "coveragefactor",
}
_ALIASES = {alias: key for key, aliases in _SYNONYMS.items() for alias in aliases.split()}
# The keys of all columns that some reader looks for.
KNOWN = {*_SYNONYMS, "value", "role", "signal", "sample", "include", "point", "s1", "s2"}

# Each unit's kind, and its size in the unit that gonio uses for that kind.
UNITS = {
    spelling: (kind, size)
    for kind, size, spellings in [
        ("length", 0.1, "å angstrom"),
        ("length", 1.0, "nm nanometer nanometers nanometre nanometres"),
        ("length", 1e3, "μm um micron microns micrometer micrometers micrometre micrometres"),
        ("length", 1e6, "mm"),
        ("length", 1e9, "m"),
        ("angle", 1.0, "deg ° degree degrees"),
        ("angle", 180 / math.pi, "rad radian radians"),
        ("time", 1e-3, "ms"),
        ("time", 1.0, "s sec seconds"),
        ("time", 60.0, "min"),
        ("time", 3600.0, "h"),
        ("ratio", 0.01, "% percent pct"),
        ("ratio", 1.0, "fraction"),
        ("per solid angle", 1.0, "1/sr sr-1 sr^-1 /sr sr"),
    ]
    for spelling in spellings.split()
}
# A wavelength as a column's header, in lower case: its number and its unit.
WAVELENGTH_HEADER = re.compile(r"(\d+(?:[.,]\d+)?(?:e[+-]?\d\d?)?)[ _(\[]*([^\W\d_]*)[)\]]?")
_GREEK = {"θ": "theta", "φ": "phi", "λ": "lambda", "β": "beta", "ρ": "rho"}
# The largest coverage factor. Student's t for 95.45 % and one degree of freedom is 13.97, and
# anything much larger, such as 95, is probably a coverage probability.
MAX_K = 15
_COVERAGE = re.compile(r"(?<![a-z])k ?= ?([1-9]\d*(?:[.,]\d+)?)", re.IGNORECASE)
_SIGMAS = re.compile(r"(?<![\w.,])([123])[ -]?(?:σ|sigma)", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# A name and its last word, which may be a unit: `wavelength_nm`, `λ / nm`, `R in %`, `R%`.
_LAST_WORD = re.compile(r"(.+?)(?:[ _,/]+in[ _]+|[ _,/]+|(?<=\d)|(?=[%°]))(1/sr|[^ _,/]+)")
_UNCERTAINTY_OF = re.compile(r"([uU])[ _(]+(.+)")


class Header(NamedTuple):
    """A parsed column header.

    Attributes:
        text: The header as written; empty in a table without headers.
        key: The same for every spelling of a name. It is in lower case, except that u (a standard
            uncertainty) and U (an expanded one) are kept apart.
        unit: The unit in lower case, not necessarily one of `UNITS`; empty if none is stated.
        k: The coverage factor, if the header states one as in `U (k=2)` or `2σ`.
    """

    text: str
    key: str
    unit: str
    k: float | None


def plain(text: str) -> str:
    """Normalize characters that have look-alikes, such as µ, ⁻¹, −, º and the no-break space."""
    return unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").strip()


def stated_k(text: str) -> set[float]:
    """Return the plausible coverage factors that a text states in the form `k = 2`."""
    found = (float(k.replace(",", ".")) for k in _COVERAGE.findall(plain(text)))
    return {k for k in found if k <= MAX_K}


def is_unit(text: str) -> bool:
    """Whether the text is a known unit, with or without brackets."""
    return plain(text).strip("()[]").lower() in UNITS


@lru_cache(maxsize=4096)
def parse_header(text: str) -> Header:
    """Find the key, the unit and the coverage factor in a column's header."""
    spelled = re.sub(r"^(\+/-|±)", "plusminus ", plain(text[:200]))
    spelled = _SIGMAS.sub(r"k=\1", spelled)
    k = next(iter(stated_k(spelled)), None)
    name = _without_percentages(_COVERAGE.sub("", spelled))
    name = re.sub(r"^([uU]) ?\(([^()%]+)\)", _brackets_to_subscript, name)
    relative = re.search(r"[(\[][^)\]]*\brel", name, re.IGNORECASE) is not None
    name, unit = _split_name_and_unit(name)
    if prefixed := re.fullmatch(r"(?i)rel(?:ative|\.)?[ _]+(.+)", name):
        name, relative = prefixed[1], True
    key = _key(name)
    if relative and not key.endswith("rel"):
        key += "_rel" if key in ("u", "U") else "rel"
    return Header(text, key, unit, k)


def _without_percentages(name: str) -> str:
    """Drop a percent sign that is not a unit, as in `U (95 %)` and `Spectralon 99%`."""
    if re.match(r"u(?![a-z]).*(?<![\d.])9\d(?:[.,]\d+)? ?%", name):
        name = f"U{name[1:]}"  # only an expanded uncertainty has a coverage probability
    return re.sub(r"(?<![\d.])(\d\d(?:[.,]\d+)?) ?%", r"\1", name)


def _split_name_and_unit(text: str) -> tuple[str, str]:
    """Separate a name from its unit, which may be in brackets, in front, last or alone."""
    name = _BRACKETS.sub(" ", text).strip(" ,;")
    if name.startswith("%"):
        return name[1:], "%"
    if is_unit(name) and len(name) > 1:
        unit = plain(name).strip("()[]").lower()
        return ("wavelength" if UNITS[unit][0] == "length" else name), unit
    if _key(name) not in KNOWN:
        words = _LAST_WORD.fullmatch(name)
        if words and is_unit(words[2]):
            return words[1], words[2].strip("()[]").lower()
    return name, _unit_in_brackets(text)


def _unit_in_brackets(text: str) -> str:
    """Return the first known unit in brackets, or else what the last brackets hold."""
    unit = ""
    for bracketed in _BRACKETS.findall(text):
        inside = bracketed.strip(" ,;").lower().removeprefix("in ")
        if unit not in UNITS and inside not in ("-", "–", "1"):
            unit = "%" if "%" in inside else inside
    return unit


def _brackets_to_subscript(match: re.Match[str]) -> str:
    """Rewrite `u(brdf)` or `u(Red)` as `u_brdf` or `u_Red`, but leave a unit as in `U (1/sr)`."""
    inside = match[2].strip(" ,;")
    attached = match[0][1] == "(" and inside[:1].isalpha() and not re.search("/|^rel", inside)
    named = _key(inside) in KNOWN or (attached and not is_unit(inside))
    return f"{match[1]}_{inside} " if named else match[0]


def _key(name: str) -> str:
    """Reduce a name to its key: only letters and digits, Greek spelled out, synonyms resolved."""
    name = name.strip()
    if name in ("u", "U"):
        return name
    if of := _UNCERTAINTY_OF.fullmatch(name):
        return f"{of[1]}_{_key(of[2])}"
    letters = unicodedata.normalize("NFKD", name.lower())
    key = "".join(_GREEK.get(letter, letter) for letter in letters if letter.isalnum())
    return _ALIASES.get(key, key)
