"""A comparison as tables, the same at the terminal and in the report.

d is a lab's degree of equivalence, its deviation from the reference value, and U(d) is the expanded
uncertainty of d. s is the interlaboratory term that some methods add to each lab's u.
"""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean

from gonio.comparison import Comparison, Consensus, Group, Measurand
from gonio.comparison.methods import COVERAGE
from gonio.model.quantities import quantities_by_column
from gonio.report.table import TextTable
from gonio.report.wording import format_geometry
from gonio.uncertainty.rounding import rounded

MOST_DETAILED = 30  # with more measurands than this, they do not each get a table
_LABS_ACROSS = 4
_OTHER_LABELS = {"radiance_factor": "Radiance factor", "value": "Value"}


def quantity_label(measurand: Measurand) -> str:
    """Return the label of a measurand's quantity, with its unit."""
    known = quantities_by_column().get(measurand.quantity)
    return known.axis_label if known else _OTHER_LABELS[measurand.quantity]


def format_measurand(measurand: Measurand) -> str:
    """Name a measurand by its sample, geometry, wavelength and whatever else it states."""
    sample, geometry, wavelength_nm, polarization, quantity = measurand
    known = quantities_by_column().get(quantity)
    parts = []
    if sample:
        parts.append(sample)
    if geometry:
        parts.append(format_geometry(geometry))
    if wavelength_nm:
        parts.append(f"{wavelength_nm:g} nm")
    if polarization != "unpolarized":
        parts.append(f"{polarization}-polarized")
    if known and not known.has_radiance_factor:
        parts.append(quantity)
    return ", ".join(parts) or "all values"


def with_consensus(comparison: Comparison) -> list[tuple[Group, Consensus]]:
    """Return the groups that have a reference value, each with its consensus."""
    return [(group, group.consensus) for group in comparison.groups if group.consensus]


def labs_of(comparison: Comparison) -> list[str]:
    """Return the labs' names, in the order in which they first appear."""
    return list(dict.fromkeys(entry.lab for g in comparison.groups for entry in g.entries))


def quantities_of(comparison: Comparison) -> str:
    """Return the labels of the compared quantities as one text."""
    return "; ".join(dict.fromkeys(quantity_label(g.measurand) for g in comparison.groups))


def verdict(comparison: Comparison) -> str:
    """Say how many measurands pass the test of consistency."""
    results = [result for _, result in with_consensus(comparison)]
    passed = sum(result.consistent for result in results)
    return f"{passed:,} of {len(results):,} measurand(s) pass the χ² test at 95 %"


def references_table(comparison: Comparison) -> TextTable:
    """Return the reference value and the χ² test of each measurand."""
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
        for group, result in with_consensus(comparison)
    ]
    return TextTable(
        ("Measurand", "Labs", "Reference", "u", "χ²", "Limit", "Consistent", "s"), rows
    )


def _rounded_degrees(result: Consensus) -> list[tuple[str, str]]:
    """Return d and U(d) of each lab as text, in percent if they are relative."""
    scale = 100 if result.relative else 1
    return [
        rounded(*pair) for pair in zip(scale * result.d, scale * result.expanded_d, strict=True)
    ]


def equivalence_table(group: Group, result: Consensus) -> TextTable:
    """Return each lab's value, weight and degree of equivalence for one measurand."""
    rows = []
    for index, (entry, degree) in enumerate(
        zip(group.entries, _rounded_degrees(result), strict=True)
    ):
        remarks = []
        if abs(result.d[index]) > result.expanded_d[index]:
            remarks.append("|d| > U(d)")
        if not entry.include:
            remarks.append("not in the mean")
        remark = ", ".join(remarks)
        weight = f"{result.weights[index]:.3f}"
        rows.append((entry.lab, *rounded(entry.value, entry.u), weight, *degree, remark))
    unit = " / %" if result.relative else ""
    return TextTable(("Lab", "Value", "u", "Weight", f"d{unit}", f"U(d){unit}", ""), rows, (0, 6))


def equivalence_matrices(comparison: Comparison) -> Iterator[TextTable]:
    """Yield tables of d ± U(d), with a row for each measurand and a few labs across."""
    cells = [
        {
            entry.lab: f"{d} ± {expanded} %" if result.relative else f"{d} ± {expanded}"
            for entry, (d, expanded) in zip(group.entries, _rounded_degrees(result), strict=True)
        }
        for group, result in with_consensus(comparison)
    ]
    names = [format_measurand(group.measurand) for group, _ in with_consensus(comparison)]
    labs = labs_of(comparison)
    for start in range(0, len(labs), _LABS_ACROSS):
        chosen = labs[start : start + _LABS_ACROSS]
        rows = [
            (name, *(by_lab.get(lab, "") for lab in chosen))
            for name, by_lab in zip(names, cells, strict=True)
            if by_lab.keys() & chosen
        ]
        if rows:
            yield TextTable(("Measurand", *chosen), rows)


def participants_table(comparison: Comparison) -> TextTable:
    """Return how each lab's results agree with the reference values, over all measurands."""
    ratios: dict[str, list[float]] = defaultdict(list)
    left_out: dict[str, int] = defaultdict(int)
    for group, result in with_consensus(comparison):
        for entry, d, expanded in zip(group.entries, result.d, result.expanded_d, strict=True):
            ratios[entry.lab].append(float(d / expanded) if expanded else 0.0)
            if not entry.include:
                left_out[entry.lab] += 1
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


def compatibility_table(comparison: Comparison) -> TextTable:
    """Return each lab's results at 0:45 and 45:0, which reciprocity requires to agree."""
    rows = []
    for pair in comparison.compatibility:
        first, second = pair.at_0_45, pair.at_45_0
        measurand = Measurand(first.sample, None, first.wavelength_nm, first.polarization, "value")
        both = ("{} ± {}".format(*rounded(e.value, COVERAGE * e.u)) for e in (first, second))
        verdict = "yes" if pair.index <= 1 else "NO"
        rows.append((format_measurand(measurand), first.lab, *both, f"{pair.index:.2f}", verdict))
    return TextTable(("Sample", "Lab", "0:45", "45:0", "Index", "Compatible"), rows, (0, 1))


def unmatched_table(comparison: Comparison) -> TextTable:
    """Return the results for which there is no reference value."""
    rows = [
        (format_measurand(group.measurand), entry.lab, *rounded(entry.value, entry.u))
        for group in comparison.unmatched
        for entry in group.entries
    ]
    return TextTable(("Measurand", "Lab", "Value", "u"), rows, (0, 1))
