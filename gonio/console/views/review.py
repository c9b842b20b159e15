"""Review: the runs in the data folder, one or several at a time."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import urlencode

from nicegui import background_tasks, run, ui

from gonio.console.archive import MOST_OVERLAID, Entry, downloads
from gonio.console.charts import Digest
from gonio.console.desk import Desk
from gonio.console.views.results import ResultPanels
from gonio.console.views.widgets import Line, Rows, box, button, panel
from gonio.errors import RefusedError

_LOOK_EVERY_S = 3.0
_LAMPS = {"complete": "good", "unfinished": "warning", "measuring": "busy", "unreadable": "fault"}


class Review:
    def __init__(self, desk: Desk, go_to: Callable[[str], None]) -> None:
        self._desk, self._go_to = desk, go_to
        self._entries: dict[str, Entry] = {}
        self._digests: dict[str, Digest] = {}
        self._chosen, self._ticked, self._unshown = "", list[str](), ""
        self._due_s, self._loading = 0.0, False
        with panel("Runs", "runs-panel") as heading:
            with heading:
                ui.label("click to open, tick to overlay").classes("aside")
            self._list = Rows("runs", "The data folder has no runs yet. Start one under Prepare.")
            self._list.on("pick", lambda event: self._choose(event.args))
            self._list.on("tick", lambda event: self._tick(event.args))
        with panel("This run", "run-panel"), box("scroll"):
            self._title, self._about = Line("strong"), Line("note")
            self._reason, self._fault = Line("warning"), Line("fault download-fault")
            with box("buttons") as self._actions:
                self._resume = button("Resume this run", self._go_on, "icon=play_arrow")
                button("Report", partial(self._download, "report"), "icon=download")
                with (
                    button("Export", lambda: None, "outline icon-right=arrow_drop_down"),
                    ui.menu(),
                ):
                    self._exports = {
                        name: ui.menu_item(kind.label, partial(self._download, name)).props("dense")
                        for name, kind in downloads().items()
                        if name != "report"
                    }
        self._results = ResultPanels("The results of the run that you open appear here.", False)

    def refresh(self) -> None:
        if not self._loading and time.monotonic() > self._due_s:
            self._loading, self._due_s = True, time.monotonic() + _LOOK_EVERY_S
            background_tasks.create(self._load())
        rows = [self._row(entry) for entry in self._entries.values()]
        self._list.show(rows, ["", "Sample", "Started", "Points", "State"], self._chosen)
        entry = self._entries.get(self._chosen)
        self._actions.set_visibility(entry is not None and entry.status != "unreadable")
        self._title.say((entry.sample or entry.name) if entry else "")
        about = "No run is open."
        if entry:
            about = " · ".join(
                filter(None, [entry.name, entry.bench, "SIMULATED" * entry.simulated])
            )
            self._resume.set_visibility(entry.resumable)
            self._resume.set_enabled(self._desk.free)
            for name, item in self._exports.items():
                item.set_enabled(name not in entry.unsuited_formats)
        self._about.say(about)
        self._reason.say(entry.reason or self._unshown if entry else "")
        self._results.show(self._digests)

    def _row(self, entry: Entry) -> dict[str, Any]:
        cells = [entry.sample or entry.name, entry.started[:16], f"{entry.points:,}", entry.status]
        ticked, lamp = entry.name in self._ticked, _LAMPS[entry.status]
        return {
            "key": entry.name,
            "cells": cells,
            "ticked": ticked,
            "lamp": lamp,
            "title": entry.name,
        }

    def _choose(self, name: str) -> None:
        self._chosen, self._due_s = str(name), 0.0
        self._fault.say("")

    def _tick(self, name: str) -> None:
        others = [each for each in self._ticked if each != name]
        added = [] if name in self._ticked else [str(name)]
        self._ticked, self._due_s = [*others, *added][1 - MOST_OVERLAID :], 0.0

    async def _load(self) -> None:
        try:
            await run.io_bound(self._read)
        finally:
            self._loading = False

    def _read(self) -> None:
        archive = self._desk.archive
        self._entries = entries = {entry.name: entry for entry in archive.entries()}
        if self._chosen not in entries:
            self._chosen = next(iter(entries), "")
        digests: dict[str, Digest] = {}
        faults = []
        for name in dict.fromkeys(filter(entries.get, [self._chosen, *self._ticked])):
            entry = entries[name]
            try:
                digest = self._digest(entry)
            except RefusedError as error:
                faults.append(self._desk.folder.shorten(str(error)))
                if name == self._chosen:
                    break
                continue
            first = next(iter(digests.values()), digest).results.measurand
            if digest.results.measurand != first:
                faults.append(
                    f"{name} is not overlaid: it has {digest.results.measurand}, not {first}"
                )
                continue
            label = f"{entry.sample[:24]} {entry.started[5:16]}"
            digests[name if label in digests else label] = digest
        self._digests, self._unshown = digests, "; ".join(faults)

    def _digest(self, entry: Entry) -> Digest:
        """Evaluating a growing run from its file again and again would slow the measurement."""
        if entry.status != "measuring":
            return self._desk.archive.digest(entry.name)
        followed = self._desk.followed
        if followed and followed.digest and followed.path == self._desk.folder.root / entry.name:
            return followed.digest
        raise RefusedError("still being measured; a download has its results so far")

    def _go_on(self) -> None:
        self._desk.resume_run(self._chosen)
        self._go_to("watch")

    async def _download(self, format: str) -> None:
        """Tried here first, since a browser would show a refusal only as a failed download."""
        name, archive, point = self._chosen, self._desk.archive, self._results.point
        if downloads()[format].one_wavelength and point is not None:
            points = next(iter(self._digests.values())).results.points
            format += f":{points.wavelength_nm[point]:.10g}"
        self._fault.say("")
        try:
            if format == "run":
                archive.file(name)
            elif format != "report":
                await run.io_bound(archive.export, name, format)
            elif point is None and self._entries[name].status != "measuring":
                await run.io_bound(archive.digest, name)
        except RefusedError as error:
            self._fault.say(self._desk.folder.shorten(str(error)))
        else:
            ui.download.from_url(f"/download?{urlencode({'run': name, 'format': format})}")
