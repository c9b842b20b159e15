"""Results as a chart, a table and one point's budget: of a live run, or of earlier ones."""

from collections.abc import Mapping, Sequence

import numpy as np
from nicegui import ui
from nicegui.element import Element

from gonio.console.charts import results_chart, shared_plots
from gonio.console.displayed_results import MAX_TABLE_ROWS, DisplayedResults
from gonio.console.views.widgets import Chart, MessageLabel, RowTable, button, panel, set_props


class ResultPanels:
    """Three panels with the results of one or more runs, in which the operator picks a point.

    A banner above them says why intervals may not hold, if there is a reason.

    `empty_text` is shown while there are no results. With `live`, the panels follow the latest
    point until one is picked.
    """

    def __init__(self, empty_text: str, live: bool) -> None:
        self._runs: Mapping[str, DisplayedResults] = {}
        self._latest_points: Sequence[int] = ()
        self._picked_point: int | None = None
        self._preferred_plot = ""  # the operator's choice, which not every run may have
        self._updating_menu = False  # while the code sets the menu, which is not such a choice
        self._live = live
        self._empty_text = empty_text
        self._warnings = MessageLabel("doubts")
        with panel("Results, with 95 % intervals", "chart-panel") as heading:
            with heading:
                self._plot_menu = ui.select(
                    {}, on_change=lambda event: self._choose_plot(event.value)
                )
                _make_compact(self._plot_menu, "Plot").props("options-dense")
            self._chart = Chart(empty_text).on("pick", lambda event: self._pick(event.args))
        with panel("Latest points" if live else "Points", "table-panel") as heading:
            with heading:
                ui.label("u in brackets; click for the budget").classes("aside")
                self._point_input = ui.input(placeholder="Go to point", on_change=self._go_to_point)
                _make_compact(self._point_input, "Go to point").classes("go-to")
            self._table = RowTable("points", empty_text).on(
                "pick", lambda event: self._pick(event.args)
            )
        with panel("Budget, standard uncertainties", "budget-panel") as heading:
            with heading:
                self._follow_button = button(
                    "Follow the latest", lambda: self._pick(None), "flat dense"
                )
            self._point_label, self._result_label = MessageLabel("strong"), MessageLabel("result")
            self._budget = RowTable("budget", "A point's budget appears here with its result.")
            self._unevaluated_label = MessageLabel("note missing")
        self._draw()

    @property
    def selected_point(self) -> int | None:
        """The index of the point whose budget is shown: the one picked, or else a default."""
        run = self._first_run()
        if run is None:
            return None
        if self._picked_point is not None and 0 <= self._picked_point < len(run.measured):
            return self._picked_point
        if self._live:
            return self._latest_points[0] if self._latest_points else None
        return int(np.argmax(run.measured))

    def show(self, runs: Mapping[str, DisplayedResults], latest_points: Sequence[int] = ()) -> None:
        """Display runs by their labels. The chart overlays all; table and budget show the first."""
        if list(runs.items()) != list(self._runs.items()):
            if list(runs)[:1] != list(self._runs)[:1]:
                self._picked_point = None
            self._runs, self._latest_points = runs, latest_points
            self._draw()

    def _first_run(self) -> DisplayedResults | None:
        return next(iter(self._runs.values()), None)

    def _pick(self, point: object) -> None:
        """Select the point whose index the browser has sent. Anything else clears the choice."""
        self._picked_point = point if isinstance(point, int) else None
        self._draw()

    def _go_to_point(self) -> None:
        text = (self._point_input.value or "").strip()
        self._pick(int(text) if text.isdecimal() and len(text) < 9 else None)

    def _choose_plot(self, plot: str | None) -> None:
        if not self._updating_menu:
            self._preferred_plot = plot or ""
            self._draw()

    def _draw(self) -> None:
        run, point = self._first_run(), self.selected_point
        self._warnings.show("\n".join(self._warning_lines()))
        self._follow_button.set_visibility(self._live and self._picked_point is not None)
        self._point_input.set_visibility(run is not None)
        if run is not None and not self._live:
            set_props(self._chart, empty="No point of this run has a result yet.")
        else:
            set_props(self._chart, empty=self._empty_text)
        self._draw_chart(point)
        if run is None or point is None:
            self._clear_table_and_budget()
        else:
            self._draw_table(run, point)
            self._draw_budget(run, point)

    def _warning_lines(self) -> list[str]:
        """Return the warnings of all runs, with each one's label if there are several."""
        return [
            f"{label}: {warning}" if len(self._runs) > 1 else warning
            for label, run in self._runs.items()
            for warning in run.warnings
        ]

    def _clear_table_and_budget(self) -> None:
        for label in (self._point_label, self._result_label, self._unevaluated_label):
            label.show("")
        self._table.show([])
        self._budget.show([])

    def _draw_table(self, run: DisplayedResults, point: int) -> None:
        """List the latest points if the selected one is among them, or else the page with it."""
        points = self._latest_points
        if point not in points:
            first = point - point % MAX_TABLE_ROWS
            # The page includes the first row of the next, so that a click there turns the page.
            points = range(first, min(first + MAX_TABLE_ROWS + 1, len(run.measured)))
        self._table.show(run.table_rows(points), run.table_columns(), point)

    def _draw_budget(self, run: DisplayedResults, point: int) -> None:
        heading, result = run.describe(point)
        self._point_label.show(heading)
        self._result_label.show(result)
        self._budget.show(run.budget_rows(point))
        self._unevaluated_label.show(run.unevaluated_note(point))

    def _draw_chart(self, point: int | None) -> None:
        runs = {name: each for name, each in self._runs.items() if each.measured.any()}
        plots = shared_plots(list(runs.values())) if runs else {}
        plot = self._preferred_plot if self._preferred_plot in plots else next(iter(plots), None)
        self._updating_menu = True
        if (plots, plot) != (self._plot_menu.options, self._plot_menu.value):
            self._plot_menu.set_options(plots, value=plot)
        self._updating_menu = False
        self._plot_menu.set_visibility(len(plots) > 1)
        self._chart.show(results_chart(runs, plot, point) if plot else None)


def _make_compact(element: Element, label: str) -> Element:
    """Style an input to fit into a panel's heading, with a label for screen readers."""
    return element.props(f'dense outlined aria-label="{label}"').classes("small")
