"""The commands `gonio evaluate`, `gonio budget` and `gonio export`, which work on stored runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

import gonio
from gonio.cli import options
from gonio.cli.output import print_message, print_notes
from gonio.errors import RefusedError
from gonio.model.quantities import QUANTITIES


def evaluate(
    source: Annotated[Path, Argument(metavar="RUN.h5|READINGS", readable=False)],
    out: Annotated[Path, Option(metavar="NEW.h5", help="The run file to create.")],
    bench: options.OtherBench = None,
    scan: Annotated[
        Path | None,
        Option("--scan", metavar="SCAN", help="Gives the [sample] and the [reference]."),
    ] = None,
    quantity: Annotated[
        str | None, Option(metavar="|".join(QUANTITIES), help="What a table of readings measured.")
    ] = None,
    monte_carlo: Annotated[
        int | None, Option(metavar="DRAWS", help="Also propagate distributions (JCGM 101).")
    ] = None,
) -> None:
    """Evaluate a run again, or a table of readings from other software."""
    from gonio.cli.result_text import print_results

    run = gonio.evaluate(
        source, out, bench=bench, scan=scan, quantity=quantity, monte_carlo=monte_carlo
    )
    print_notes(run.setup.notes)
    print_results(run)
    print_message(f"wrote {run.path}")


def budget(
    path: options.RunFile,
    point: Annotated[int, Option(metavar="N", help="Counted from 0, as in the results.")] = 0,
    show_all: Annotated[bool, Option("--all", help="List negligible inputs too.")] = False,
    target: Annotated[
        float | None, Option(metavar="U_REL", help="Say how many readings would reach this.")
    ] = None,
) -> None:
    """Print the uncertainty budget of one point."""
    from gonio.cli.result_text import print_budget

    if target is not None and not 0 < target < 1:
        raise RefusedError(f"--target is a relative uncertainty such as 0.002, not {target:g}")
    print_budget(gonio.open_run(path), point, show_all, target)


class ExportCommand(TyperCommand):
    """Ends the help of `gonio export` with the formats, importing them only when it is shown."""

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        from gonio.formats.export import export_formats

        rows = [
            (f"{name}[:NM]" if format.one_wavelength else name, format.label)
            for name, format in export_formats().items()
        ]
        with formatter.section("Formats"):
            formatter.write_dl(rows)


def export(
    path: options.RunFile,
    format: Annotated[
        str,
        Option(
            "--format",
            metavar="FORMAT",
            help="One of the formats below.",
        ),
    ] = "results",
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, standard output.")] = None,
) -> None:
    """Write a run in another format."""
    from gonio.formats.accounting import budget_warnings
    from gonio.formats.export import write_export

    run = gonio.open_run(path)
    write_export(run, format, out)
    if format != "readings":
        print_notes((), budget_warnings(run.results))
    if format == "readings" and run.setup.kind == "combined":
        print_message(f"note: {path} is a mean, and the readings are in its single runs")
    if not run.complete:
        print_message(f"note: {path} is unfinished, and was exported as far as it got")
