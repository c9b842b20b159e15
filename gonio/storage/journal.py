"""The record of a run in progress. A block counts as taken once it is committed here."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from gonio.errors import RefusedError
from gonio.model.blocks import SERIES, Block
from gonio.model.log import LogEntry
from gonio.model.points import Points
from gonio.storage.setup import RunHistory

_SCHEMA = """
CREATE TABLE IF NOT EXISTS header (image BLOB);
CREATE TABLE IF NOT EXISTS course (id INTEGER PRIMARY KEY, fields TEXT);
CREATE TABLE IF NOT EXISTS log (time_s REAL, text TEXT, UNIQUE (time_s, text));
CREATE TABLE IF NOT EXISTS added_points (columns TEXT);
CREATE TABLE IF NOT EXISTS blocks
    (number INTEGER PRIMARY KEY, fields TEXT, signal BLOB, monitor BLOB, time_s BLOB);
"""


class Journal:
    """SQLite in WAL mode, which survives a kill and a full disk where HDF5 does not."""

    def __init__(self, path: Path, create: bool = True) -> None:
        self.path = path
        # An empty authority, as SQLite takes no host name, even that of a Windows share.
        where = path.absolute().as_uri().removeprefix("file:")
        where = where if where.startswith("///") else f"//{where}"
        uri = f"file:{where}?mode={'rwc' if create else 'rw'}"
        self._db = sqlite3.connect(uri, uri=True, check_same_thread=False)

    def begin(self, header: bytes, history: RunHistory, blocks: Iterable[Block] = ()) -> None:
        """All at once: a journal without its header counts as none."""
        self.make_durable()
        self._db.execute("PRAGMA journal_mode=WAL")
        self._db.executescript(_SCHEMA)
        with self._db:
            for block in blocks:
                self._insert(block)
            self._db.executemany("INSERT OR IGNORE INTO log VALUES (?, ?)", history.log)
            self._set_history(history)
            self._db.execute("INSERT INTO header VALUES (?)", (header,))

    def make_durable(self) -> None:
        self._db.execute("PRAGMA synchronous=FULL")
        self._db.execute("PRAGMA fullfsync=ON")  # on macOS, fsync leaves it in the drive's cache

    def add(self, block: Block) -> bool:
        """False if it is there already: resuming from a pause can send a block twice."""
        with self._db:
            return self._insert(block)

    def add_log_entry(self, event: LogEntry) -> bool:
        with self._db:
            return bool(self._db.execute("INSERT OR IGNORE INTO log VALUES (?, ?)", event).rowcount)

    def add_points(self, points: Points) -> None:
        """Commit points that follow those in the header."""
        columns = {name: column.tolist() for name, column in points.columns().items()}
        with self._db:
            self._db.execute("INSERT INTO added_points VALUES (?)", (json.dumps(columns),))

    def added_points(self) -> list[Points]:
        """Return the points that follow those in the header."""
        if not self._has_table("added_points"):
            return []
        added = []
        for (text,) in self._db.execute("SELECT columns FROM added_points ORDER BY rowid"):
            columns = {name: np.array(column) for name, column in json.loads(text).items()}
            added.append(Points(**columns | {"refusal": columns["refusal"].astype(object)}))
        return added

    def set_history(self, history: RunHistory) -> None:
        with self._db:
            self._set_history(history)

    def header(self) -> bytes | None:
        try:
            if not self._has_table("header"):
                return None
            row = self._db.execute("SELECT image FROM header").fetchone()
        except sqlite3.Error as error:
            raise RefusedError(f"{self.path}: cannot be read: {error}") from None
        return bytes(row[0]) if row else None

    def history(self) -> RunHistory:
        (fields,) = self._db.execute("SELECT fields FROM course").fetchone()
        log = [LogEntry(*row) for row in self._db.execute("SELECT * FROM log ORDER BY rowid")]
        return RunHistory(**json.loads(fields), log=log)

    def blocks(self) -> Iterator[Block]:
        for _, fields, *series in self._db.execute("SELECT * FROM blocks ORDER BY number"):
            arrays = (np.frombuffer(each, dtype="<f8") for each in series)
            yield Block.from_fields(json.loads(fields) | dict(zip(SERIES, arrays, strict=True)))

    def close(self) -> None:
        self._db.close()

    def remove(self) -> None:
        self.close()
        for suffix in ("", "-wal", "-shm"):
            with suppress(OSError):  # on Windows, a reader keeps it; it is then only redundant
                self.path.with_name(self.path.name + suffix).unlink()

    def _has_table(self, name: str) -> bool:
        found = self._db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (name,))
        return found.fetchone() is not None

    def _insert(self, block: Block) -> bool:
        fields = block.fields()
        series = [fields.pop(name).astype("<f8").tobytes() for name in SERIES]
        row = (block.number, json.dumps(fields), *series)
        return bool(
            self._db.execute("INSERT OR IGNORE INTO blocks VALUES (?,?,?,?,?)", row).rowcount
        )

    def _set_history(self, history: RunHistory) -> None:
        fields = asdict(replace(history, log=[]))
        del fields["log"]
        self._db.execute("REPLACE INTO course VALUES (0, ?)", (json.dumps(fields),))


@contextmanager
def reading(path: Path) -> Iterator[Journal | None]:
    """None if there is no journal, as when its run has just ended."""
    journal = None
    try:
        try:
            journal = Journal(path, create=False)
        except sqlite3.OperationalError:
            if path.exists():
                raise
        yield journal
    except sqlite3.Error as error:
        raise RefusedError(f"{path}: cannot be read: {error}") from None
    finally:
        if journal:
            journal.close()


def journal_header(path: Path) -> bytes | None:
    with reading(path) as journal:
        return journal.header() if journal else None
