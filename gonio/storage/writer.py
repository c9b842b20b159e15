"""A run in progress: its lock, its journal, and the run file that mirrors the journal.

Each block is committed to the journal first. The run file follows about once a second, for viewers,
and is written anew from the journal when the run ends.
"""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import h5py
from filelock import FileLock, Timeout

from gonio.errors import GonioError, RefusedError
from gonio.model.blocks import Block
from gonio.model.log import LogEntry
from gonio.model.points import Points
from gonio.model.results import Results
from gonio.storage.blocks import BlockWriter
from gonio.storage.header import header_image, read_setup
from gonio.storage.journal import Journal, journal_header, open_journal
from gonio.storage.run import Run
from gonio.storage.runfile import (
    journal_path,
    open_hdf5,
    read_run,
    require_new,
    require_space,
    write_atomically,
)
from gonio.storage.setup import RunHistory, Setup

_APPEND_EVERY_S = 1.0  # wall-clock time; on hardware, every block takes longer
_APPEND_BYTES = 1_000_000  # the free space that an append must find


class StorageError(GonioError):
    """The run cannot be written. What was committed before is safe."""


def read_journal(path: Path) -> Run | None:
    """Read the unfinished run at `path` from its journal, without results; None if it has none."""

    def blocks() -> Iterator[Block]:
        with open_journal(journal_path(path)) as journal:
            yield from journal.blocks() if journal else read_run(path).blocks()

    with open_journal(journal_path(path)) as journal:
        if journal is None or (header := journal.header()) is None:
            return None
        with open_hdf5(header, str(path)) as file:
            setup = _with_added_points(read_setup(file, str(path)), journal)
        return Run(path, setup, journal.history(), None, blocks)


def _with_added_points(setup: Setup, journal: Journal) -> Setup:
    added = journal.added_points()
    return replace(setup, points=Points.concatenate([setup.points, *added])) if added else setup


