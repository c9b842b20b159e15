"""The rows of the stream `results`, taken from the evaluation that follows a run."""

import time
from contextlib import suppress

import numpy as np

from gonio.evaluation.live import LiveEvaluator, pause_after_s
from gonio.model.flags import Flag
from gonio.model.quantities import Quantity
from gonio.model.results import Results
from gonio.plans.streams import Columns, TableStream

_MAX_SINGLE_EVENTS = 2000  # a run with more points sends its results as event pages
_RARER_THAN_DISPLAYS = 5  # since this evaluation holds up the plan


class LiveResultFeed:
    """Hands out each result once, when no further reading of a scan can change it."""

    def __init__(self, live: LiveEvaluator, quantity: Quantity, points: int = 0) -> None:
        self._live = live
        columns = [quantity.column, f"u_{quantity.column}"]
        self.stream = TableStream("results", columns, in_pages=points > _MAX_SINGLE_EVENTS)
        self.stream.units = dict.fromkeys(columns, quantity.ascii_unit)
        self._was_sent = np.zeros(0, dtype=bool)
        self._due_s = 0.0

    def new_rows(self, all_read: bool) -> Columns:
        """Return the rows that have not been sent. Before `all_read`, only now and then."""
        started_s = time.monotonic()
        rows: Columns = {}
        if all_read or started_s >= self._due_s:
            # A failure must not end the measurement. It comes again when the file is written.
            with suppress(Exception):
                rows = self._unsent(self._live.final() if all_read else self._live.so_far())
            work_s = time.monotonic() - started_s
            self._due_s = started_s + _RARER_THAN_DISPLAYS * pause_after_s(work_s)
        return rows

    def _unsent(self, results: Results) -> Columns:
        is_final = np.isfinite(results.budget.value) & (results.flags & Flag.PROVISIONAL == 0)
        was_sent = np.pad(self._was_sent, (0, len(is_final) - len(self._was_sent)))
        self._was_sent = was_sent | is_final
        # Not "time_s": TiledWriter needs a name to have one shape in all streams.
        columns = results.columns() | {"mean_time_s": results.time_s}
        return {name: column[is_final & ~was_sent] for name, column in columns.items()}
