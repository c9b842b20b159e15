"""Readings in a run file: one table of blocks, and one of their single readings."""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from itertools import islice
from typing import Any

import numpy as np

from gonio.model.blocks import SERIES, VECTORS, Block, used_blocks
from gonio.storage import nexus
from gonio.storage.nexus import Group

_TYPES: dict[Any, Any] = {str: nexus.TEXT, int: np.int64, bool: bool}
_COLUMNS = {
    each.name: _TYPES.get(each.type, float) for each in fields(Block) if each.name not in SERIES
}
_PLACES = ("first_reading", "readings", "first_spectrum")
_BATCH = 500  # blocks in memory at once
_CHUNK_VALUES = 2048


class BlockWriter:
    """Appends. The attribute `rows` is written last, and tells a reader how many are whole."""

    def __init__(self, entry: Group, compress: bool) -> None:
        self._blocks, self._readings = nexus.group(entry, "blocks"), nexus.group(entry, "readings")
        self._options = (
            {"compression": "gzip", "compression_opts": 1, "shuffle": True} if compress else {}
        )
        self._datasets: dict[str, Any] = {}
        self._rows = self._reading_rows = self._spectrum_rows = 0
        self._blocks.attrs["rows"] = 0

    def extend(self, blocks: Iterable[Block]) -> None:
        remaining = iter(blocks)
        while batch := list(islice(remaining, _BATCH)):
            self._append(batch)

    def mark_used(self) -> None:
        if self._rows:
            columns = (self._blocks[name][()] for name in ("bracket", "attempt", "closes"))
            nexus.write(self._blocks, {"used": used_blocks(*columns)})

    def _append(self, blocks: list[Block]) -> None:
        counts = np.array([len(block.time_s) for block in blocks])
        is_spectrum = np.array([block.is_spectrum for block in blocks])
        blank = [np.full(count, np.nan) for count in counts]
        readings: dict[str, Any] = {
            "block": np.repeat([block.number for block in blocks], counts),
            "time_s": [block.time_s for block in blocks],
            "signal": [
                e if b.is_spectrum else b.signal for b, e in zip(blocks, blank, strict=True)
            ],
            "monitor": [
                b.monitor if len(b.monitor) else e for b, e in zip(blocks, blank, strict=True)
            ],
        }
        if is_spectrum.any():
            readings["spectrum"] = [block.signal for block in blocks if block.is_spectrum]
        for name, parts in readings.items():
            self._grow(self._readings, name, parts if name == "block" else np.concatenate(parts))
        spectra = counts * is_spectrum
        places = (
            self._reading_rows + np.cumsum(counts) - counts,
            counts,
            np.where(is_spectrum, self._spectrum_rows + np.cumsum(spectra) - spectra, -1),
        )
        for name, dtype in _COLUMNS.items():
            self._grow(
                self._blocks, name, np.array([getattr(b, name) for b in blocks], dtype=dtype)
            )
        for name, column in zip(_PLACES, places, strict=True):
            self._grow(self._blocks, name, column)
        self._reading_rows += int(counts.sum())
        self._spectrum_rows += int(spectra.sum())
        self._rows += len(blocks)
        self._blocks.attrs.modify("rows", self._rows)

    def _grow(self, group: Group, name: str, rows: Any) -> None:
        key = f"{group.name}/{name}"
        if (dataset := self._datasets.get(key)) is None:
            width = rows.shape[1:]
            self._datasets[key] = group.create_dataset(
                name, data=rows, maxshape=(None, *width), **self._options,
                chunks=(max(_CHUNK_VALUES // rows[:1].size, 1), *width),
                **({"fillvalue": np.nan} if rows.dtype == float else {}),
            )  # fmt: skip
            return
        start = len(dataset)
        dataset.resize(start + len(rows), axis=0)
        dataset[start:] = rows


def read_blocks(entry: Group) -> Iterator[Block]:
    if "blocks" not in entry:
        return
    table, readings = entry["blocks"], entry["readings"]
    rows = int(table.attrs["rows"])
    for start in range(0, rows, _BATCH):
        batch = slice(start, min(start + _BATCH, rows))
        columns = {name: nexus.read(table[name], batch).tolist() for name in _COLUMNS}
        firsts, counts, spectra = (table[name][batch].tolist() for name in _PLACES)
        span = slice(firsts[0], firsts[-1] + counts[-1])
        series = {name: readings[name][span] for name in SERIES}
        for row, (first, count, spectrum) in enumerate(zip(firsts, counts, spectra, strict=True)):
            values = {name: column[row] for name, column in columns.items()}
            values |= {name: tuple(values[name]) for name in VECTORS}
            own = slice(first - span.start, first - span.start + count)
            values |= {name: column[own] for name, column in series.items()}
            if np.isnan(values["monitor"][0]):
                values["monitor"] = np.zeros(0)
            if spectrum >= 0:
                values["signal"] = readings["spectrum"][spectrum : spectrum + count]
            yield Block(**values)
