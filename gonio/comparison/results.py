"""Evaluates a whole comparison, group by group, and writes it as JSON."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

from gonio.comparison.entries import ComparisonEntry
from gonio.comparison.groups import Measurand, canonical_geometry, group_entries
from gonio.comparison.methods import Consensus, check_method, compatibility_index, consensus
from gonio.errors import RefusedError

_OMITTED_IN_JSON = {"polarization": "unpolarized", "quantity": "value"}  # the defaults


@dataclass(frozen=True)
class Group:
    """The labs' results for one measurand, with one entry for each in the consensus's order.

    `consensus` is None for an unmatched group: one with fewer than two labs in the mean.
    """

    measurand: Measurand
    entries: tuple[ComparisonEntry, ...]
    consensus: Consensus | None


@dataclass(frozen=True)
class Compatibility:
    """The compatibility index of one lab's results at 0:45 and 45:0, equal by reciprocity."""

    at_0_45: ComparisonEntry
    at_45_0: ComparisonEntry
    index: float


@dataclass(frozen=True)
class Comparison:
    """An evaluated comparison.

    Attributes:
        method: The procedure, one of `METHODS`.
        groups: One for each measurand.
        compatibility: The checks of reciprocity that the entries allow.
        notes: What was assumed, and which groups are unmatched.
    """

    method: str
    groups: tuple[Group, ...]
    compatibility: tuple[Compatibility, ...]
    notes: tuple[str, ...]

    @property
    def unmatched(self) -> tuple[Group, ...]:
        """The groups with fewer than two labs in the mean."""
        return tuple(group for group in self.groups if group.consensus is None)

    @property
    def simulated(self) -> bool:
        """Whether any entry comes from a simulated bench."""
        return any(entry.simulated for group in self.groups for entry in group.entries)


def compare(
    entries: Iterable[ComparisonEntry], method: str, *, isotropic: bool = False
) -> Comparison:
    """Apply a method to each sample, geometry and wavelength.

    With `isotropic`, geometries match if they differ by a turn or mirror image of the sample.
    """
    check_method(method)
    notes: list[str] = []
    grouped = group_entries(list(entries), isotropic, notes)
    groups = tuple(_evaluate(measurand, results, method) for measurand, results in grouped.items())
    unmatched = [_why_unmatched(group) for group in groups if group.consensus is None]
    azimuth_notes = _azimuth_notes(groups)
    if len(unmatched) == len(groups):
        causes = "; ".join([*unmatched[:4], *azimuth_notes[:1]]) or "there are no entries"
        raise RefusedError(f"no two labs in the mean measured the same thing: {causes}")
    notes += unmatched + azimuth_notes
    return Comparison(method, groups, _compatibility(groups), tuple(dict.fromkeys(notes)))


def to_json(comparison: Comparison) -> str:
    """Return a JSON list with an object for each group. An unmatched one's numbers are null."""
    return json.dumps(
        [_group_as_json(group) for group in comparison.groups], indent=2, allow_nan=False
    )


def _evaluate(measurand: Measurand, entries: tuple[ComparisonEntry, ...], method: str) -> Group:
    values, u, include = zip(*((e.value, e.u, e.include) for e in entries), strict=True)
    try:
        result = consensus(values, u, method, include) if sum(include) > 1 else None
    except RefusedError as error:
        raise RefusedError(f"{measurand}: {error}") from None
    return Group(measurand, entries, result)


def _why_unmatched(group: Group) -> str:
    labs = ", ".join(e.lab if e.include else f"{e.lab} (left out)" for e in group.entries)
    return f"{group.measurand} is unmatched, measured only by {labs}"


def _azimuth_notes(groups: tuple[Group, ...]) -> list[str]:
    """Return notes on groups of different labs that would match if the sample were isotropic."""
    alike: dict[Measurand, list[Group]] = defaultdict(list)
    for group in groups:
        if geometry := group.measurand.geometry:
            isotropic = canonical_geometry(geometry, isotropic=True)
            alike[group.measurand._replace(geometry=isotropic)].append(group)
    return [
        f"{first.measurand.geometry} ({_labs(first)}) and {other.measurand.geometry} "
        f"({_labs(other)}) are not matched: they are the same only for an isotropic sample "
        "(--isotropic)"
        for first, *others in alike.values()
        for other in others
        if not {e.lab for e in first.entries} & {e.lab for e in other.entries}
    ]


def _labs(group: Group) -> str:
    return ", ".join(entry.lab for entry in group.entries)


def _compatibility(groups: tuple[Group, ...]) -> tuple[Compatibility, ...]:
    """Pair each lab's results at 0:45 with its results at 45:0 for the same sample and light."""
    by_lab: dict[tuple[str, Measurand], tuple[list[ComparisonEntry], list[ComparisonEntry]]] = {}
    for group in groups:
        geometry = group.measurand.geometry
        if geometry and {geometry.theta_i, geometry.theta_r} == {0, 45}:
            for entry in group.entries:
                key = entry.lab, group.measurand._replace(geometry=None)
                at_0_45, at_45_0 = by_lab.setdefault(key, ([], []))
                if geometry.theta_i == 0:
                    at_0_45.append(entry)
                else:
                    at_45_0.append(entry)
    return tuple(
        Compatibility(a, b, compatibility_index(a.value, a.u, b.value, b.u))
        for both in by_lab.values()
        for a, b in product(*both)
    )


def _group_as_json(group: Group) -> dict[str, Any]:
    measurand, result = group.measurand, group.consensus
    described = measurand._asdict() | {
        "geometry": str(measurand.geometry) if measurand.geometry else None
    }
    numbers = ("reference", "u_reference", "chi2", "chi2_limit", "consistent", "s")
    return {
        "group": {
            k: v for k, v in described.items() if v is not None and v != _OMITTED_IN_JSON.get(k)
        },
        **{name: getattr(result, name) if result else None for name in numbers},
        "labs": [
            {
                "lab": entry.lab,
                "d": float(result.d[i]) if result else None,
                "U_d": float(result.expanded_d[i]) if result else None,
            }
            for i, entry in enumerate(group.entries)
        ],
    }
