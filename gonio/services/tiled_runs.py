"""A run on a Tiled server: a container of tables, to which only missing rows are ever added."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

import numpy as np

from gonio.errors import RefusedError
from gonio.model.arrays import Ints
from gonio.model.blocks import BLOCK_FIELDS, SERIES, VECTORS, Block
from gonio.services.prerequisites import require_extra
from gonio.storage.run import Run
from gonio.storage.setup import Setup

KEY_VARIABLE = "TILED_API_KEY"

_VALUES_AT_ONCE = 200_000
_POINTS_AT_ONCE = 20_000


def require_usable(url: str) -> None:
    """Connects to nothing. The URL is not repeated, since it may hold a secret."""
    require_extra("tiled", "tiled", "pyarrow")
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise RefusedError("--tiled: the address must read like http://127.0.0.1:8000")
    if parts.query or parts.username:
        raise RefusedError(f"--tiled: leave the key out of the address, and set {KEY_VARIABLE}")
    if not os.environ.get(KEY_VARIABLE):
        raise RefusedError(f"--tiled needs the server's key in the variable {KEY_VARIABLE}")


def connect(url: str) -> Any:
    from tiled.client import from_uri

    return from_uri(url, api_key=os.environ[KEY_VARIABLE], remember_me=False, show_progress=False)


def cause_of(error: Exception) -> str:
    text = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
    return text.replace(os.environ.get(KEY_VARIABLE) or "\0", "…")


def metadata_of(setup: Setup, path: Path) -> dict[str, Any]:
    plain = ("run_id", "sample", "kind", "quantity", "simulated", "started")
    return {name: getattr(setup, name) for name in plain} | {
        "run_file": path.name,
        "bench_file": setup.bench.text,
        "scan_file": setup.scan.text if setup.scan else "",
        "notes": list(setup.notes),
    }


class Copy:
    """After a failure, make a new one: only the server knows which rows it has taken."""

    def __init__(
        self, server: Any, key: str, metadata: Mapping[str, Any], sent: Callable[[], object] = bool
    ) -> None:
        self._sent = sent
        self._tables: dict[str, tuple[Any, Ints]] = {}  # each with the keys of its rows
        try:
            self.node = server[key]
        except KeyError:
            self.node = server.create_container(key, metadata={**metadata, "status": "running"})

    def add_blocks(self, blocks: Iterable[Block]) -> None:
        batch: dict[int, Block] = {}  # by number, since a pause can repeat one
        values = 0
        for block in blocks:
            batch[block.number], values = block, values + block.signal.size + len(BLOCK_FIELDS)
            if values > _VALUES_AT_ONCE:
                self._add_batch(list(batch.values()))
                batch, values = {}, 0
        if batch:
            self._add_batch(list(batch.values()))

    def add(self, name: str, key: str, columns: Mapping[str, Any]) -> None:
        """The rows whose `key` the table lacks, in one request, which takes all or none."""
        import pyarrow

        table = pyarrow.table(dict(columns))
        if name not in self._tables:
            try:
                stored = self.node[name]
                known = np.unique(stored.read([key])[key].to_numpy(dtype=np.intp))
            except KeyError:
                stored = self.node.create_appendable_table(table.schema, key=name)
                known = np.zeros(0, np.intp)
            self._tables[name] = stored, known
        stored, known = self._tables[name]
        if (new := ~np.isin(columns[key], known)).any():
            stored.append_partition(0, table.filter(new))
            self._tables[name] = stored, np.union1d(known, columns[key])
        self._sent()

    def _add_batch(self, blocks: list[Block]) -> None:
        # One row for each reading: Tiled's client would turn a cell with a series into text.
        self.add("readings", "block", _readings(blocks))
        if arrays := [block for block in blocks if block.is_spectrum]:
            channels = np.concatenate([block.signal for block in arrays]).T
            spectra = {f"channel_{number}": column for number, column in enumerate(channels)}
            self.add("spectra", "block", _places(arrays) | spectra)
        self.add("blocks", "block", _settings(blocks))

    def mark(self, **metadata: str) -> None:
        if any(self.node.metadata.get(name) != value for name, value in metadata.items()):
            self.node.update_metadata(metadata)


def send(server: Any, run: Run, sent: Callable[[], object] = bool) -> str:
    """Returns the key. Results go only with a complete run, and are never replaced."""
    key, metadata = run.setup.run_id, metadata_of(run.setup, run.path)
    copy, history = Copy(server, key, metadata, sent), run.history
    if finished := run.complete and run.has_results:
        budget = run.results.budget
        digest = hashlib.sha256(budget.value.tobytes() + budget.u.tobytes()).hexdigest()[:8]
        if copy.node.metadata.get("evaluation", digest) != digest:
            key = f"{key}-{digest}"
            copy = Copy(server, key, metadata, sent)
        copy.mark(evaluation=digest)
    copy.add_blocks(run.blocks())
    if history.log:
        times_s, texts = zip(*history.log, strict=True)
        copy.add("log", "line", {"line": np.arange(len(texts)), "time_s": times_s, "text": texts})
    for start in range(0, len(run) if finished else 0, _POINTS_AT_ONCE):
        rows = slice(start, start + _POINTS_AT_ONCE)
        copy.add("results", "point", {name: column[rows] for name, column in run.columns.items()})
    copy.mark(status=history.status, reason=history.reason)
    return key


def _places(blocks: list[Block]) -> dict[str, Any]:
    counts = [len(block.time_s) for block in blocks]
    return {
        "block": np.repeat([block.number for block in blocks], counts),
        "reading": np.concatenate([np.arange(count) for count in counts]),
    }


def _readings(blocks: list[Block]) -> dict[str, Any]:
    def series(block: Block, name: str) -> Any:
        values = getattr(block, name)
        return values if values.shape == block.time_s.shape else np.nan * block.time_s

    columns = {name: np.concatenate([series(block, name) for block in blocks]) for name in SERIES}
    return _places(blocks) | columns


def _settings(blocks: list[Block]) -> dict[str, Any]:
    """Typed as a block declares them, so that every batch has the same schema."""
    columns: dict[str, Any] = {"block": np.array([block.number for block in blocks])}
    for each in fields(Block):
        values = [getattr(block, each.name) for block in blocks]
        if each.name in VECTORS:
            parts = np.array(values, dtype=float).T
            columns |= {f"{each.name}_{number}": part for number, part in enumerate(parts)}
        elif each.name not in (*SERIES, "number"):
            columns[each.name] = np.array(values, dtype=cast(type, each.type))
    return columns
