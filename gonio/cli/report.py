"""The commands `gonio report` and `gonio plot`, which present a run as a page or a picture."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gonio
from gonio.cli import options
from gonio.cli.output import print_message, print_notes


def report(
    path: options.RunFile,
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="By default, standard output.")
    ] = None,
) -> None:
    """Write the calibration report: one HTML file that prints on A4."""
    from gonio.formats.accounting import budget_warnings
    from gonio.report.certificate import write_report

    run = gonio.open_run(path)
    write_report(run, out)
    print_notes((), budget_warnings(run.results))
    if out:
        print_message(f"wrote {out}")


def plot(
    path: options.RunFile,
    out: Annotated[Path, Option(metavar="FILE.png|svg|pdf", help="The picture to write.")],
    only: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Just this plot, such as spectra or budget. May be repeated."),
    ] = None,
) -> None:
    """Save the plots of the report as one picture."""
    from gonio.report.figures import save_figure
    from gonio.report.plots import overview

    save_figure(overview(gonio.open_run(path), only or ()), out)
    print_message(f"wrote {out}")
