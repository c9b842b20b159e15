"""A run's results, prepared for the console's table, budget panel and chart."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gonio.formats.accounting import budget_warnings, describe_states, lesser_omissions
from gonio.model.flags import ADDED_EFFECTS, EFFECTS, UNRELIABLE, Flag
from gonio.model.results import Results
from gonio.report.curves import shares_by_effect
from gonio.report.series import PointGrouper
from gonio.report.wording import format_geometry, format_point, format_result, percent
from gonio.uncertainty.rounding import concise

MAX_TABLE_ROWS = 50
_MAX_BUDGET_EFFECTS = 6
_NO_BREAK_SPACE = "\xa0"


class DisplayedResults:
    """Results with their points grouped into curves, and formatted as text on request.

    Grouping is slow for a long run, so it is done once, away from the web server's event loop.
    Rows are dictionaries in the form that `views/rows.js` describes.

    Attributes:
        measured: For each point, whether it has a result.
        families: The curves of each plot that the results allow, by the plot's name.
        expanded_u: For each point, the half-width of its 95 % interval.
        warnings: Why intervals may not hold, with the cure for each gap in the budget.
    """

    def __init__(self, results: Results) -> None:
        grouper = PointGrouper(results)
        self.results = results
        self.measured = np.isfinite(results.budget.value)
        self.families = grouper.curves() | {"points": grouper.every_point()}
        self.expanded_u = results.budget.k * results.budget.u
        self.warnings = budget_warnings(results)
        self._has_positions = bool(results.points.position_mm.any())

    def table_columns(self) -> list[str]:
        """Return the headings of the table. It has positions only if some are off centre."""
        columns = ["Point", "Geometry"]
        if self._has_positions:
            columns.append("x, y / mm")
        return [*columns, "λ / nm", self.results.quantity.axis_label, "u", "Flags"]

    def table_rows(self, points: Sequence[int]) -> list[dict[str, Any]]:
        """Return the table's rows for the points with these indices."""
        refusals, flags = self.results.points.refusal, self.results.flags
        return [
            {
                "key": point,
                "cells": self._table_cells(point),
                "title": refusals[point],
                "severity": "fault" if _is_doubtful(Flag(int(flags[point]))) else "",
            }
            for point in points
        ]

    def describe(self, point: int) -> tuple[str, str]:
        """Return a line on where a point is measured, and one on its result or its refusal."""
        conditions = " ".join(format_point(self.results, point).split())
        heading = f"Point {point}: {conditions}"
        if reason := self.results.points.refusal[point]:
            return heading, f"refused: {reason}"
        # Two spaces separate the parts of a result. A line may break only between them.
        parts = format_result(self.results, point).split("  ")
        return heading, " · ".join(part.replace(" ", _NO_BREAK_SPACE) for part in parts)

    def budget_rows(self, point: int) -> list[dict[str, Any]]:
        """Return a point's relative standard uncertainty by effect, the largest first."""
        if not self.measured[point]:
            return []
        budget = self.results.budget.placed(np.array([point]), 1)
        by_effect = shares_by_effect(budget, 0, _MAX_BUDGET_EFFECTS)
        u_percent = {effect: float(u) for effect, u in by_effect.items()}
        largest = max(u_percent.values(), default=1.0)
        bounded = [effect for effect, where in self.results.bounded.items() if where[point]]
        # Marked, and not grouped: a small panel must keep the largest effect in view.
        marks = {"added": ADDED_EFFECTS, "bounded": bounded}

        def marked(label: str) -> str:
            found = [mark for mark, effects in marks.items() if label in map(EFFECTS.get, effects)]
            return f"{label} ({', '.join(found)})" if found else label

        return [
            {"key": effect, "cells": [marked(effect), percent(u / 100)], "bar": u / largest}
            for effect, u in u_percent.items()
        ]

    def unevaluated_note(self, point: int) -> str:
        """Return a line on the effects missing from a point's budget, the serious ones first."""
        results = self.results
        serious = [effect for effect, where in results.incomplete.items() if where[point]]
        lesser = lesser_omissions(results, np.array([point]))
        return "".join(describe_states((), [*serious, *lesser]))

    def _table_cells(self, point: int) -> list[str]:
        points, budget = self.results.points, self.results.budget
        value, u = float(budget.value[point]), float(budget.u[point])
        geometry = format_geometry(points.angles_deg[point].round(2))
        polarization = str(points.polarization[point])
        if len(polarization) == 1:  # a single state, such as s or p
            geometry += f" {polarization}"
        cells = [str(point), geometry]
        if self._has_positions:
            cells.append("{:g}, {:g}".format(*points.position_mm[point]))
        return [
            *cells,
            f"{points.wavelength_nm[point]:g}",
            "" if math.isnan(value) else concise(value, u),
            percent(u / abs(value)) if value else "",
            Flag(int(self.results.flags[point])).words,
        ]


def _is_doubtful(flags: Flag) -> bool:
    """Whether a result's interval may not hold, and no readings to come will change that."""
    return bool(flags & UNRELIABLE) and Flag.PROVISIONAL not in flags
