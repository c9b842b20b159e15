"""Showing a running measurement on standard error: a progress bar, the log, and new results."""

from contextlib import suppress

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from gonio.acquisition.measurement import Measurement
from gonio.cli.output import print_message, print_notes
from gonio.model.results import Results
from gonio.report.forecast_text import forecast_warnings
from gonio.report.wording import format_duration, format_point, format_point_count, format_result
from gonio.storage.run import Run

_PROGRESS_LINES = 10  # printed in place of the bar, where the output is not a terminal


def run_with_progress(measurement: Measurement, show_results: bool = True) -> Run:
    """Run a measurement to its end while showing its progress, and return the finished run."""
    checked = measurement.checked
    gaps = forecast_warnings(checked.forecast)
    print_notes(checked.notes, [*checked.warnings, *measurement.session.warnings, *gaps])
    display = _ProgressDisplay(checked.points, show_results)
    measurement.log.listeners.append(lambda entry: _print_if_possible(f"log: {entry.text}"))
    duration = format_duration(measurement.progress.left_s)
    _print_if_possible(f"{format_point_count(checked.points)}, about {duration} of bench time")
    with display.bar:
        return measurement.run(display.update)


class _ProgressDisplay:
    """The progress bar, and the record of which results and progress lines have been printed."""

    def __init__(self, points: int, show_results: bool) -> None:
        console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self.bar = Progress(
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        self._task = self.bar.add_task("connecting", total=1.0)
        self._show_results = show_results
        self._is_printed = np.zeros(points, dtype=bool)
        self._last_step = 0

    def update(self, measurement: Measurement) -> None:
        progress = measurement.progress
        time_left = f"{format_duration(progress.left_s)} left"
        self.bar.update(self._task, completed=progress.share, description=time_left)
        if self._show_results and (results := measurement.live.if_due()):
            self._print_new_results(results)
        step = int(progress.share * _PROGRESS_LINES)
        if not self.bar.console.is_terminal and step > self._last_step:
            self._last_step = step
            _print_if_possible(f"{int(100 * progress.share)} % done, {time_left}")

    def _print_new_results(self, results: Results) -> None:
        new = np.flatnonzero(~self._is_printed & ~np.isnan(results.budget.value)).tolist()
        self._is_printed[new] = True
        lines = [f"{p:4} {format_point(results, p)}  {format_result(results, p)}" for p in new]
        if lines:
            _print_if_possible("\n".join(lines))


def _print_if_possible(text: str) -> None:
    with suppress(OSError):  # a closed pipe must not end the measurement
        print_message(text)
