"""A comparison as tables, the same at the terminal and in the report."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean

from gonio.comparison import Comparison, Consensus, Group, Measurand
from gonio.comparison.methods import COVERAGE
from gonio.model.quantities import quantities_by_column
from gonio.report.table import TextTable
from gonio.report.wording import format_geometry
from gonio.uncertainty.rounding import rounded

MOST_DETAILED = 30  # measurands
_LABS_ACROSS = 4
_OTHER_LABELS = {"radiance_factor": "Radiance factor", "value": "Value"}


def quantity_label(measurand: Measurand) -> str:
    known = quantities_by_column().get(measurand.quantity)
    return known.axis_label if known else _OTHER_LABELS[measurand.quantity]


def format_measurand(measurand: Measurand) -> str:
    sample, geometry, wavelength_nm, polarization, quantity = measurand
    known = quantities_by_column().get(quantity)
    parts = (
        sample,
        geometry and format_geometry(geometry),
        wavelength_nm and f"{wavelength_nm:g} nm",
        polarization != "unpolarized" and f"{polarization}-polarized",
        quantity if known and not known.has_radiance_factor else "",
    )
    return ", ".join(str(part) for part in parts if part) or "all values"


def evaluated(comparison: Comparison) -> list[tuple[Group, Consensus]]:
    return [(group, group.consensus) for group in comparison.groups if group.consensus]


def labs_of(comparison: Comparison) -> list[str]:
    return list(dict.fromkeys(entry.lab for g in comparison.groups for entry in g.entries))


def quantities_of(comparison: Comparison) -> str:
    return "; ".join(dict.fromkeys(quantity_label(g.measurand) for g in comparison.groups))


def verdict(comparison: Comparison) -> str:
    results = [result for _, result in evaluated(comparison)]
    passed = sum(result.consistent for result in results)
    return f"{passed:,} of {len(results):,} measurand(s) pass the χ² test at 95 %"


def references(comparison: Comparison) -> TextTable:
    rows = [
        (
            format_measurand(group.measurand),
            str(sum(entry.include for entry in group.entries)),
            *rounded(result.reference, result.u_reference),
            f"{result.chi2:.2f}",
            f"{result.chi2_limit:.2f}",
            "yes" if result.consistent else "NO",
            rounded(0, result.s)[1],
        )
        for group, result in evaluated(comparison)
    ]
    return TextTable(
        ("Measurand", "Labs", "Reference", "u", "χ²", "Limit", "Consistent", "s"), rows
    )


def _degrees(result: Consensus) -> list[tuple[str, str]]:
    scale = 100 if result.relative else 1
    return [
        rounded(*pair) for pair in zip(scale * result.d, scale * result.expanded_d, strict=True)
    ]


def equivalence(group: Group, result: Consensus) -> TextTable:
    rows = []
    for at, (entry, degree) in enumerate(zip(group.entries, _degrees(result), strict=True)):
        outside = bool(abs(result.d[at]) > result.expanded_d[at])
        remark = ", ".join(["|d| > U(d)"] * outside + ["not in the mean"] * (not entry.include))
        weight = f"{result.weights[at]:.3f}"
        rows.append((entry.lab, *rounded(entry.value, entry.u), weight, *degree, remark))
    unit = " / %" * result.relative
    return TextTable(("Lab", "Value", "u", "Weight", f"d{unit}", f"U(d){unit}", ""), rows, (0, 6))


def equivalence_matrices(comparison: Comparison) -> Iterator[TextTable]:
    """d ± U(d), with a row for each measurand and a few labs across."""
    cells = [
        {
            entry.lab: f"{d} ± {expanded}" + " %" * result.relative
            for entry, (d, expanded) in zip(group.entries, _degrees(result), strict=True)
        }
        for group, result in evaluated(comparison)
    ]
    names = [format_measurand(group.measurand) for group, _ in evaluated(comparison)]
    labs = labs_of(comparison)
    for start in range(0, len(labs), _LABS_ACROSS):
        chosen = labs[start : start + _LABS_ACROSS]
        rows = [
            (name, *(own.get(lab, "") for lab in chosen))
            for name, own in zip(names, cells, strict=True)
            if own.keys() & chosen
        ]
        if rows:
            yield TextTable(("Measurand", *chosen), rows)


def participants(comparison: Comparison) -> TextTable:
    ratios: dict[str, list[float]] = defaultdict(list)
    left_out: dict[str, int] = defaultdict(int)
    for group, result in evaluated(comparison):
        for entry, d, expanded in zip(group.entries, result.d, result.expanded_d, strict=True):
            ratios[entry.lab].append(float(d / expanded) if expanded else 0.0)
            left_out[entry.lab] += not entry.include
    rows = [
        (
            lab,
            str(len(ratios[lab])),
            str(left_out[lab]),
            str(sum(abs(ratio) > 1 for ratio in ratios[lab])),
            f"{fmean(ratios[lab]):z.2f}" if ratios[lab] else "",
        )
        for lab in labs_of(comparison)
    ]
    return TextTable(("Lab", "Compared", "Not in the mean", "|d| > U(d)", "Mean d/U(d)"), rows)


def compatibility(comparison: Comparison) -> TextTable:
    rows = []
    for pair in comparison.compatibility:
        first, second = pair.at_0_45, pair.at_45_0
        measurand = Measurand(first.sample, None, first.wavelength_nm, first.polarization, "value")
        both = ("{} ± {}".format(*rounded(e.value, COVERAGE * e.u)) for e in (first, second))
        verdict = "yes" if pair.index <= 1 else "NO"
        rows.append((format_measurand(measurand), first.lab, *both, f"{pair.index:.2f}", verdict))
    return TextTable(("Sample", "Lab", "0:45", "45:0", "Index", "Compatible"), rows, (0, 1))


def unmatched(comparison: Comparison) -> TextTable:
    rows = [
        (format_measurand(group.measurand), entry.lab, *rounded(entry.value, entry.u))
        for group in comparison.unmatched
        for entry in group.entries
    ]
    return TextTable(("Measurand", "Lab", "Value", "u"), rows, (0, 1))
