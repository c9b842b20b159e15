"""Results as charts, table rows and budget bars, each of a bounded size however long the run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gonio.model.arrays import Ints
from gonio.model.flags import EFFECTS, Flag
from gonio.model.results import Results
from gonio.report.curves import shares_by_effect, spans_decades
from gonio.report.series import Family, PointGrouper, Series, evenly_spaced
from gonio.report.wording import format_geometry, format_point, format_result, percent
from gonio.uncertainty.rounding import concise

MOST_CURVES = 6
_MOST_MARKS = 1200  # in one chart
_MOST_NAMES = 12
_MOST_EFFECTS = 6
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_SMALL = {"fontSize": 12, "fontWeight": "normal", "color": "#55606e"}


class Digest:
    """Results with their points sorted into curves. Slow to make, and then quick to show."""

    def __init__(self, results: Results) -> None:
        self.results, grouper = results, PointGrouper(results)
        self.measured = np.isfinite(results.budget.value)
        self.families = grouper.curves() | {"points": grouper.every_point()}
        self.half_width = results.budget.k * results.budget.u

    def columns(self) -> list[str]:
        moved = ["x, y / mm"] * bool(self.results.points.position_mm.any())
        label = self.results.quantity.axis_label
        return ["Point", "Geometry", *moved, "λ / nm", label, "u", "Flags"]

    def rows(self, shown: Sequence[int]) -> list[dict[str, Any]]:
        points, budget = self.results.points, self.results.budget
        moved, rows = points.position_mm.any(), []
        for point in shown:
            value, u = float(budget.value[point]), float(budget.u[point])
            state = str(points.polarization[point])
            cells = [
                str(point),
                format_geometry(points.angles_deg[point].round(2))
                + f" {state}" * (len(state) == 1),
                *["{:g}, {:g}".format(*points.position_mm[point])] * int(moved),
                f"{points.wavelength_nm[point]:g}",
                "" if math.isnan(value) else concise(value, u),
                percent(u / abs(value)) if value else "",
                Flag(int(self.results.flags[point])).words,
            ]
            rows.append({"key": point, "cells": cells, "title": points.refusal[point]})
        return rows

    def words(self, point: int) -> tuple[str, str]:
        place = " ".join(format_point(self.results, point).split())
        parts = (
            part.replace(" ", "\xa0") for part in format_result(self.results, point).split("  ")
        )
        reason = self.results.points.refusal[point]
        return f"Point {point}: {place}", f"refused: {reason}" if reason else " · ".join(parts)

    def budget_rows(self, point: int) -> list[dict[str, Any]]:
        """By effect, the largest first."""
        if not self.measured[point]:
            return []
        budget = self.results.budget.placed(np.array([point]), 1)
        shares = {k: float(v) for k, v in shares_by_effect(budget, 0, _MOST_EFFECTS).items()}
        most = max(shares.values(), default=1.0)
        return [
            {"key": name, "cells": [name, percent(share / 100)], "bar": share / most}
            for name, share in shares.items()
        ]

    def missing_words(self, point: int) -> str:
        missing = "; ".join(EFFECTS.get(each, each) for each in self.results.missing_at(point))
        return missing and f"Not evaluated: {missing}"


def shared_plots(digests: Sequence[Digest]) -> dict[str, str]:
    """The titles of the plots that all of them have, by name."""
    return {
        name: family.title.capitalize()
        for name, family in digests[0].families.items()
        if all(name in other.families for other in digests)
    }


def results_chart(digests: Mapping[str, Digest], plot: str, point: int = -1) -> dict[str, Any]:
    """Each run's curves with 95 % bars. The first run's include the one through `point`."""
    curves: list[tuple[str, Digest, Ints]] = []
    notes = []
    for name, digest in digests.items():
        family, most = digest.families[plot], max(MOST_CURVES // len(digests), 1)
        series, common = _chosen(family, most, -1 if curves else point)
        if len(digests) == 1:
            notes.append(common)
        if len(family.groups) > len(series):
            notes.append(f"{len(series)} of {len(family.groups):,} curves")
        for label, rows in series:
            words = [name, label, common] if len(digests) > 1 else [label]
            curves.append((", ".join(filter(None, words)), digest, rows[digest.measured[rows]]))
    room, first = _MOST_MARKS // len(curves), next(iter(digests.values()))
    if any(len(rows) > room for *_, rows in curves):
        notes.append(f"at most {room} points a curve")
    values = np.concatenate([digest.results.budget.value[rows] for _, digest, rows in curves])
    logarithmic, drawn = spans_decades(values), []
    for number, (label, digest, rows) in enumerate(curves):
        look = {"name": label, "color": _COLOURS[number % len(_COLOURS)]}
        drawn += _curve(digest, plot, evenly_spaced(rows.tolist(), room), look, logarithmic)
    y_axis: dict[str, Any] = {"type": "log"} if logarithmic else {"type": "value", "scale": True}
    y_axis |= {"name": first.results.quantity.axis_label, "nameTextStyle": {"align": "left"}}
    note = "; ".join(filter(None, dict.fromkeys(notes)))
    return {
        "title": {"text": note, "right": 8, "top": 4, "textStyle": _SMALL},
        "legend": {"show": len(curves) > 1, "type": "scroll", "bottom": 0, "textStyle": _SMALL},
        "grid": {"left": 60, "right": 24, "top": 34, "bottom": 66 if len(curves) > 1 else 44},
        "xAxis": _x_axis(first.families[plot], len(digests) == 1),
        "yAxis": y_axis,
        "series": drawn,
    }


def _chosen(family: Family, most: int, point: int) -> tuple[list[Series], str]:
    groups = evenly_spaced(family.groups, most)
    if point >= 0 and not any(point in rows for rows in groups):
        groups[-1] = next((rows for rows in family.groups if point in rows), groups[-1])
    return replace(family, groups=groups).select(most)


def _x_axis(family: Family, alone: bool) -> dict[str, Any]:
    axis: dict[str, Any] = {"name": family.x_label, "nameLocation": "middle", "nameGap": 26}
    axis |= {"axisLine": {"onZero": False}, "splitLine": {"show": False}}
    if family.point_label and alone and len(family.x) <= _MOST_NAMES:
        names = [family.point_label(row) or str(row) for row in range(len(family.x))]
        return axis | {"type": "category", "data": names, "name": ""}
    return axis | {"type": "value", "scale": True, "minInterval": 1 if family.point_label else 0}


def _curve(
    digest: Digest, plot: str, rows: list[int], look: dict[str, Any], logarithmic: bool
) -> list[dict[str, Any]]:
    family, marks, bars = digest.families[plot], [], []
    for row in rows:
        x, y = float(family.x[row]), float(digest.results.budget.value[row])
        marks.append({"value": [x, y], "point": row, "words": "\n".join(digest.words(row))})
        if math.isfinite(half := float(digest.half_width[row])):
            bars.append([x, max(y - half, y / 100) if logarithmic else y - half, y + half])
    line: dict[str, Any] = {
        "type": "scatter" if family.point_label else "line",
        "symbol": "circle",
        "data": marks,
    }
    line |= {"symbolSize": 6 if len(rows) < 60 else 3, "lineStyle": {"width": 1.5}}
    bar = {"type": "custom", "silent": True, "encode": {"x": 0, "y": [1, 2]}, "data": bars}
    return [look | line, look | bar]
