"""The runs in the data folder. Its calls read files, so they are not for the server's own loop."""

import os
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from gonio.console.charts import Digest
from gonio.console.folder import DataFolder
from gonio.errors import RefusedError
from gonio.evaluation.offline import EVALUATED_KINDS, open_run
from gonio.formats.export import export_content, export_formats
from gonio.model.quantities import QUANTITIES
from gonio.report.certificate import report_html
from gonio.storage.runfile import journal_path
from gonio.storage.writer import is_live, read_any

MOST_LISTED = 500
MOST_OVERLAID = 6
_Stamp = tuple[tuple[int, int], ...]


class Download(NamedTuple):
    """A file that the console offers for a run."""

    label: str
    suffix: str
    media_type: str = "application/octet-stream"
    one_wavelength: bool = False


def downloads() -> dict[str, Download]:
    """The report, the export formats and the run file, by their names in a download's address."""
    exports = {}
    for name, each in export_formats().items():
        label = (
            f"{each.label}, at the chosen point's wavelength" if each.one_wavelength else each.label
        )
        exports[name] = Download(label, each.suffix, each.media_type, each.one_wavelength)
    return {
        "report": Download("Report", ".html"),
        **exports,
        "run": Download("The run file (HDF5)", ".h5"),
    }


class Entry(NamedTuple):
    name: str
    status: str  # "complete", "unfinished", "measuring" or "unreadable"
    sample: str = ""
    started: str = ""
    bench: str = ""
    points: int = 0
    simulated: bool = False
    reason: str = ""  # why it ended early, or cannot be read
    resumable: bool = False
    unsuited_formats: tuple[str, ...] = ()  # export formats that have no place for its content


class Archive:
    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._known: dict[str, tuple[_Stamp, Entry]] = {}
        self._digest = lru_cache(MOST_OVERLAID)(lambda path, _: Digest(open_run(path).results))
        # Looking whether a run is being measured takes its lock for a moment.
        self.looking = threading.Lock()

    def entries(self) -> list[Entry]:
        """The newest first. A file is read again only when it has changed."""
        stamps = {}
        for name in self._folder.run_names():
            with suppress(RefusedError):
                stamps[name] = _stamp(self._folder.run_path(name))
        known = {}
        for name in sorted(stamps, key=lambda name: max(stamps[name]))[-MOST_LISTED:]:
            stamp, entry = self._known.get(name, ((), None))
            path = self._folder.root / name
            with self.looking:
                live = journal_path(path).exists() and is_live(path)
            if (
                entry is None
                or live != (entry.status == "measuring")
                or (not live and stamp != stamps[name])
            ):
                entry = _entry(name, path, live)
            known[name] = stamps[name], entry
        self._known = known
        return sorted((entry for _, entry in known.values()), key=lambda e: (e.started, e.name))[
            ::-1
        ]

    def digest(self, name: str) -> Digest:
        path = self._folder.run_path(name)
        return self._digest(path, _stamp(path))

    def export(self, name: str, format: str) -> Iterator[str | bytes]:
        """The report, or a format of `gonio export`. A refusal comes before this returns."""
        run = open_run(self._folder.run_path(name))
        if format == "report":
            return iter([report_html(run)])
        pieces = iter(export_content(run, format))
        return chain([next(pieces, "")], pieces)

    def file(self, name: str) -> Path:
        path = self._folder.run_path(name)
        if journal_path(path).exists():
            raise RefusedError(f"{name} is still being written, or was cut off; finish it first")
        return path


def _stamp(path: Path) -> _Stamp:
    found = [(0, 0)]
    for each in (path, journal_path(path), f"{journal_path(path)}-wal"):
        with suppress(OSError):
            status = os.stat(each)  # noqa: PTH116
            found.append((status.st_mtime_ns, status.st_size))
    return tuple(found)


def _entry(name: str, path: Path, live: bool) -> Entry:
    try:
        run = read_any(path)
        setup, bench = run.setup, run.bench.name
    except Exception as error:  # one damaged file must not hide the others
        return Entry(name, "unreadable", reason=str(error).replace(str(path), name))
    finished = run.complete and not journal_path(path).exists()
    has_results = run.has_results or setup.kind in EVALUATED_KINDS
    quantity = QUANTITIES.get(setup.quantity) if has_results else None
    return Entry(
        name,
        "measuring" if live else "complete" if finished else "unfinished",
        setup.sample,
        setup.started[:19].replace("T", " "),
        bench,
        int(setup.points.requested.sum()),
        setup.simulated,
        "" if live or finished else run.history.reason or "cut off",
        resumable=setup.kind == "scan" and not (live or finished),
        unsuited_formats=tuple(
            key for key, each in export_formats().items() if not each.holds(quantity)
        ),
    )
