"""The command line. Each command imports what it needs when it runs, so that all start quickly."""

import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

import gonio
from gonio.cli import (
    benches,
    campaign,
    characterize,
    compare,
    demo,
    doctor,
    report,
    results,
    scans,
    serve,
    services,
    simulate,
    validate,
)
from gonio.errors import GonioError

app = typer.Typer(
    help="Control and evaluation for robotic gonioreflectometers.",
    epilog="Exit status: 0 done, 2 refused (nothing moved), 3 stopped and resumable, 1 other.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for command in (
    demo.demo,
    benches.benches,
    benches.init,
    scans.check,
    scans.run,
    scans.resume,
    campaign.campaign,
    doctor.doctor,
    results.evaluate,
    results.budget,
    results.export,
    report.report,
    report.plot,
    compare.compare,
    simulate.simulate,
    characterize.characterize,
    serve.serve,
    validate.validate,
    services.queue,
    services.tiled,
    services.send,
):
    app.command(cls=results.ExportCommand if command is results.export else None)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gonio {gonio.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Takes the options that stand before a command."""


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding="utf-8", errors="backslashreplace")  # also into a Windows pipe
    try:
        try:
            app(arguments, prog_name="gonio")
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except GonioError as error:
        print(f"gonio: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:  # such as a full disk behind the output
        if not isinstance(error, BrokenPipeError):
            print(f"gonio: {error}", file=sys.stderr)
        with suppress(OSError):  # Python would try to write the rest as it exits
            output = sys.stdout.fileno()
            os.dup2(os.open(os.devnull, os.O_WRONLY), output)
        sys.exit(1)
