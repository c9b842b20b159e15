"""The Prepare view: the scan form, the result of checking it, and the queue."""

from collections.abc import Callable
from typing import Any

from nicegui import events, run, ui

from gonio.acquisition.checking import CheckedScan
from gonio.console.controller import ConsoleController, QueuedScan
from gonio.console.draft import FormCheck
from gonio.console.folder import MAX_UPLOAD_BYTES
from gonio.console.form import parse_form, scan_toml
from gonio.console.hemisphere import polar_chart
from gonio.console.views.widgets import (
    Chart,
    FieldInput,
    MessageLabel,
    RowTable,
    box,
    button,
    panel,
)
from gonio.errors import RefusedError
from gonio.geometry.sets import set_names
from gonio.report.forecast_text import forecast_lines, forecast_warnings
from gonio.report.wording import format_duration
from gonio.simulators.optics import BUILT_IN_NAMES

# The fields that are always visible, by group. The others are under "More settings".
_MAIN_FIELDS = {
    "Sample": ("sample.name", "sample.size_mm", "sample.thickness_mm", "sample.simulate"),
    "Scan": (
        "scan.geometries",
        "scan.wavelengths_nm",
        "scan.readings",
        "scan.quantity",
        "scan.polarization",
        "scan.refused",
    ),
    "Standard": (
        "reference.certificate",
        "reference.quantity",
        "reference.geometry",
        "reference.u_rel",
        "reference.k",
    ),
}
_GEOMETRY_HELP = (
    "A geometry is θi:θr or θi,φi:θr,φr in degrees, a table that you have loaded, or a named "
    f"set: {', '.join(set_names())}."
)
_EVERY_INCIDENCE = "all"
_MOVE_UP, _REMOVE = "Move up", "Remove"  # the actions on a queued scan


