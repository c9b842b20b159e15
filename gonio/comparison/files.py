"""Reads all files of a comparison, whether run files or tables."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from gonio.comparison.entries import Submission, read_entries
from gonio.comparison.runs import from_runs, joint_notes
from gonio.errors import RefusedError
from gonio.storage.run import Run
from gonio.storage.runfile import is_run_file, read_run
from gonio.tables import read_bytes
from gonio.tables.text import storable


def read_files(paths: Iterable[Path], open_run: Callable[[Path], Run] = read_run) -> Submission:
    """Read the entries of several files. `open_run` opens those that are run files.

    A file that names no lab counts as a lab of its own, named after the file, or after its whole
    path if another file has the same name.
    """
    paths = list(paths)
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise RefusedError(f"{path} is given twice")
    stems = Counter(path.stem.casefold() for path in paths)
    labs = {
        path: storable(path.stem if stems[path.stem.casefold()] == 1 else path.as_posix())
        for path in paths
    }
    runs = {path: open_run(path) for path in paths if is_run_file(path)}
    measured = from_runs(runs, labs)
    submissions = [
        measured.get(path) or read_entries(read_bytes(path), str(path), lab=labs[path])
        for path in paths
    ]
    return Submission(
        tuple(entry for each in submissions for entry in each.entries),
        (*(note for each in submissions for note in each.notes), *joint_notes(runs)),
        tuple(warning for each in submissions for warning in each.warnings),
    )
