"""Groups the entries of a comparison by measurand, with one result for each lab in a group."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, median
from typing import NamedTuple

from gonio.comparison.entries import VALUE_COLUMNS, ComparisonEntry
from gonio.errors import RefusedError, suggest
from gonio.geometry.angles import Geometry, normalize
from gonio.model.quantities import BRDF
from gonio.tables.headers import plain


class Measurand(NamedTuple):
    """What the entries of one group have in common. None means not stated."""

    sample: str | None
    geometry: Geometry | None
    wavelength_nm: float | None
    polarization: str
    quantity: str

    def __str__(self) -> str:
        parts = []
        if self.sample:
            parts.append(self.sample)
        if self.geometry:
            parts.append(str(self.geometry))
        if self.wavelength_nm:
            parts.append(f"{self.wavelength_nm:g} nm")
        if self.polarization != "unpolarized":
            parts.append(f"{self.polarization}-polarized")
        return ", ".join(parts) if parts else "all values"


def canonical_geometry(geometry: Geometry, *, isotropic: bool = False) -> Geometry:
    """Return a form of a geometry that is equal for equal directions, rounded to 0.01°.

    A direction along the normal gets the azimuth 0. For an `isotropic` sample only the size of φr −
    φi counts, so φi becomes 0.
    """
    theta_i, phi_i, theta_r, phi_r = normalize(geometry).tolist()
    theta_i, theta_r = round(theta_i, 2), round(theta_r, 2)
    if isotropic:
        azimuth_difference = abs((phi_r - phi_i + 180) % 360 - 180)
        phi_i, phi_r = 0.0, azimuth_difference if theta_i else 0.0
    return Geometry(
        theta_i,
        round(phi_i, 2) % 360 if theta_i else 0.0,
        theta_r,
        round(phi_r, 2) % 360 if theta_r % 180 else 0.0,
    )


def group_entries(
    entries: Sequence[ComparisonEntry], isotropic: bool, notes: list[str]
) -> dict[Measurand, tuple[ComparisonEntry, ...]]:
    """Group entries by measurand, and average each lab's repeated results.

    Groups and labs keep the order of their first entries. Assumptions are appended to `notes`.

    Raises:
        RefusedError: Entries that would be compared or averaged seem to be of different things.
    """
    labs = _spellings([entry.lab for entry in entries], notes)
    samples = _spellings([entry.sample for entry in entries if entry.sample], notes)
    only_sample = next(iter(samples.values())) if len(set(samples.values())) == 1 else None
    if only_sample and (unnamed := sorted({labs[e.lab] for e in entries if not e.sample})):
        notes.append(f"no sample named by {', '.join(unnamed)}; taken as {only_sample!r}")
    quantities = _common_quantities(entries, notes)
    reported = {entry.geometry for entry in entries if entry.geometry}
    geometries = {each: canonical_geometry(each, isotropic=isotropic) for each in reported}
    groups: dict[Measurand, dict[str, list[ComparisonEntry]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for entry in entries:
        measurand = Measurand(
            samples[entry.sample] if entry.sample else only_sample,
            geometries[entry.geometry] if entry.geometry else None,
            None if entry.wavelength_nm is None else round(entry.wavelength_nm, 3),
            entry.polarization,
            quantities[entry.quantity],
        )
        if (entry.quantity, measurand.quantity) == ("radiance_factor", BRDF.column):
            entry = replace(entry, value=entry.value / math.pi, u=entry.u / math.pi)
        groups[measurand][labs[entry.lab]].append(entry)
    for measurand, results in groups.items():
        _check_unnamed_quantity(
            [entry for repeats in results.values() for entry in repeats], measurand
        )
    return {
        measurand: tuple(
            _mean_of_repeats(repeats, lab, measurand, notes) for lab, repeats in results.items()
        )
        for measurand, results in groups.items()
    }


def name_key(name: str) -> str:
    """Return a key for the name of a lab or sample that ignores case and spaces."""
    return "".join(plain(name).casefold().split())


def _spellings(names: list[str], notes: list[str]) -> dict[str, str]:
    """Map each name to the first one that differs from it at most in case or spaces."""
    first: dict[str, str] = {}
    spellings = {}
    for name in dict.fromkeys(names):
        spellings[name] = first.setdefault(name_key(name), name)
        if spellings[name] != name:
            notes.append(f"{name!r} taken as {spellings[name]!r}")
    return spellings


def _common_quantities(entries: Sequence[ComparisonEntry], notes: list[str]) -> dict[str, str]:
    """Map each reported quantity to the one in which it is compared."""
    common = {entry.quantity: entry.quantity for entry in entries}
    unknown = [quantity for quantity in common if quantity not in VALUE_COLUMNS]
    if unknown:
        raise RefusedError(f"unknown quantity {unknown[0]!r}; {suggest(unknown[0], VALUE_COLUMNS)}")
    stated = sorted(common.keys() - {"value"})
    if "value" in common and len(stated) > 1:
        raise RefusedError(
            f"a column value could be {' or '.join(stated)}; name it after its quantity"
        )
    if "value" in common and stated:
        common["value"] = stated[0]
        notes.append(f"the column value taken as {stated[0]}, which the other files give")
    if BRDF.column in common and "radiance_factor" in common:
        common["radiance_factor"] = BRDF.column
        notes.append("radiance factors divided by π, to be compared as BRDF")
    return common


def _check_unnamed_quantity(entries: list[ComparisonEntry], measurand: Measurand) -> None:
    """Refuse a column `value` that is more than a factor of 2 from the other labs' results.

    It then more probably holds another quantity, such as π times the BRDF, than a disagreement.
    """
    unstated = [entry for entry in entries if entry.quantity == "value"]
    stated = [entry.value for entry in entries if entry.quantity != "value"]
    if unstated and stated:
        sizes = abs(median(entry.value for entry in unstated)), abs(median(stated))
        if max(sizes) > 2 * min(sizes):
            raise RefusedError(
                f"{measurand}: {unstated[0].lab} gives the value {unstated[0].value:g}, and others "
                f"a {measurand.quantity} of {sizes[1]:g}; "
                "name the column value after its quantity, brdf or radiance_factor"
            )


def _mean_of_repeats(
    repeats: list[ComparisonEntry], lab: str, measurand: Measurand, notes: list[str]
) -> ComparisonEntry:
    """Average one lab's results for a measurand, unless they are too far apart to be repeats."""
    if len({entry.include for entry in repeats}) > 1:
        raise RefusedError(
            f"{measurand}: {lab} is both included and left out; its results are averaged, "
            "so mark them alike, or give one another lab name"
        )
    low = min(repeats, key=lambda entry: entry.value)
    high = max(repeats, key=lambda entry: entry.value)
    if high.value - low.value > max(10 * (low.u + high.u), 0.2 * abs(high.value)):
        raise RefusedError(
            f"{measurand}: {lab} gives both {low.value:g} and {high.value:g}, too far apart to be "
            "averaged as repeats; tell them apart by a column sample, geometry or wavelength_nm"
        )
    if len(repeats) > 1:
        notes.append(f"{lab}: {len(repeats)} results for the same measurand averaged")
    return replace(
        repeats[0],
        lab=lab,
        value=fmean(entry.value for entry in repeats),
        # Repeats share their instrument's errors, so averaging does not reduce u.
        u=fmean(entry.u for entry in repeats),
        simulated=any(entry.simulated for entry in repeats),
        **measurand._asdict(),
    )
