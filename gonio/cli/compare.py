"""The command `gonio compare`, which evaluates a comparison between laboratories."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import gonio
from gonio.cli import options
from gonio.cli.output import print_message, print_notes, print_table

if TYPE_CHECKING:
    from gonio.comparison import Comparison
    from gonio.report.table import TextTable

_MAX_ROWS = 200


def compare(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="Tables, runs and BiRD files.", readable=False)
    ],
    method: Annotated[
        str,
        Option("--method", metavar="METHOD", help="weighted-mean, ccpr or mandel-paule."),
    ],
    as_json: options.Json = False,
    out: Annotated[Path | None, Option(metavar="FILE.html", help="Also write a report.")] = None,
    isotropic: Annotated[
        bool,
        Option("--isotropic", help="Match geometries that differ by a turn or a mirror image."),
    ] = False,
) -> None:
    """Compare laboratories: reference values and degrees of equivalence."""
    from gonio import comparison
    from gonio.comparison.methods import check_method

    check_method(method)
    submitted = comparison.read_files(files, gonio.open_run)
    compared = comparison.compare(submitted.entries, method, isotropic=isotropic)
    notes = [*submitted.notes, *compared.notes]
    if isotropic:
        notes.append("the samples are taken as isotropic in matching geometries")
    if out:
        from gonio.report.comparison_report import comparison_html
        from gonio.report.pages import write_page

        names = [path.as_posix() for path in files]
        write_page(comparison_html(compared, names, notes, submitted.warnings), out)
    print_notes(notes, submitted.warnings if as_json else ())
    if as_json:
        if compared.simulated:
            print_notes(["some or all of the data are simulated"])
        print(comparison.to_json(compared))
    else:
        _print_comparison(compared, submitted.warnings)
    if out:
        print_message(f"wrote {out}")


def _print_comparison(compared: "Comparison", warnings: tuple[str, ...]) -> None:
    """Print the verdict, the warnings about the runs' budgets, and the tables of a comparison."""
    from gonio.report import comparison_tables as tables

    mark = ", SIMULATED" if compared.simulated else ""
    print(f"{tables.quantities_of(compared)}, by {compared.method}{mark}")
    print(f"{tables.verdict(compared)}. u is a standard uncertainty; U(d) has k = 2.")
    for warning in warnings:
        print(warning)
    _print_section("Reference values", tables.references_table(compared))
    evaluated = tables.with_consensus(compared)
    if len(evaluated) <= tables.MOST_DETAILED:
        for group, result in evaluated:
            _print_section(
                tables.format_measurand(group.measurand), tables.equivalence_table(group, result)
            )
    else:
        print("\nEach degree of equivalence is in --json and in the report.")
    if len(evaluated) > 1:
        _print_section("Participants", tables.participants_table(compared))
    _print_section("Compatibility of 0:45 and 45:0 (k = 2)", tables.compatibility_table(compared))
    _print_section("Unmatched: fewer than two labs in the mean", tables.unmatched_table(compared))


def _print_section(heading: str, table: "TextTable") -> None:
    """Print a table under a heading, unless it is empty."""
    if table.rows:
        print(f"\n{heading}")
        print_table([table.header, *table.truncated(_MAX_ROWS).rows], table.left)
