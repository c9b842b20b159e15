"""Align: manual moves and the live signal."""

import time
from functools import partial
from typing import Any

from nicegui import ui

from gonio.acquisition.manual import LiveReading
from gonio.console.aligning import FIELDS, SAMPLE_KEYS
from gonio.console.desk import Desk
from gonio.console.readouts import Readouts
from gonio.console.views.widgets import (
    BenchPanels,
    CellPanel,
    Chart,
    Entry,
    Line,
    box,
    button,
    panel,
)

_STEPS = (0.01, 0.1, 1, 5)
_REDRAW_S = 0.5


class Align:
    def __init__(self, desk: Desk, readouts: Readouts) -> None:
        self._desk, self._aligner = desk, (aligner := desk.aligner)
        self._last: LiveReading | None = None
        self._due_s = 0.0
        self._entries, self._movers = [], []
        with panel("Manual moves", "manual-panel"):
            ui.label("The sample that is on the holder; every path is checked for it.").classes(
                "note"
            )
            with box("fields sample"):
                for key in SAMPLE_KEYS:
                    self._entries.append(Entry(key, desk.draft.fields[key], self._describe))
            with box("jogs"):
                for key in list(FIELDS)[:-1]:
                    self._build_jog(key)
            with box("buttons"):
                ui.label("− and + move at once, by (° or mm)").classes("note")
                self._step = ui.toggle({s: f"{s:g}" for s in _STEPS}, value=1).props(
                    "dense unelevated"
                )
            self._fault = Line("fault move-fault")
            with box("buttons"):
                self._movers.append(button("Move", lambda: desk.move("geometry"), ""))
                if not desk.bench.is_relative:
                    self._movers.append(button("Incident beam", lambda: desk.move("beam")))
                self._movers.append(button("Park", lambda: desk.move("park")))
                self._release = button("Release", aligner.release)
                self._release.props('title="Put out the lamps and let go of the instruments"')
            self._busy = Line("note")
        self._cell = CellPanel(readouts)
        with panel("Live signal", "signal-panel") as heading:
            with heading:
                ui.label("raw: no dark, no monitor").classes("aside")
            with box("buttons top"):
                key = "aim.wavelength_nm"
                self._entries.append(Entry(key, FIELDS[key], aligner.enter))
                self._read = button("Read", lambda: aligner.show_signal(True))
                self._shut = button("Close shutter", lambda: aligner.show_signal(False))
            self._signal_fault = Line("fault")
            self._signal = ui.label().classes("signal")
            self._chart = Chart("Make a move, then press Read.")
        self._bench = BenchPanels(desk.hold, readouts)

    def _build_jog(self, key: str) -> None:
        name = FIELDS[key].label.split()[0]
        with box("jog"):
            for sign in (-1, 1):
                if sign > 0:
                    self._entries.append(Entry(key, FIELDS[key], self._aligner.enter))
                jog = button("−+"[sign > 0], partial(self._jog, key, sign), "outline dense")
                self._movers.append(
                    jog.props(f'aria-label="{name} {"up" if sign > 0 else "down"}"')
                )

    def _describe(self, key: str, text: str) -> None:
        self._desk.draft.enter(key, text)
        self._aligner.faults = {}

    def _jog(self, key: str, sign: int) -> None:
        if self._desk.free and self._aligner.nudge(key, sign * self._step.value):
            self._desk.move("geometry")

    def refresh(self) -> None:
        desk, aligner = self._desk, self._aligner
        self._cell.refresh()
        self._bench.refresh()
        texts, faults = desk.draft.texts | aligner.texts, aligner.faults
        for entry in self._entries:
            entry.show(texts, faults)
        self._fault.say(faults.get("geometry", ""))
        self._signal_fault.say(faults.get("signal", ""))
        self._busy.say("No manual moves while a scan has the bench." * desk.scanning)
        for mover in self._movers:
            mover.set_enabled(desk.free)
        for each in (self._release, self._read):
            each.set_enabled(desk.state == "manual")
        self._shut.set_enabled(aligner.live)
        signals = list(aligner.signals.copy())
        last = signals[-1] if signals else None
        reading = aligner.live and last is not None and not aligner.moving
        words = f"{last.value:.4e} {last.unit}" if reading and last else "–"
        self._signal.set_text("getting ready…" if aligner.live and not last else words)
        if last is not self._last and time.monotonic() > self._due_s:
            self._last, self._due_s = last, time.monotonic() + _REDRAW_S
            self._chart.show(_signal_chart(signals) if signals else None)


def _signal_chart(signals: list[LiveReading]) -> dict[str, Any]:
    """In per cent of the largest, since alignment looks for a peak."""
    top, now_s = max(abs(each.value) for each in signals) or 1.0, signals[-1].time_s
    marks = [[round(each.time_s - now_s, 2), round(100 * each.value / top, 4)] for each in signals]
    line: dict[str, Any] = {"type": "line", "data": marks, "symbol": "none", "silent": True}
    return {
        "grid": {"left": 56, "right": 16, "top": 30, "bottom": 42},
        "xAxis": {"name": "Time / s", "nameLocation": "middle", "nameGap": 24, "max": 0},
        "yAxis": {
            "name": "% of the largest", "scale": True, "nameTextStyle": {"align": "left"},
            "axisLine": {"onZero": False},
        },
        "series": [line | {"color": "#0072b2", "lineStyle": {"width": 1}}],
    }  # fmt: skip
