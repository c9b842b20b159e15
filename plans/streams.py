"""The event streams of a run that hold values which are already at hand."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.utils import IllegalMessageSequence
from numpy.typing import NDArray

from gonio.devices.base import BenchDevice
from gonio.devices.signals import data_key
from gonio.model.blocks import SERIES
from gonio.plans import stock
from gonio.plans.stubs import Plan

# The unit of a field, by the end of its name or by the whole name.
_UNITS_BY_ENDING = {
    "_v_per_a": "V/A",
    "_deg": "deg",
    "_mm": "mm",
    "_nm": "nm",
    "_s": "s",
    "_c": "degC",
    **dict.fromkeys(("theta_i", "phi_i", "theta_r", "phi_r", "axes"), "deg"),
}
# Decimals, by unit. Bluesky's tables have no exponents, so a current needs many.
_PRECISIONS = {"deg": 3, "mm": 2, "nm": 2, "s": 1, "degC": 2, "V/A": 0, "A": 15}
_USUAL_PRECISION = 7
_PAGE_ROWS = 5000

Columns = Mapping[str, NDArray[Any]]


class Stream:
    """A Bluesky readable that repeats given values, with their units, hints and configuration."""

    parent = None

    def __init__(
        self, name: str, hinted: Sequence[str] = (), configured_by: Sequence[BenchDevice] = ()
    ) -> None:
        self.name = name
        self.hints = {"fields": list(hinted)}
        self.units: dict[str, str] = {}  # of the fields whose names do not tell
        self._devices = configured_by
        self._values: Mapping[str, Any] = {}

    def declare(self, example: Mapping[str, Any]) -> Plan[None]:
        """Emit the stream's descriptor now, for events that are like the example."""
        self._values = example
        yield from bps.declare_stream(self, name=self.name)
        yield from stock.checkpoint()

    def emit(self, values: Mapping[str, Any]) -> Plan[None]:
        """Make one event of these values."""
        self._values = values
        try:
            yield from stock.create(self.name)
            yield from stock.read(self)
            yield from stock.save()
        except Exception:
            with suppress(IllegalMessageSequence):
                yield from bps.drop()  # a half-made event would fail the clean-up's own
            raise
        yield from stock.checkpoint()

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self._values.items()}

    def describe(self) -> dict[str, Any]:
        return {key: self._data_key(key, value) for key, value in self._values.items()}

    def read_configuration(self) -> dict[str, Any]:
        readings: dict[str, Any] = {}
        for device in self._devices:
            readings |= device.read_configuration()
        return readings

    def describe_configuration(self) -> dict[str, Any]:
        descriptions: dict[str, Any] = {}
        for device in self._devices:
            descriptions |= device.describe_configuration()
        return descriptions

    def _data_key(self, key: str, example: Any) -> dict[str, Any]:
        by_ending = (unit for ending, unit in _UNITS_BY_ENDING.items() if key.endswith(ending))
        unit = self.units.get(key, next(by_ending, ""))
        description = data_key(f"{self.name}:{key}", example, unit)
        if description["dtype"] == "number":
            description["precision"] = _PRECISIONS.get(unit, _USUAL_PRECISION)
        if key in SERIES and description["dtype"] == "array":
            description["shape"] = [None]  # blocks differ in their number of readings
        return description


class TableStream(Stream):
    """A stream whose events are the rows of a table.

    With `in_pages`, rows go out as event pages, which cost far less than single events.
    """

    def __init__(self, name: str, hinted: Sequence[str], in_pages: bool) -> None:
        super().__init__(name, hinted)
        self._in_pages, self._is_declared = in_pages, False
        self._columns: dict[str, list[Any]] = {}

    def emit_rows(self, columns: Columns) -> Plan[None]:
        """Make an event of each row."""
        count = len(next(iter(columns.values()), ()))
        for start in range(0, count, _PAGE_ROWS):
            rows = slice(start, start + _PAGE_ROWS)
            self._columns = {name: column[rows].tolist() for name, column in columns.items()}
            if self._in_pages:
                yield from self._emit_page()
                continue
            for row in zip(*self._columns.values(), strict=True):
                yield from self.emit(dict(zip(self._columns, row, strict=True)))

    def describe_collect(self) -> dict[str, Any]:
        return {key: self._data_key(key, column[0]) for key, column in self._columns.items()}

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        times = [time.time()] * len(next(iter(self._columns.values())))
        timestamps = dict.fromkeys(self._columns, times)
        yield {"data": self._columns, "timestamps": timestamps, "time": times}

    def _emit_page(self) -> Plan[None]:
        if not self._is_declared:
            yield from bps.declare_stream(self, name=self.name, collect=True)
            self._is_declared = True
            yield from stock.checkpoint()
        yield from bps.collect(self, name=self.name, return_payload=False)
        yield from stock.checkpoint()
