"""The journal: the crash-safe record of a run in progress, in a file beside the run file.

A block counts as measured once it is committed here. The journal holds all that is needed to
rebuild the run file, and is removed when that file is complete.
"""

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
    """A connection to a journal. Each method that writes has committed when it returns.

    It is an SQLite database in WAL mode, which survives a kill or a full disk; HDF5 does not.
    """

    def __init__(self, path: Path, create: bool = True) -> None:
        self.path = path
        # SQLite accepts no host in a URI, so that of a Windows share must go into the path.
        location = path.absolute().as_uri().removeprefix("file:")
        if not location.startswith("///"):
            location = f"//{location}"
        uri = f"file:{location}?mode={'rwc' if create else 'rw'}"
        self._db = sqlite3.connect(uri, uri=True, check_same_thread=False)

    def begin(self, header: bytes, history: RunHistory, blocks: Iterable[Block] = ()) -> None:
        """Create the tables, and store the header, the history and any earlier blocks.

        These are one transaction, and a journal without its header counts as absent.
        """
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
        """Make each commit on this connection wait until the data are on the disk."""
        self._db.execute("PRAGMA synchronous=FULL")
        self._db.execute("PRAGMA fullfsync=ON")  # on macOS, fsync leaves it in the drive's cache

    def add(self, block: Block) -> bool:
        """Commit a block. Returns False for a duplicate, which resuming from a pause can send."""
        with self._db:
            return self._insert(block)

    def add_log_entry(self, entry: LogEntry) -> bool:
        """Commit an entry of the log. Returns False for a duplicate."""
        with self._db:
            return bool(self._db.execute("INSERT OR IGNORE INTO log VALUES (?, ?)", entry).rowcount)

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
        """Replace the stored history, apart from its log."""
        with self._db:
            self._set_history(history)

    def header(self) -> bytes | None:
        """Return the run file's header image, or None if `begin` was never completed."""
        try:
            if not self._has_table("header"):
                return None
            row = self._db.execute("SELECT image FROM header").fetchone()
        except sqlite3.Error as error:
            raise RefusedError(f"{self.path}: cannot be read: {error}") from None
        return bytes(row[0]) if row else None

    def history(self) -> RunHistory:
        """Return the stored history, with its log."""
        (fields,) = self._db.execute("SELECT fields FROM course").fetchone()
        log = [LogEntry(*row) for row in self._db.execute("SELECT * FROM log ORDER BY rowid")]
        return RunHistory(**json.loads(fields), log=log)

    def blocks(self) -> Iterator[Block]:
        """Yield the committed blocks in order."""
        for _, fields, *series in self._db.execute("SELECT * FROM blocks ORDER BY number"):
            arrays = (np.frombuffer(each, dtype="<f8") for each in series)
            yield Block.from_fields(json.loads(fields) | dict(zip(SERIES, arrays, strict=True)))

    def close(self) -> None:
        """Close the connection, and keep the file."""
        self._db.close()

    def remove(self) -> None:
        """Close the connection, and delete the journal with SQLite's auxiliary files."""
        self.close()
        for suffix in ("", "-wal", "-shm"):
            with suppress(OSError):  # on Windows a reader can block this, which is harmless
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
def open_journal(path: Path) -> Iterator[Journal | None]:
    """Open a journal to read it. Gives None if there is none, as when its run has just ended."""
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
    """Return the header image in the journal at `path`, or None if it holds no run."""
    with open_journal(path) as journal:
        return journal.header() if journal else None
