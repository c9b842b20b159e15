"""Storing a run on a Tiled server.

A run is a container, keyed by its run ID, with the tables `blocks` (settings), `readings`,
`spectra`, `log` and `results`. Only the rows that the server lacks are ever added, so sending a
run again is harmless, and completes a transfer that was cut off.
"""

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

_VALUES_PER_REQUEST = 200_000
_POINTS_PER_REQUEST = 20_000


def require_usable_url(url: str) -> None:
    """Refuse a malformed URL, a missing key or a missing client, without connecting.

    The messages do not repeat the URL, since it may hold a secret.
    """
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
    """Return a Tiled client for the server's root, with the key from the environment."""
    from tiled.client import from_uri

    return from_uri(url, api_key=os.environ[KEY_VARIABLE], remember_me=False, show_progress=False)


def describe_error(error: Exception) -> str:
    """Return one short line about an error of the Tiled client, with the key blanked out."""
    text = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
    key = os.environ.get(KEY_VARIABLE)
    return text.replace(key, "…") if key else text


def run_metadata(setup: Setup, path: Path) -> dict[str, Any]:
    """Return the metadata with which a run's container is created."""
    copied = ("run_id", "sample", "kind", "quantity", "simulated", "started")
    return {name: getattr(setup, name) for name in copied} | {
        "run_file": path.name,
        "bench_file": setup.bench.text,
        "scan_file": setup.scan.text if setup.scan else "",
        "notes": list(setup.notes),
    }


class RemoteRun:
    """A run's container on the server, which is created if it does not exist.

    The object remembers which rows the server has. After a failed request only the server knows
    that, so discard the object and make a new one.

    Args:
        server: The client for the server's root.
        key: The container's key.
        metadata: The metadata for a new container.
        on_sent: Called whenever a batch of rows is known to be on the server.

    Attributes:
        node: The client for the container.
    """

    def __init__(
        self,
        server: Any,
        key: str,
        metadata: Mapping[str, Any],
        on_sent: Callable[[], object] = lambda: None,
    ) -> None:
        self._on_sent = on_sent
        self._tables: dict[str, tuple[Any, Ints]] = {}  # each table's client and row keys
        try:
            self.node = server[key]
        except KeyError:
            self.node = server.create_container(key, metadata={**metadata, "status": "running"})

    def add_blocks(self, blocks: Iterable[Block]) -> None:
        """Send the blocks that the server lacks, in batches of bounded size."""
        batch: dict[int, Block] = {}  # by number, since a pause can repeat a block
        values = 0
        for block in blocks:
            batch[block.number] = block
            values += block.signal.size + len(BLOCK_FIELDS)
            if values > _VALUES_PER_REQUEST:
                self._add_batch(list(batch.values()))
                batch, values = {}, 0
        if batch:
            self._add_batch(list(batch.values()))

    def add_rows(self, name: str, key: str, columns: Mapping[str, Any]) -> None:
        """Append to the table `name` the rows whose value in the column `key` it lacks.

        They go in one request, so the server stores either all of them or none.
        """
        import pyarrow

        table = pyarrow.table(dict(columns))
        if name not in self._tables:
            try:
                stored = self.node[name]
                stored_keys = np.unique(stored.read([key])[key].to_numpy(dtype=np.intp))
            except KeyError:
                stored = self.node.create_appendable_table(table.schema, key=name)
                stored_keys = np.zeros(0, np.intp)
            self._tables[name] = stored, stored_keys
        stored, stored_keys = self._tables[name]
        is_new = ~np.isin(columns[key], stored_keys)
        if is_new.any():
            stored.append_partition(0, table.filter(is_new))
            self._tables[name] = stored, np.union1d(stored_keys, columns[key])
        self._on_sent()

    def _add_batch(self, blocks: list[Block]) -> None:
        # One row for each reading: Tiled's client would turn a cell with a series into text.
        self.add_rows("readings", "block", _reading_columns(blocks))
        if spectral := [block for block in blocks if block.is_spectrum]:
            channels = np.concatenate([block.signal for block in spectral]).T
            spectra = {f"channel_{number}": column for number, column in enumerate(channels)}
            self.add_rows("spectra", "block", _index_columns(spectral) | spectra)
        self.add_rows("blocks", "block", _block_columns(blocks))

    def update_metadata(self, **metadata: str) -> None:
        """Set keys of the container's metadata, unless they have these values already."""
        if any(self.node.metadata.get(name) != value for name, value in metadata.items()):
            self.node.update_metadata(metadata)


def send(server: Any, run: Run, on_sent: Callable[[], object] = lambda: None) -> str:
    """Send what the server lacks of a run, and return the key of its container.

    Results are sent only for a complete run, and are never replaced. A run that was evaluated
    again with other results gets a second container, whose key ends in a digest of those.
    """
    key, metadata = run.setup.run_id, run_metadata(run.setup, run.path)
    remote = RemoteRun(server, key, metadata, on_sent)
    has_final_results = run.complete and run.has_results
    if has_final_results:
        budget = run.results.budget
        digest = hashlib.sha256(budget.value.tobytes() + budget.u.tobytes()).hexdigest()[:8]
        if remote.node.metadata.get("evaluation", digest) != digest:
            key = f"{key}-{digest}"
            remote = RemoteRun(server, key, metadata, on_sent)
        remote.update_metadata(evaluation=digest)
    remote.add_blocks(run.blocks())
    if run.history.log:
        times_s, texts = zip(*run.history.log, strict=True)
        log = {"line": np.arange(len(texts)), "time_s": times_s, "text": texts}
        remote.add_rows("log", "line", log)
    if has_final_results:
        for start in range(0, len(run), _POINTS_PER_REQUEST):
            rows = slice(start, start + _POINTS_PER_REQUEST)
            results = {name: column[rows] for name, column in run.columns.items()}
            remote.add_rows("results", "point", results)
    remote.update_metadata(status=run.history.status, reason=run.history.reason)
    return key


def _index_columns(blocks: list[Block]) -> dict[str, Any]:
    """Return the columns that identify each reading: its block, and its number within that."""
    counts = [len(block.time_s) for block in blocks]
    return {
        "block": np.repeat([block.number for block in blocks], counts),
        "reading": np.concatenate([np.arange(count) for count in counts]),
    }


def _reading_columns(blocks: list[Block]) -> dict[str, Any]:
    """Return the table `readings`. A series without one value for each reading gives NaN."""

    def series(block: Block, name: str) -> Any:
        values = getattr(block, name)
        return values if values.shape == block.time_s.shape else np.full(block.time_s.shape, np.nan)

    columns = {name: np.concatenate([series(block, name) for block in blocks]) for name in SERIES}
    return _index_columns(blocks) | columns


def _block_columns(blocks: list[Block]) -> dict[str, Any]:
    """Return the table `blocks`, with a row of settings for each block.

    The columns have the types that `Block` declares, so that every batch has the same schema.
    """
    columns: dict[str, Any] = {"block": np.array([block.number for block in blocks])}
    for field in fields(Block):
        values = [getattr(block, field.name) for block in blocks]
        if field.name in VECTORS:
            parts = np.array(values, dtype=float).T
            columns |= {f"{field.name}_{number}": part for number, part in enumerate(parts)}
        elif field.name not in (*SERIES, "number"):
            columns[field.name] = np.array(values, dtype=cast(type, field.type))
    return columns
