"""The report of a comparison: one HTML file that prints on A4."""

from collections.abc import Sequence

from gonio.comparison import Comparison
from gonio.report import comparison_tables as tables
from gonio.report.comparison_plots import comparison_plots
from gonio.report.listings import MOST_ROWS
from gonio.report.pages import picture_of, render
from gonio.report.series import evenly_spaced
from gonio.report.table import truncated_list
from gonio.storage.setup import now_iso, software_versions

_MOST_PLOTS = 24
_MOST_NOTES = 100


def comparison_html(
    comparison: Comparison, files: Sequence[str], notes: Sequence[str], warnings: Sequence[str]
) -> str:
    """Return the report as one page, with `warnings` at its head, and `files` and `notes` last."""
    stamp = "SIMULATED" if comparison.simulated else ""
    plots = comparison_plots(comparison)
    evaluated = tables.with_consensus(comparison)
    if len(evaluated) <= tables.MOST_DETAILED:
        degrees = [
            (tables.format_measurand(g.measurand), tables.equivalence_table(g, r))
            for g, r in evaluated
        ]
    else:
        degrees = [
            ("", each.truncated(MOST_ROWS)) for each in tables.equivalence_matrices(comparison)
        ]
    samples = dict.fromkeys(group.measurand.sample for group in comparison.groups)
    summary = {
        "Participants": "; ".join(tables.labs_of(comparison)),
        "Samples": "; ".join(filter(None, samples)),
        "Quantity": tables.quantities_of(comparison),
        "Method": comparison.method,
        "Outcome": tables.verdict(comparison),
        "Unmatched": f"{len(comparison.unmatched):,} measurand(s)" if comparison.unmatched else "",
        "Evaluated": f"{now_iso()[:10]}, with gonio {software_versions()['gonio']}",
    }
    return render(
        "comparison",
        title=f"Comparison report ({stamp})" if stamp else "Comparison report",
        footer="Comparison report",
        stamp=stamp,
        budget_warnings=truncated_list(warnings, _MOST_NOTES),
        summary=summary,
        method=comparison.method,
        participants=tables.participants_table(comparison),
        references=tables.references_table(comparison).truncated(MOST_ROWS),
        pictures=[picture_of(plot, stamp) for plot in evenly_spaced(plots, _MOST_PLOTS)],
        plots=len(plots),
        degrees=degrees,
        compatibility=tables.compatibility_table(comparison).truncated(MOST_ROWS),
        unmatched=tables.unmatched_table(comparison).truncated(MOST_ROWS),
        files=files,
        notes=truncated_list(notes, _MOST_NOTES),
    )