@contextmanager
def run_lock(path: Path) -> Iterator[None]:
    """Hold the lock that lets only one program write a run. Refuses if another has it."""
    if not path.absolute().parent.is_dir():
        raise RefusedError(f"{path}: no such file")
    lock = FileLock(path.parent / f"{path.name}.lock", timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise RefusedError(f"{path}: another program is still measuring this run") from None
    except OSError as error:
        raise RefusedError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            Path(lock.lock_file).unlink()


def is_live(path: Path) -> bool:
    """Return whether a program is measuring this run now, as shown by its lock."""
    try:
        with run_lock(path):
            return False
    except RefusedError:
        return True


def is_finished(path: Path) -> bool:
    """Return whether a run is complete and has no journal, so that nothing is left to resume."""
    return not journal_path(path).exists() and read_run(path).complete


class _LiveFile(NamedTuple):
    """The open run file of a run in progress."""

    file: h5py.File
    blocks: BlockWriter


class RunWriter:
    """Writes a run in progress. Make one with `create` or `reopen`; end with `finish` or `close`.

    It takes over `resources`, which holds the run's lock, and releases that when it ends. A failure
    to write raises StorageError.

    Attributes:
        path: The run file.
        setup: What was asked for.
        history: How the run has gone. Change it in place, and then call `save_history`.
    """

    def __init__(self, path: Path, setup: Setup, history: RunHistory, resources: ExitStack) -> None:
        self.path = path
        self.setup = setup
        self.history = history
        self._resources = resources
        self._journal = Journal(journal_path(path))
        resources.callback(self._journal.close)
        self._live: _LiveFile | None = None
        self._pending_blocks: list[Block] = []
        self._last_append_s = 0.0

    @classmethod
    def create(cls, path: Path, setup: Setup) -> Self:
        """Lock and begin a new run. Refuses a path that has a run or the journal of one."""
        require_new(path)
        with ExitStack() as resources, _as_refusal(path):
            resources.enter_context(run_lock(path))
            require_new(path)
            if journal_header(journal_path(path)):
                raise RefusedError(
                    f"{journal_path(path)}: holds an unfinished run; go on with `gonio resume "
                    f"{path}`, or choose another name"
                )
            header = header_image(setup)
            require_space(path, 2 * len(header))
            writer = cls(path, setup, RunHistory(), resources)
            writer._journal.begin(header, writer.history)
            return writer._start(header)

    @classmethod
    def reopen(cls, run: Run, resources: ExitStack) -> Self:
        """Continue a run, which must have been read while `resources` held its lock."""
        with _as_refusal(run.path):
            require_space(run.path, 4 * run.path.stat().st_size if run.path.exists() else 0)
            writer = cls(run.path, run.setup, run.history, resources)
            header = writer._journal.header()
            if header is None:
                header = header_image(run.setup)
                writer._journal.begin(header, run.history, run.blocks())
            return writer._start(header)

    def _start(self, header: bytes) -> Self:
        """Build the live run file from the journal, and take over the resources."""
        self._journal.make_durable()
        self._header = header
        # A crash may have damaged the old file, so it is rebuilt. If a viewer on Windows prevents
        # that, the run goes on with the journal alone.
        with suppress(PermissionError):
            self.path.unlink(missing_ok=True)
            self.path.write_bytes(header)
            file = h5py.File(self.path, "r+")
            self._resources.callback(self._close_live_file)
            self._live = _LiveFile(file, BlockWriter(file["entry"], compress=False))
            self._live.blocks.extend(self._journal.blocks())
            file.flush()
        # From here on they are the writer's, and the caller's `with` block no longer releases them.
        self._resources = self._resources.pop_all()
        return self

    def add(self, block: Block) -> bool:
        """Commit a block. Returns False if it was there already."""
        with self._as_storage_error():
            if not self._journal.add(block):
                return False
            if self._live:
                self._pending_blocks.append(block)
                if time.monotonic() - self._last_append_s > _APPEND_EVERY_S:
                    require_space(self.path, _APPEND_BYTES)
                    self._live.blocks.extend(self._pending_blocks)
                    self._live.file.flush()
                    self._pending_blocks, self._last_append_s = [], time.monotonic()
        return True

    def add_log_entry(self, entry: LogEntry) -> None:
        """Commit an entry of the log, and add it to `history` unless it is a duplicate."""
        with self._as_storage_error():
            if self._journal.add_log_entry(entry):
                self.history.log.append(entry)

    def add_points(self, points: Points) -> None:
        """Commit further points of the run, before any block that measures them."""
        with self._as_storage_error():
            self._journal.add_points(points)

    def save_history(self) -> None:
        """Commit the present state of `history`."""
        with self._as_storage_error():
            self._journal.set_history(self.history)

    def finish(self, results: Results | None) -> Path:
        """Write the final run file, remove the journal, and release the lock.

        Returns the file's path. If writing fails, or the file had to get another name, the journal
        stays, so that `resume` can try again.
        """
        with self._resources, self._as_storage_error():
            self._close_live_file()
            self._journal.set_history(self.history)
            require_space(self.path, self._journal.path.stat().st_size)  # the file may be behind
            setup = _with_added_points(self.setup, self._journal)
            header = self._header if setup is self.setup else header_image(setup)
            path = write_atomically(
                self.path, header, self.history, self._journal.blocks(), results
            )
            if path == self.path:
                self._journal.remove()
        return path

    def close(self) -> None:
        """Close the files and release the lock without finishing. The journal stays."""
        self._resources.close()

    def _close_live_file(self) -> None:
        if self._live:
            file = self._live.file
            self._live = None
            file.close()

    @contextmanager
    def _as_storage_error(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            raise StorageError(
                f"{self.path}: cannot be written ({error}). Make room on the disk, and keep "
                f"{self._journal.path.name} beside it"
            ) from None


@contextmanager
def _as_refusal(path: Path) -> Iterator[None]:
    """Turn a failure to write into a RefusedError, for use before anything has moved."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise RefusedError(f"{path}: cannot be written: {error}") from None


def read_any(path: Path) -> Run:
    """Read a run, finished or not.

    A journal is preferred to the run file beside it, which may lag behind or be damaged.
    """
    run = read_journal(path)
    return read_run(path) if run is None else run
