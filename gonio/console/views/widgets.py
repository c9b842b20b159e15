"""The parts that the views are built from. Each sends to the browser only what has changed."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from nicegui import ui
from nicegui.element import Element

from gonio.console.bench_state import BenchState
from gonio.console.form import FormField
from gonio.console.readouts import BenchReadouts
from gonio.errors import RefusedError


def box(classes: str) -> Element:
    """Create a `div` with these CSS classes."""
    return ui.element("div").classes(classes)


@contextmanager
def panel(title: str, classes: str = "") -> Iterator[Element]:
    """Create a titled panel for the elements of the `with` block, and yield its heading."""
    with ui.element("section").classes(f"panel {classes}"):
        with box("heading") as heading:
            ui.label(title).classes("title")
        yield heading


def set_props(element: Element, **props: Any) -> None:
    """Set the properties of an element that have changed. An underscore stands for a hyphen.

    Unlike `element.props(text)` this parses nothing, so a value may hold a user's text.
    """
    for name, value in props.items():
        prop = name.replace("_", "-")
        if element.props.get(prop) != value:
            element.props[prop] = value
            element.update()


def button(text: str, action: Callable[[], object], props: str = "outline") -> ui.button:
    """Create a button with Quasar `props`. A refusal by its action shows as a notification."""

    def on_click() -> object:
        try:
            return action()
        except RefusedError as error:
            ui.notify(str(error), type="warning")
            return None

    return ui.button(text, on_click=on_click).props(
        f"no-caps no-wrap unelevated :ripple=false {props}"
    )


class MessageLabel(ui.label):
    """A label that takes no room while it is empty."""

    def __init__(self, classes: str = "") -> None:
        super().__init__()
        self.classes(classes).set_visibility(False)

    def show(self, text: str) -> None:
        """Display the text, or hide the label if there is none."""
        self.set_text(text)
        self.set_visibility(bool(text))


class RowTable(Element, component="rows.js"):
    """A table of rows as `rows.js` describes them, or the text `empty` if there are none."""

    def __init__(self, classes: str, empty: str = "") -> None:
        super().__init__()
        self.classes(classes)
        self._last_sent: object = None
        set_props(self, columns=[], rows=[], empty=empty)

    def show(
        self, rows: list[dict[str, Any]], columns: Sequence[str] = (), selected: Any = None
    ) -> None:
        """Display rows under optional headings, and highlight the one whose key is `selected`."""
        content = (rows, columns, selected)
        if content != self._last_sent:
            self._last_sent = content
            self.props.update(rows=rows, columns=list(columns), selected=selected)
            self.update()


class Chart(Element, component="chart.js"):
    """An ECharts chart, or the text `empty` if there is nothing to draw."""

    def __init__(self, empty: str) -> None:
        super().__init__()
        set_props(self, empty=empty, options="")

    def show(self, options: dict[str, Any] | None) -> None:
        """Replace the chart's options, or with None remove the chart."""
        # As one string, or NiceGUI and Vue would each watch every number in it for changes.
        set_props(self, options=json.dumps(options) if options else "")


class FieldInput:
    """The input element for one field of a form, whose texts all pages share.

    `set_text` is called with the key and the new text when the operator edits the field.
    `suggestions` are offered for completion.
    """

    def __init__(
        self,
        key: str,
        field: FormField,
        set_text: Callable[[str, str], None],
        suggestions: Sequence[str] = (),
    ) -> None:
        self._key = key
        self._field = field
        self._set_text = set_text
        self._updating = False  # while `show` sets the value, which is not the operator's edit
        self._input = _input_element(key, field, suggestions)
        self._input.props("outlined dense stack-label hide-bottom-space no-error-icon")
        self._input.props("spellcheck=false autocomplete=off")
        self._input.classes(f"entry {key.replace('.', '-')}")
        self._input.on_value_change(self._on_change)

    def show(self, texts: Mapping[str, str], errors: Mapping[str, str]) -> None:
        """Display this field's text and error, out of those of the whole form."""
        text, error = texts[self._key], errors.get(self._key, "")
        if self._field.choices:
            if text == self._field.placeholder:
                text = ""  # the menu's entry for the default
            elif text not in self._input.options:  # as from a scan file for another bench
                self._input.set_options(self._input.options | {text: text})
        self._updating = True
        self._input.set_value(text)
        self._updating = False
        set_props(self._input, error=bool(error), error_message=error)

    def _on_change(self, event: Any) -> None:
        if not self._updating:
            self._set_text(self._key, event.value or "")


def _input_element(key: str, field: FormField, suggestions: Sequence[str]) -> Any:
    """Create a menu, a text area or a one-line input, whichever suits the field."""
    if field.choices:
        options = {"": field.placeholder or "not set"}
        options |= {each: each for each in field.choices if each != field.placeholder}
        return ui.select(options, label=field.label, value="").props("options-dense")
    if field.separator == "\n" or key.endswith("description"):
        return ui.textarea(field.label, placeholder=field.placeholder).props("rows=3")
    return ui.input(field.label, placeholder=field.placeholder, autocomplete=list(suggestions))


class _CellCanvas(Element, component="cell.js"):
    """The canvas on which `cell.js` draws the cell."""


class CellPanel:
    """The drawing of the cell, with the angles and the wavelength below it."""

    def __init__(self, readouts: BenchReadouts) -> None:
        self._readouts = readouts
        self._scene: object = None
        with panel("Cell", "cell-panel") as heading:
            with heading:
                self._position = ui.label().classes("aside place")
            self._canvas = _CellCanvas()
            self._values = {}
            with box("dials"):
                for name in readouts.position()[1]:
                    with box("dial"):
                        ui.label(name)
                        self._values[name] = ui.label().classes("value")

    def refresh(self) -> None:
        """Show the latest pose and readbacks."""
        scene = self._readouts.cell_scene()
        if scene is not self._scene:
            self._scene = scene
            set_props(self._canvas, scene=scene)
        position, values = self._readouts.position()
        self._position.set_text(position)
        for name, text in values.items():
            self._values[name].set_text(text)


class BenchPanels:
    """The two panels for the instruments' states and the log."""

    def __init__(self, bench_state: BenchState, readouts: BenchReadouts) -> None:
        self._bench_state, self._readouts = bench_state, readouts
        with panel("Instruments", "instruments-panel"):
            self._instruments = RowTable("instruments")
        with panel("Log", "log-panel"):
            self._log = RowTable("log", "Warnings and events appear here, the latest first.")

    def refresh(self) -> None:
        """Show the latest states and log lines."""
        self._instruments.show(self._readouts.instrument_rows())
        lines = reversed(self._bench_state.log.copy())
        rows = [
            {"key": line.number, "cells": [line.time, line.text], "severity": line.severity}
            for line in lines
        ]
        self._log.show(rows)