class PrepareView:
    """The form, the chart of its viewing directions, the findings of its check, and the queue."""

    def __init__(self, controller: ConsoleController, open_view: Callable[[str], None]) -> None:
        self._controller = controller
        self._draft = controller.draft
        self._open_view = open_view
        self._shown_check: FormCheck | None = None
        self._inputs: dict[str, FieldInput] = {}
        self._build_form_panel()
        self._build_hemisphere_panel()
        self._build_check_panel()
        self._build_queue_panel()

    def _build_form_panel(self) -> None:
        with panel("Scan", "form-panel") as heading:
            with heading:
                self._build_file_buttons()
            self._load_error = MessageLabel("fault load-fault")
            with box("scroll"):
                self._build_main_fields()
                self._build_more_settings()

    def _build_hemisphere_panel(self) -> None:
        with panel("Viewing directions", "hemisphere-panel") as heading:
            with heading:
                self._incidence_menu = ui.select({}, on_change=self._draw_hemisphere)
                self._incidence_menu.props('dense outlined options-dense aria-label="θi"')
                self._incidence_menu.classes("small")
            self._chart = Chart("")
            ui.label("θr outwards, φr − φi around; specular is at 180°.").classes("note centred")

    def _build_check_panel(self) -> None:
        with panel("Check", "check-panel"):
            self._summary_label = MessageLabel("strong summary")
            self._scan_error = MessageLabel("fault")
            self._findings = RowTable("findings")
            with box("buttons"):
                self._start_button = button("Start", self._start_scan, "icon=play_arrow")
                self._enqueue_button = button("Add to queue", self._controller.enqueue)
                self._busy_note = MessageLabel("note")

    def _build_queue_panel(self) -> None:
        with panel("Queue", "queue-panel") as heading:
            with heading:
                self._queue_duration = ui.label().classes("aside")
            empty_text = "Scans that you add are measured one after another."
            self._queue_table = RowTable("queue", empty_text).on("action", self._on_queue_action)
            with box("buttons"):
                self._run_queue_button = button("Run the queue", self._run_queue)
                self._hold_queue_button = button("Hold the queue", self._controller.hold_queue)

    def _build_file_buttons(self) -> None:
        limit = f"A file may have {MAX_UPLOAD_BYTES >> 20} MB at most"
        upload = ui.upload(multiple=True, auto_upload=True, max_file_size=MAX_UPLOAD_BYTES)
        upload.on_upload(self._load).on_rejected(lambda: self._load_error.show(limit))
        upload.classes("hidden-upload").on("finish", upload.reset)
        load = button("Load…", lambda: self._load_error.show(""), "flat dense")
        # A browser opens its file dialog only from within the handler of a click.
        load.on("click", js_handler=f"() => getElement({upload.id}).$refs.qRef.pickFiles()")
        load.props('title="A scan file, and any tables that it names"')
        button("Save", self._save, "flat dense")
        if self._draft.has_example:
            button("Example", self._draft.load_example, "flat dense")
        button("Clear", self._draft.clear, "flat dense")

    def _build_main_fields(self) -> None:
        available = set(self._draft.fields)
        if self._controller.bench_state.speedup is None:  # a real bench
            available.discard("sample.simulate")
        for title, keys in _MAIN_FIELDS.items():
            if shown_keys := [key for key in keys if key in available]:
                with box(f"fields {title.lower()}"):
                    for key in shown_keys:
                        self._add_input(key)
            if title == "Scan":
                ui.label(_GEOMETRY_HELP).classes("note")

    def _build_more_settings(self) -> None:
        """Put the fields that have no input yet under a fold, those of [scan] first."""
        remaining = [key for key in self._draft.fields if key not in self._inputs]
        self._more_keys = sorted(remaining, key=lambda key: not key.startswith("scan"))
        self._more_settings = ui.expansion("More settings").props("dense :duration=0")
        with self._more_settings, box("fields"):
            for key in self._more_keys:
                self._add_input(key)

    def _add_input(self, key: str) -> None:
        suggestions = BUILT_IN_NAMES if key == "sample.simulate" else ()
        field = self._draft.fields[key]
        self._inputs[key] = FieldInput(key, field, self._draft.set_text, suggestions)

    def refresh(self) -> None:
        """Show the form's texts, its latest check and the queue, and enable what can be used."""
        draft, bench_available = self._draft, self._controller.bench_available
        is_current, check = draft.check_is_current, draft.last_check
        for field_input in self._inputs.values():
            field_input.show(draft.texts, check.errors)
        if check is not self._shown_check:
            self._shown_check = check
            self._show_check(check)
        self._summary_label.show(_summarize_check(check) if is_current else "Checking…")
        measurable = is_current and check.checked is not None and check.checked.ok
        self._start_button.set_enabled(measurable and bench_available)
        self._enqueue_button.set_enabled(measurable)
        self._busy_note.show("The bench is busy." if measurable and not bench_available else "")
        self._show_queue()

    def _show_check(self, check: FormCheck) -> None:
        self._scan_error.show(check.errors.get("", ""))
        filled = len([key for key in self._more_keys if self._draft.texts[key]])
        self._more_settings.set_text(f"More settings ({filled} set)" if filled else "More settings")
        if check.errors.keys() & self._more_keys:
            self._more_settings.open()
        incidences_deg = check.hemisphere.incidences_deg if check.hemisphere else []
        choices = {_EVERY_INCIDENCE: "every θi"}
        choices |= {repr(theta_i): f"θi = {theta_i:g}°" for theta_i in incidences_deg}
        self._incidence_menu.set_options(choices, value=_EVERY_INCIDENCE)
        self._incidence_menu.set_visibility(bool(incidences_deg))
        self._draw_hemisphere()
        self._findings.show(_finding_rows(check))

    def _draw_hemisphere(self) -> None:
        hemisphere = self._shown_check.hemisphere if self._shown_check else None
        chosen = self._incidence_menu.value
        theta_i_deg = None if chosen in (_EVERY_INCIDENCE, None) else float(chosen)
        self._chart.show(hemisphere.options(theta_i_deg) if hemisphere else polar_chart([]))

    def _show_queue(self) -> None:
        controller = self._controller
        queue, held = controller.queue, controller.queue_held
        self._queue_table.show([_queue_row(queued) for queued in queue])
        duration = format_duration(sum(queued.checked.duration_s for queued in queue))
        state = "held" if held else "follows this scan"
        self._queue_duration.set_text(f"{duration}, {state}" if queue else "")
        can_run = controller.bench_available or controller.scanning
        self._run_queue_button.set_visibility(held or not queue)
        self._run_queue_button.set_enabled(bool(queue) and can_run)
        self._hold_queue_button.set_visibility(bool(queue) and not held)

    def _start_scan(self) -> None:
        self._controller.start()
        self._open_view("watch")

    def _run_queue(self) -> None:
        self._controller.run_queue()
        self._open_view("watch")

    def _on_queue_action(self, event: events.GenericEventArguments) -> None:
        action, number = event.args
        if action == _REMOVE:
            self._controller.dequeue(number)
        else:
            self._controller.move_up_in_queue(number)

    def _save(self) -> None:
        content, errors = parse_form(self._draft.fields, self._draft.texts)
        if errors:
            raise RefusedError("correct the marked fields first")
        ui.download.content(scan_toml(content), "scan.toml")

    async def _load(self, event: events.UploadEventArguments) -> None:
        name = event.file.name
        try:
            await run.io_bound(self._draft.load, name, await event.file.read())
        except RefusedError as error:
            self._load_error.show(str(error))
        else:
            ui.notify(f"{name} is loaded", timeout=1500)


