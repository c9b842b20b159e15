"""The formats that a run can be written in, and the writing of output files.

A new format is a module that defines an `ExportFormat`, and a line in `FORMATS`.
"""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from pkgutil import resolve_name

from gonio.errors import RefusedError, suggest
from gonio.formats.export_format import ExportFormat
from gonio.storage.run import Run
from gonio.storage.runfile import is_run_file
from gonio.tables.text import storable

# Where each format is defined. A module is imported only when its format is asked for.
FORMATS = {
    "results": "gonio.formats.csv_out:RESULTS",
    "budget": "gonio.formats.csv_out:BUDGET",
    "readings": "gonio.formats.csv_out:READINGS",
    "covariance": "gonio.formats.csv_out:COVARIANCE",
    "bird": "gonio.formats.bird_out:BIRD",
    "zemax": "gonio.formats.zemax_out:ZEMAX",
    "astm": "gonio.formats.astm_out:ASTM",
    "dcc": "gonio.formats.dcc_out:DCC",
}


def format_named(name: str) -> ExportFormat:
    """Return the format of that name. Raises RefusedError for an unknown one."""
    if name not in FORMATS:
        raise RefusedError(f"{name!r} is no format; {suggest(name, FORMATS)}")
    found: ExportFormat = resolve_name(FORMATS[name])
    return found


def export_formats() -> dict[str, ExportFormat]:
    """Return all formats by their names, in the order in which they are offered."""
    return {name: format_named(name) for name in FORMATS}


def export_content(run: Run, format: str) -> Iterable[str | bytes]:
    """Return the content of an exported file, in pieces of text or bytes.

    For a format that holds one wavelength, `format` may name it in nm, as in `zemax:633`.
    """
    name, *wavelength = format.split(":", 1)
    chosen = format_named(name)
    if wavelength and not chosen.one_wavelength:
        raise RefusedError(f"{format!r} is no format; did you mean {name!r}?")
    if chosen.needs_results and not chosen.holds(run.results.quantity):
        raise RefusedError(
            f"{run.path}: holds a {run.results.measurand}, for which {name} has no place; "
            "use dcc or results"
        )
    return chosen.write(run, *wavelength)


def write_export(run: Run, format: str, out: Path | None) -> None:
    """Write a run in a format, to a file or for None to standard output."""
    if out is not None and out.suffix.lower() == ".toml":
        raise RefusedError(f"{out}: .toml is for benches, scans and records; choose another name")
    write_output(export_content(run, format), out)


def write_output(pieces: Iterable[str | bytes], out: Path | None) -> None:
    """Write text or bytes to a file, or for None to standard output. Refuse to overwrite a run."""
    if out is None:
        _write_to_stdout(pieces)
        return
    # Unlike Path.is_file, os.path.isfile does not raise for a path that cannot be examined.
    if out.name.endswith(".journal") or (os.path.isfile(out) and is_run_file(out)):  # noqa: PTH113
        raise RefusedError(f"{out}: is a run, and nothing overwrites a run")
    try:
        if out.exists() and not out.is_file():  # a device or a pipe cannot be renamed over
            _write_file(pieces, out)
        else:
            _write_atomically(pieces, out)
    except OSError as error:
        raise RefusedError(f"{out}: cannot be written: {error.strerror}") from None


def _write_to_stdout(pieces: Iterable[str | bytes]) -> None:
    for piece in pieces:
        if isinstance(piece, str):
            sys.stdout.write(piece)
        else:
            sys.stdout.flush()
            sys.stdout.buffer.write(piece)


def _write_file(pieces: Iterable[str | bytes], path: Path) -> None:
    with path.open("wb") as file:
        for piece in pieces:
            file.write(storable(piece).encode() if isinstance(piece, str) else piece)


def _write_atomically(pieces: Iterable[str | bytes], path: Path) -> None:
    """Write under a temporary name, so that the file appears only once it is complete."""
    temporary = path.with_name(f"{path.name}.part")
    try:
        _write_file(pieces, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
