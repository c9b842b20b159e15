"""The Watch view: the run that is being measured, or else the last one."""

import datetime
import math
import time

from nicegui import ui

from gonio.console.controller import ConsoleController
from gonio.console.readouts import BenchReadouts
from gonio.console.run_progress import RunProgress
from gonio.console.views.results import ResultPanels
from gonio.console.views.widgets import BenchPanels, CellPanel, box
from gonio.report.wording import format_duration

_REDRAW_S = 1.0
_MAX_TIME_LEFT_S = 1e9  # keeps the predicted end within the range of a datetime


class WatchView:
    """A progress bar, the cell, the results so far, the instruments and the log."""

    def __init__(self, controller: ConsoleController, readouts: BenchReadouts) -> None:
        self._controller = controller
        self._next_redraw_s = 0.0
        with box("panel progress"):
            self._sample = ui.label().classes("strong sample")
            self._bar = ui.linear_progress(0, show_value=False, size="12px")
            self._bar.props("rounded instant-feedback")
            self._count = ui.label().classes("count")
            self._time_left = ui.label().classes("left")
        self._cell = CellPanel(readouts)
        self._results = ResultPanels("Results appear here as they are measured.", live=True)
        self._bench_panels = BenchPanels(controller.bench_state, readouts)

    def refresh(self) -> None:
        """Show the current state. The results, which are costly to send, are redrawn less often."""
        self._cell.refresh()
        self._bench_panels.refresh()
        run, queue_note = self._controller.latest_run, self._describe_queue()
        self._bar.set_visibility(run is not None)
        if run is None:
            self._sample.set_text("No scan has been started yet")
            self._time_left.set_text(f"Build one under Prepare{queue_note}")
            return
        self._sample.set_text(run.sample)
        self._bar.set_value(round(run.fraction_done, 3))
        self._count.set_text(f"{run.measured_points:,} of {run.total_points:,} points")
        self._time_left.set_text(self._describe_time_left(run) + queue_note)
        if time.monotonic() > self._next_redraw_s:
            self._next_redraw_s = time.monotonic() + _REDRAW_S
            self._results.show(
                {run.path.name: run.displayed} if run.displayed else {}, run.latest_points
            )

    def _describe_queue(self) -> str:
        queued = len(self._controller.queue)
        if not queued:
            return ""
        note = f" · {queued} more in the queue"
        return f"{note}, held" if self._controller.queue_held else note

    def _describe_time_left(self, run: RunProgress) -> str:
        if run.outcome == "complete":
            return "Finished"
        if run.outcome:
            text = "Stopped; it can be resumed"
            if discarded := run.discarded_points:
                text += f", and then repeats the {discarded:,} points of its open bracket"
            return text
        speedup = self._controller.bench_state.speedup
        duration = format_duration(run.remaining_s)
        left = f"{duration} of bench time left" if speedup else f"{duration} left"
        if run.preparing:
            return f"Getting ready, then {left}"
        if self._controller.state != "running" or speedup == math.inf:
            return left
        now = datetime.datetime.now()
        end = now + datetime.timedelta(
            seconds=min(run.remaining_s / (speedup or 1), _MAX_TIME_LEFT_S)
        )
        day = "" if end.date() == now.date() else f"{end:%a %d %b} "
        return f"{left} · finishes {day}at {end:%H:%M}"
