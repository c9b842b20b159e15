"""A run as its watchers see it: progress, and the results in their order of arrival."""

import logging
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from gonio.acquisition.measurement import Measurement
from gonio.console.charts import Digest
from gonio.model.results import Results

MOST_ROWS = 50


class Followed:
    """Holds nothing of the measurement itself, so that a finished one is freed."""

    def __init__(self, measurement: Measurement) -> None:
        points = measurement.checked.context.points
        self.path: Path = measurement.path
        self.sample = measurement.setup.sample
        self.total = int(np.count_nonzero(points.requested & (points.refusal == "")))
        self.outcome = ""  # then "complete" or "stopped"
        self.digest: Digest | None = None
        self.newest: tuple[int, ...] = ()  # the points that came last, the latest first
        self.count = 0
        self.unclosed = 0  # provisional results that a stop has cost
        self._before = min(len(measurement.live.done()) / self.total, 1.0)  # it was resumed
        self.share, self.left_s, self.warming = self._before, measurement.progress.left_s, True
        self._read: deque[int] = deque(maxlen=4 * MOST_ROWS)
        measurement.subscribers.append(self._on_document)

    def watch(self, measurement: Measurement) -> None:
        progress = measurement.progress
        self.share = self._before + (1 - self._before) * progress.share
        self.left_s = progress.left_s
        self.warming = progress.ready_s is None
        if results := measurement.live.if_due():
            self.take(results)

    def end(self, results: Results, complete: bool) -> None:
        provisional = self.count
        self.take(results)
        self.unclosed = max(provisional - self.count, 0)
        self.share = 1.0 if complete else self.count / self.total
        self.outcome = "complete" if complete else "stopped"

    def take(self, results: Results) -> None:
        try:
            digest = Digest(results)
        except Exception:  # a chart must not end a measurement
            logging.getLogger(__name__).exception("the results cannot be shown")
            return
        measured = digest.measured
        new = np.flatnonzero(measured & ~self.digest.measured if self.digest else measured)
        read = [point for point in self._read.copy() if point < len(measured) and measured[point]]
        # An array's block names only the first of its points.
        order = [*read[::-1], *new[::-1][:MOST_ROWS].tolist(), *self.newest]
        self.newest = tuple(dict.fromkeys(p for p in order if measured[p]))[:MOST_ROWS]
        self.digest, self.count = digest, int(measured.sum())

    def _on_document(self, name: str, document: dict[str, Any]) -> None:
        if name == "event" and document["data"].get("role") == "reflected":
            self._read.append(int(document["data"]["point"]))
