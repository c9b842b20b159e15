"""Prepare: the form, what the bench makes of it, and the queue."""

from collections.abc import Callable
from typing import Any

from nicegui import events, run, ui

from gonio.acquisition.checking import CheckedScan
from gonio.console.desk import Desk
from gonio.console.draft import Verdict
from gonio.console.folder import MAX_UPLOAD_BYTES
from gonio.console.form import content_of, scan_text
from gonio.console.hemisphere import polar_chart
from gonio.console.views.widgets import Chart, Entry, Line, Rows, box, button, panel
from gonio.errors import RefusedError
from gonio.geometry.sets import set_names
from gonio.report.wording import format_duration
from gonio.simulators.optics import BUILT_IN_NAMES

_USUAL = {
    "Sample": ("sample.name", "sample.size_mm", "sample.thickness_mm", "sample.simulate"),
    "Scan": (
        "scan.geometries", "scan.wavelengths_nm", "scan.readings", "scan.quantity",
        "scan.polarization", "scan.refused",
    ),
    "Standard": (
        "reference.certificate", "reference.quantity", "reference.geometry", "reference.u_rel",
        "reference.k",
    ),
}  # fmt: skip
_HELP = (
    "A geometry is θi:θr or θi,φi:θr,φr in degrees, a table that you have loaded, or a named "
    f"set: {', '.join(set_names())}."
)
_ALL = "all"