def _queue_row(queued: QueuedScan) -> dict[str, Any]:
    checked = queued.checked
    duration, gaps = format_duration(checked.duration_s), forecast_warnings(checked.forecast)
    return {
        "key": queued.number,
        "severity": "fault" if gaps else "",
        "title": "\n".join(gaps),
        "cells": [checked.scan.sample.name, f"{checked.points:,} points", duration],
        "actions": {_MOVE_UP: "↑", _REMOVE: "×"},
    }


def _finding_rows(check: FormCheck) -> list[dict[str, Any]]:
    """Return a check's refusals, which are the chart's legend, its warnings, forecast and notes."""
    checked, hemisphere = check.checked, check.hemisphere
    if checked is None or hemisphere is None:
        return []
    rows: list[dict[str, Any]] = []
    for colour, count, reason in hemisphere.refusals:
        rows.append({"cells": [f"{count:,} {reason}"], "colour": colour})
    if not checked.ok and len(checked.refused) < checked.views.requested_count:
        rows.append({"cells": ['To measure the others, set "Refused points" to skip.']})
    rows += [{"cells": [text], "severity": "fault"} for text in forecast_warnings(checked.forecast)]
    if not checked.refused:
        rows.append({"cells": ["Every geometry and path is clear."], "indicator": "good"})
    rows += [{"cells": [text], "severity": "warning"} for text in checked.warnings]
    notes = [*dict.fromkeys(checked.notes), *forecast_lines(checked.forecast)]
    rows += [{"cells": [text]} for text in notes]
    return [row | {"key": index} for index, row in enumerate(rows)]


def _summarize_check(check: FormCheck) -> str:
    """Say in one line what the scan amounts to, or what the form still needs."""
    if check.checked:
        return _summarize_scan(check.checked)
    if "" in check.errors:
        return "This scan cannot be measured:"
    if check.errors:
        return "Correct the marked field."
    return f"Still to fill in: {', '.join(check.missing)}."


def _summarize_scan(checked: CheckedScan) -> str:
    """Say how many points a scan has, how many are refused, and how long it takes."""
    # Refusals are by view, and every view has the same number of points.
    refused_points = len(checked.refused) * checked.points // checked.views.requested_count
    count = "1 point" if checked.points == 1 else f"{checked.points:,} points"
    if not checked.ok:
        return f"{count}, {refused_points:,} refused: it cannot start."
    if refused_points:
        count += f", {refused_points:,} skipped"
    qualifier = "at least" if checked.scan.scan.target_u_rel else "about"
    duration = f"{qualifier} {format_duration(checked.duration_s)}"
    if any(checked.bench.sources[name].lamp for name in checked.schedule.sources):
        duration += " once the lamps are warm"
    gap = " Its budget may be incomplete." if checked.forecast.incomplete else ""
    return f"{count}; {duration}.{gap}"
