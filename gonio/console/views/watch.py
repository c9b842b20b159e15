"""Watch: the run that is going, or the last one."""

import datetime
import math
import time

from nicegui import ui

from gonio.console.desk import Desk
from gonio.console.following import Followed
from gonio.console.readouts import Readouts
from gonio.console.views.results import ResultPanels
from gonio.console.views.widgets import BenchPanels, CellPanel, box
from gonio.report.wording import format_duration

_REDRAW_S = 1.0


class Watch:
    def __init__(self, desk: Desk, readouts: Readouts) -> None:
        self._desk, self._due_s = desk, 0.0
        with box("panel progress"):
            self._sample = ui.label().classes("strong sample")
            self._bar = ui.linear_progress(0, show_value=False, size="12px")
            self._bar.props("rounded instant-feedback")
            self._count = ui.label().classes("count")
            self._left = ui.label().classes("left")
        self._cell = CellPanel(readouts)
        self._results = ResultPanels("Results appear here as they are measured.", live=True)
        self._bench = BenchPanels(desk.hold, readouts)

    def refresh(self) -> None:
        self._cell.refresh()
        self._bench.refresh()
        run, queued = self._desk.followed, len(self._desk.queue)
        more = f" · {queued} more in the queue{', held' * self._desk.held}" if queued else ""
        self._bar.set_visibility(run is not None)
        if run is None:
            self._sample.set_text("No scan has been started yet")
            self._left.set_text(f"Build one under Prepare{more}")
            return
        self._sample.set_text(run.sample)
        self._bar.set_value(round(run.share, 3))
        self._count.set_text(f"{run.count:,} of {run.total:,} points")
        self._left.set_text(self._time_words(run) + more)
        if time.monotonic() > self._due_s:
            self._due_s = time.monotonic() + _REDRAW_S
            self._results.show({run.path.name: run.digest} if run.digest else {}, run.newest)

    def _time_words(self, run: Followed) -> str:
        if run.outcome == "complete":
            return "Finished"
        if run.outcome:
            again = f", and then repeats the {run.unclosed:,} points of its open bracket"
            return f"Stopped; it can be resumed{again * bool(run.unclosed)}"
        speedup = self._desk.hold.speedup
        left = f"{format_duration(run.left_s)}{' of bench time' * bool(speedup)} left"
        if run.warming:
            return f"Getting ready, then {left}"
        if self._desk.state != "running" or speedup == math.inf:
            return left
        now = datetime.datetime.now()
        end = now + datetime.timedelta(seconds=min(run.left_s / (speedup or 1), 1e9))
        day = "" if end.date() == now.date() else f"{end:%a %d %b} "
        return f"{left} · finishes {day}at {end:%H:%M}"
