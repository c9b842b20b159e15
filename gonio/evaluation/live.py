"""Results while a run is going: the same evaluation, on the readings so far."""

import threading
import time
from collections import deque
from contextlib import suppress

import numpy as np

from gonio.evaluation.context import Context
from gonio.evaluation.reduction import Reducer
from gonio.evaluation.results import evaluate_reduced
from gonio.evaluation.slopes import neighbouring_views, points_at, view_grid
from gonio.evaluation.spectral import spectral_neighbours
from gonio.model.arrays import Mask
from gonio.model.blocks import Block
from gonio.model.flags import Flag
from gonio.model.results import Results

_MAX_QUEUED = 1000  # blocks; their means take far less memory
_LEAST_PAUSE_S, _PAUSE_PER_WORK = 0.2, 20.0


class LiveEvaluator:
    """`add` only queues, so that a slow or failing evaluation cannot hold up a measurement."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._reducer = Reducer(context.bench, context.points, context.same_geometry)
        self._queued: deque[Block] = deque()
        self._lock = threading.Lock()
        self._fresh, self._due_s = False, 0.0
        self.latest: Results | None = None  # what `if_due` last gave

    def add(self, block: Block) -> None:
        self._queued.append(block)
        self._fresh = True
        if len(self._queued) == _MAX_QUEUED and self._lock.acquire(blocking=False):
            # A failure comes again in `final`, when every reading is safe.
            with suppress(Exception):
                self._catch_up()
            self._lock.release()

    def _catch_up(self) -> None:
        for _ in range(len(self._queued)):
            self._reducer.add(self._queued[0])
            self._queued.popleft()

    def done(self) -> set[int]:
        """The points that a whole bracket has served."""
        with self._lock:
            self._catch_up()
            return set(self._reducer.begun())

    def if_due(self) -> Results | None:
        """`so_far` when there are new readings, but so rarely that it takes little of the time."""
        started_s = time.monotonic()
        if not self._fresh or started_s < self._due_s:
            return None
        self._fresh = False
        with suppress(Exception):
            self.latest = self.so_far()
        work_s = time.monotonic() - started_s
        self._due_s = started_s + max(_LEAST_PAUSE_S, _PAUSE_PER_WORK * work_s)
        return self.latest

    def final(self) -> Results:
        """From the whole brackets only: what `gonio evaluate` gives."""
        self._fresh, self.latest = False, None  # so that memory never holds both
        with self._lock:
            self._catch_up()
            return evaluate_reduced(self._context, self._reducer)

    def so_far(self) -> Results:
        """A result is provisional until its bracket has closed and its neighbours are in."""
        with self._lock:
            self._catch_up()
            results = evaluate_reduced(self._context, self._reducer.with_open_bracket())
            awaited = self._context.points.refusal == ""
            awaited[self._reducer.begun()] = False
        has_value = ~np.isnan(results.budget.value)
        provisional = self._touched_by(awaited)[: len(has_value)] & has_value
        results.flags[provisional] = results.flags[provisional] & ~Flag.ONE_SIDED | Flag.PROVISIONAL
        return results

    def _touched_by(self, awaited: Mask) -> Mask:
        context, points = self._context, self._context.points
        if not awaited.any():
            return awaited
        if context.uniformity_rel is None and np.ptp(points.position_mm, axis=0).any():
            return np.ones_like(awaited)  # the spread over all positions enters every budget
        near = spectral_neighbours(points, context.bandwidth_nm)
        touched = awaited
        for _ in range(2):  # the bandwidth's uncertainty looks two neighbours far
            touched = touched | touched[near.below] | touched[near.above]
        if context.slopes != "none":
            views, view, colour = view_grid(points)
            for others in neighbouring_views(context, views):
                found = points_at(view, colour, others)
                touched = touched | (awaited[found] & (found >= 0)).any(axis=0)
        return touched
