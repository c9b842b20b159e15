"""A run while it is being written: its lock, its journal, and the HDF5 file that follows it."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import h5py
from filelock import FileLock, Timeout

from gonio.errors import GonioError, RefusedError
from gonio.model.blocks import Block
from gonio.model.log import LogEntry
from gonio.model.points import Points
from gonio.model.results import Results
from gonio.storage.blocks import BlockWriter
from gonio.storage.header import header_image, read_setup
from gonio.storage.journal import Journal, journal_header, reading
from gonio.storage.run import Run
from gonio.storage.runfile import (
    journal_path,
    opened,
    read_run,
    require_new,
    require_space,
    write_whole,
)
from gonio.storage.setup import RunHistory, Setup

_APPEND_EVERY_S = 1.0  # of the wall; on hardware every block takes longer
_APPEND_BYTES = 1_000_000


class StorageError(GonioError):
    """The run cannot be written. What was committed before is safe."""


def read_journal(path: Path) -> Run | None:
    """An unfinished run as far as it got, without results; None if it has no journal."""

    def blocks() -> Iterator[Block]:
        with reading(journal_path(path)) as journal:
            yield from journal.blocks() if journal else read_run(path).blocks()

    with reading(journal_path(path)) as journal:
        if journal is None or (header := journal.header()) is None:
            return None
        with opened(header, str(path)) as file:
            setup = _with_added_points(read_setup(file, str(path)), journal)
        return Run(path, setup, journal.history(), None, blocks)


def _with_added_points(setup: Setup, journal: Journal) -> Setup:
    added = journal.added_points()
    return replace(setup, points=Points.concatenate([setup.points, *added])) if added else setup


@contextmanager
def run_lock(path: Path) -> Iterator[None]:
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
    try:
        with run_lock(path):
            return False
    except RefusedError:
        return True


def is_finished(path: Path) -> bool:
    return not journal_path(path).exists() and read_run(path).complete


class RunWriter:
    """Takes over `held`, which has the run's lock, and releases it when it ends."""

    def __init__(self, path: Path, setup: Setup, history: RunHistory, held: ExitStack) -> None:
        self.path, self.setup, self.history, self._held = path, setup, history, held
        self._journal = Journal(journal_path(path))
        held.callback(self._journal.close)
        self._live: tuple[h5py.File, BlockWriter] | None = None
        self._waiting: list[Block] = []
        self._appended_s = 0.0

    @classmethod
    def create(cls, path: Path, setup: Setup) -> Self:
        require_new(path)
        with ExitStack() as held, _as_refusal(path):
            held.enter_context(run_lock(path))
            require_new(path)
            if journal_header(journal_path(path)):
                raise RefusedError(
                    f"{journal_path(path)}: holds an unfinished run; go on with `gonio resume "
                    f"{path}`, or choose another name"
                )
            header = header_image(setup)
            require_space(path, 2 * len(header))
            recording = cls(path, setup, RunHistory(), held)
            recording._journal.begin(header, recording.history)
            return recording._open(header)

    @classmethod
    def reopen(cls, run: Run, held: ExitStack) -> Self:
        """`run` was read under the lock."""
        with _as_refusal(run.path):
            require_space(run.path, 4 * run.path.stat().st_size if run.path.exists() else 0)
            recording = cls(run.path, run.setup, run.history, held)
            if (header := recording._journal.header()) is None:
                header = header_image(run.setup)
                recording._journal.begin(header, run.history, run.blocks())
            return recording._open(header)

    def _open(self, header: bytes) -> Self:
        self._journal.make_durable()
        self._header = header
        # What a crash left of the file is not trusted. A viewer may still hold the old one.
        with suppress(PermissionError):
            self.path.unlink(missing_ok=True)
            self.path.write_bytes(header)
            file = h5py.File(self.path, "r+")
            self._held.callback(self._close_live)
            self._live = file, BlockWriter(file["entry"], compress=False)
            self._live[1].extend(self._journal.blocks())
            file.flush()
        self._held = self._held.pop_all()
        return self

    def add(self, block: Block) -> bool:
        """False for a block that was there already."""
        with self._writing():
            if not self._journal.add(block):
                return False
            if self._live:
                self._waiting.append(block)
                if time.monotonic() - self._appended_s > _APPEND_EVERY_S:
                    require_space(self.path, _APPEND_BYTES)
                    self._live[1].extend(self._waiting)
                    self._live[0].flush()
                    self._waiting, self._appended_s = [], time.monotonic()
        return True

    def add_log_entry(self, event: LogEntry) -> None:
        with self._writing():
            if self._journal.add_log_entry(event):
                self.history.log.append(event)

    def add_points(self, points: Points) -> None:
        """Commit further points of the run, before any block that measures them."""
        with self._writing():
            self._journal.add_points(points)

    def save_history(self) -> None:
        with self._writing():
            self._journal.set_history(self.history)

    def finish(self, results: Results | None) -> Path:
        """Leave the HDF5 file alone. If that fails the journal stays, and `resume` tries again."""
        with self._held, self._writing():
            self._close_live()
            self._journal.set_history(self.history)
            require_space(self.path, self._journal.path.stat().st_size)  # the file may be behind
            setup = _with_added_points(self.setup, self._journal)
            header = self._header if setup is self.setup else header_image(setup)
            path = write_whole(self.path, header, self.history, self._journal.blocks(), results)
            if path == self.path:
                self._journal.remove()
        return path

    def close(self) -> None:
        """Let go without finishing."""
        self._held.close()

    def _close_live(self) -> None:
        if self._live:
            file, self._live = self._live[0], None
            file.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            raise StorageError(
                f"{self.path}: cannot be written ({error}). Make room on the disk, and keep "
                f"{self._journal.path.name} beside it"
            ) from None


@contextmanager
def _as_refusal(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise RefusedError(f"{path}: cannot be written: {error}") from None


def read_any(path: Path) -> Run:
    """From the journal if there is one, since the file beside it may then be behind or broken."""
    run = read_journal(path)
    return read_run(path) if run is None else run