class Prepare:
    def __init__(self, desk: Desk, go_to: Callable[[str], None]) -> None:
        self._desk, self._draft, self._go_to = desk, desk.draft, go_to
        self._verdict: Verdict | None = None
        with panel("Scan", "form-panel") as heading:
            with heading:
                self._build_tools()
            self._load_fault = Line("fault load-fault")
            with box("scroll"):
                self._build_form()
        with panel("Viewing directions", "hemisphere-panel") as heading:
            with heading:
                self._incidence = ui.select({}, on_change=self._draw)
                self._incidence.props('dense outlined options-dense aria-label="θi"').classes(
                    "small"
                )
            self._chart = Chart("")
            ui.label("θr outwards, φr − φi around; specular is at 180°.").classes("note centred")
        with panel("Check", "check-panel"):
            self._summary, self._fault = Line("strong summary"), Line("fault")
            self._findings = Rows("findings")
            with box("buttons"):
                self._start = button("Start", self._begin, "icon=play_arrow")
                self._enqueue = button("Add to queue", desk.enqueue)
                self._busy = Line("note")
        with panel("Queue", "queue-panel") as heading:
            with heading:
                self._total = ui.label().classes("aside")
            self._queue = Rows("queue", "Scans that you add are measured one after another.")
            self._queue.on("act", self._act)
            with box("buttons"):
                self._run = button("Run the queue", self._run_queue)
                self._hold = button("Hold the queue", lambda: desk.hold_queue(True))

    def _build_tools(self) -> None:
        limit = f"A file may have {MAX_UPLOAD_BYTES >> 20} MB at most"
        upload = ui.upload(multiple=True, auto_upload=True, max_file_size=MAX_UPLOAD_BYTES)
        upload.on_upload(self._load).on_rejected(lambda: self._load_fault.say(limit))
        upload.classes("unseen").on("finish", upload.reset)
        load = button("Load…", lambda: self._load_fault.say(""), "flat dense")
        load.on("click", js_handler=f"() => getElement({upload.id}).$refs.qRef.pickFiles()")
        load.props('title="A scan file, and any tables that it names"')
        button("Save", self._save, "flat dense")
        if self._draft.has_example:
            button("Example", self._draft.load_example, "flat dense")
        button("Clear", self._draft.clear, "flat dense")

    def _build_form(self) -> None:
        fields, self._entries = dict(self._draft.fields), list[Entry]()
        simulating = self._desk.hold.speedup is not None

        def add(key: str) -> None:
            hints = BUILT_IN_NAMES if key == "sample.simulate" else ()
            self._entries.append(Entry(key, fields.pop(key), self._draft.enter, hints))

        for title, keys in _USUAL.items():
            if usual := [k for k in keys if k in fields and (simulating or "simulate" not in k)]:
                with box(f"fields {title.lower()}"):
                    for key in usual:
                        add(key)
            if title == "Scan":
                ui.label(_HELP).classes("note")
        self._rare = sorted(fields, key=lambda key: not key.startswith("scan"))
        with ui.expansion("More settings").props("dense :duration=0") as self._more, box("fields"):
            for key in self._rare:
                add(key)

    def refresh(self) -> None:
        desk, draft = self._desk, self._draft
        settled, verdict = draft.settled, draft.verdict
        for entry in self._entries:
            entry.show(draft.texts, verdict.faults)
        if verdict is not self._verdict:
            self._verdict = verdict
            self._show(verdict)
        self._summary.say(_summary(verdict) if settled else "Checking…")
        ready = settled and verdict.checked is not None and verdict.checked.ok
        self._start.set_enabled(ready and desk.free)
        self._enqueue.set_enabled(ready)
        self._busy.say("The bench is busy." * (ready and not desk.free))
        self._show_queue()

    def _show(self, verdict: Verdict) -> None:
        self._fault.say(verdict.faults.get("", ""))
        texts = self._draft.texts
        changed = sum(bool(texts[key]) for key in self._rare)
        self._more.set_text(f"More settings ({changed} set)" if changed else "More settings")
        if verdict.faults.keys() & self._rare:
            self._more.open()
        thetas = verdict.hemisphere.incidences if verdict.hemisphere else []
        choices = {_ALL: "every θi"} | {repr(theta): f"θi = {theta:g}°" for theta in thetas}
        self._incidence.set_options(choices, value=_ALL)
        self._incidence.set_visibility(bool(thetas))
        self._draw()
        rows: list[dict[str, Any]] = []
        if (checked := verdict.checked) and verdict.hemisphere:
            for colour, count, words in verdict.hemisphere.reasons:
                rows.append({"cells": [f"{count:,} {words}"], "colour": colour})
            if not checked.ok and len(checked.refused) < checked.views.requested:
                rows.append({"cells": ['To measure the others, set "Refused points" to skip.']})
            rows += [{"cells": [text], "tone": "warning"} for text in checked.warnings]
            rows += [{"cells": [text]} for text in dict.fromkeys(checked.notes)]
            if not checked.refused:
                rows.insert(0, {"cells": ["Every geometry and path is clear."], "lamp": "good"})
        self._findings.show([row | {"key": at} for at, row in enumerate(rows)])

    def _draw(self) -> None:
        hemisphere, chosen = self._verdict and self._verdict.hemisphere, self._incidence.value
        theta_i = None if chosen in (_ALL, None) else float(chosen)
        self._chart.show(hemisphere.chart(theta_i) if hemisphere else polar_chart([]))

    def _show_queue(self) -> None:
        desk, queue = self._desk, self._desk.queue
        rows = [
            {
                "key": number,
                "cells": [
                    scan.scan.sample.name,
                    f"{scan.points:,} points",
                    format_duration(scan.duration_s),
                ],
                "actions": {"Move up": "↑", "Remove": "×"},
            }
            for number, scan in queue
        ]
        self._queue.show(rows)
        total = format_duration(sum(each.checked.duration_s for each in queue))
        self._total.set_text(
            f"{total}, {'held' if desk.held else 'follows this scan'}" if queue else ""
        )
        self._run.set_visibility(desk.held or not queue)
        self._run.set_enabled(bool(queue) and (desk.free or desk.scanning))
        self._hold.set_visibility(not desk.held and bool(queue))

    def _begin(self) -> None:
        self._desk.start()
        self._go_to("watch")

    def _run_queue(self) -> None:
        self._desk.hold_queue(False)
        self._go_to("watch")

    def _act(self, event: events.GenericEventArguments) -> None:
        action, number = event.args
        (self._desk.dequeue if action == "Remove" else self._desk.advance)(number)

    def _save(self) -> None:
        content, faults = content_of(self._draft.fields, self._draft.texts)
        if faults:
            raise RefusedError("correct the marked fields first")
        ui.download.content(scan_text(content), "scan.toml")

    async def _load(self, event: events.UploadEventArguments) -> None:
        name = event.file.name
        try:
            await run.io_bound(self._draft.load, name, await event.file.read())
        except RefusedError as error:
            self._load_fault.say(str(error))
        else:
            ui.notify(f"{name} is loaded", timeout=1500)


def _summary(verdict: Verdict) -> str:
    if verdict.checked:
        return _checked_words(verdict.checked)
    if verdict.faults:
        return (
            "This scan cannot be measured:" if "" in verdict.faults else "Correct the marked field."
        )
    return f"Still to fill in: {', '.join(verdict.missing)}."


def _checked_words(checked: CheckedScan) -> str:
    lost = len(checked.refused) * checked.points // checked.views.requested
    count = f"{checked.points:,} point{'s' * (checked.points != 1)}"
    if not checked.ok:
        return f"{count}, {lost:,} refused: it cannot start."
    warm_up = any(checked.bench.sources[name].lamp for name in checked.schedule.sources)
    least = "at least" if checked.scan.scan.target_u_rel else "about"
    duration = (
        f"{least} {format_duration(checked.duration_s)}{' once the lamps are warm' * warm_up}"
    )
    return f"{count}{f', {lost:,} skipped' * bool(lost)}; {duration}."
