"""A run at the terminal: a progress bar, the log, and each result as it arrives."""

import sys
from contextlib import suppress

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from gonio.acquisition.measurement import Measurement
from gonio.cli.result_text import tell_notes
from gonio.model.log import LogEntry
from gonio.report.wording import format_duration, format_point, format_point_count, format_result
from gonio.storage.run import Run

_REPORTED_STEPS = 10  # where there is no terminal to redraw a bar


def run_watched(measurement: Measurement, results: bool = True) -> Run:
    checked = measurement.checked
    tell_notes(checked.notes, [*checked.warnings, *measurement.session.warnings])
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("connecting", total=1.0)
    shown, steps = np.zeros(checked.points, dtype=bool), [0]

    def say(text: str) -> None:
        with suppress(OSError):  # a reader that has gone must not end the measurement
            print(text, file=sys.stderr, flush=True)

    def watch(_: Measurement) -> None:
        progress = measurement.progress
        left = f"{format_duration(progress.left_s)} left"
        bar.update(task, completed=progress.share, description=left)
        if results and (found := measurement.live.if_due()):
            new = np.flatnonzero(~shown & ~np.isnan(found.budget.value)).tolist()
            shown[new] = True
            if lines := [f"{p:4} {format_point(found, p)}  {format_result(found, p)}" for p in new]:
                say("\n".join(lines))
        if not console.is_terminal and (step := int(progress.share * _REPORTED_STEPS)) > steps[-1]:
            steps.append(step)
            say(f"{int(100 * progress.share)} % done, {left}")

    def log(event: LogEntry) -> None:
        say(f"log: {event.text}")

    measurement.log.listeners.append(log)
    duration = format_duration(measurement.progress.left_s)
    say(f"{format_point_count(checked.points)}, about {duration} of bench time")
    with bar:
        return measurement.run(watch)
