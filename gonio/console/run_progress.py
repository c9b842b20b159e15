"""The progress and latest results of the run that the console is measuring."""

import logging
from collections import deque
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gonio.acquisition.measurement import Measurement
from gonio.console.displayed_results import MAX_TABLE_ROWS, DisplayedResults
from gonio.model.results import Results


class RunProgress:
    """What the pages show of one run. The worker thread updates it.

    It keeps no reference to the measurement, so that the memory of a finished one is freed.

    Attributes:
        total_points: The number of requested points that the bench can measure.
        measured_points: The number of points that have a result, provisional ones included.
        discarded_points: The number of provisional results that a stop has cost, because their
            bracket was not closed.
        latest_points: The indices of the points that were measured last, the latest first.
        fraction_done: From 0 to 1, including what was measured before the run was resumed.
        remaining_s: The predicted time to the end, on the bench's clock.
        preparing: Whether the bench is still getting ready, as while lamps warm up.
        outcome: "" while the run is in progress, then "complete" or "stopped".
        displayed: The results so far, once there are any.
    """

    def __init__(self, measurement: Measurement) -> None:
        points = measurement.checked.context.points
        self.path: Path = measurement.path
        self.sample = measurement.setup.sample
        self.total_points = int(np.count_nonzero(points.requested & (points.refusal == "")))
        self.measured_points = 0
        self.discarded_points = 0
        self.latest_points: tuple[int, ...] = ()
        done = np.count_nonzero(points.requested[list(measurement.live.done())])
        self._fraction_at_start = min(int(done) / self.total_points, 1.0)
        self.fraction_done = self._fraction_at_start
        self.remaining_s = measurement.progress.left_s
        self.preparing = True
        self.outcome: Literal["", "complete", "stopped"] = ""
        self.displayed: DisplayedResults | None = None
        self._recently_read: deque[int] = deque(maxlen=4 * MAX_TABLE_ROWS)  # the latest last
        measurement.subscribers.append(self._on_document)

    def update(self, measurement: Measurement) -> None:
        """Copy the measurement's progress, and its results if a new evaluation is due."""
        progress, at_start = measurement.progress, self._fraction_at_start
        self.fraction_done = at_start + (1 - at_start) * progress.share
        self.remaining_s = progress.left_s
        self.preparing = progress.ready_s is None
        if results := measurement.live.if_due():
            self._set_results(results)

    def finish(self, results: Results, complete: bool) -> None:
        """Record the final results, and whether the run is complete or was stopped."""
        including_provisional = self.measured_points
        self._set_results(results)
        self.discarded_points = max(including_provisional - self.measured_points, 0)
        self.fraction_done = 1.0 if complete else self.measured_points / self.total_points
        self.outcome = "complete" if complete else "stopped"

    def _set_results(self, results: Results) -> None:
        try:
            displayed = DisplayedResults(results)
        except Exception:  # a chart must not end a measurement
            logging.getLogger(__name__).exception("the results cannot be shown")
            return
        self.latest_points = self._latest_among(displayed)
        self.displayed = displayed
        self.measured_points = int(displayed.measured.sum())

    def _latest_among(self, displayed: DisplayedResults) -> tuple[int, ...]:
        """Return the points of new results that were measured last, the latest first."""
        measured = displayed.measured
        read = [point for point in self._recently_read.copy() if point < len(measured)]
        # An array detector's block gives many points but names only the first. The others are
        # found by comparing with the previous results.
        is_new = measured & ~self.displayed.measured if self.displayed else measured
        new = np.flatnonzero(is_new)[-MAX_TABLE_ROWS:].tolist()
        candidates = [*reversed(read), *reversed(new), *self.latest_points]
        unique = dict.fromkeys(point for point in candidates if measured[point])
        return tuple(unique)[:MAX_TABLE_ROWS]

    def _on_document(self, name: str, document: dict[str, Any]) -> None:
        if name == "event" and document["data"].get("role") == "reflected":
            self._recently_read.append(int(document["data"]["point"]))
