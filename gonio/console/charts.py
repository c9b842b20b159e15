"""The chart of results, as options for ECharts.

A long run is thinned to evenly spaced curves and points, so that what goes to the browser stays
small. A note on the chart says what is left out.

A plot, such as "against wavelength", shows one `Family` of each run. Each of a family's `groups`
holds the indices of the points of one curve, and `Series` is such a group with its label. In the
options, "series" is ECharts' word: each curve takes two, its markers and its error bars.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gonio.console.displayed_results import DisplayedResults
from gonio.model.arrays import Ints
from gonio.report.curves import spans_decades
from gonio.report.series import Family, Series, evenly_spaced

_MAX_CURVES = 6
_MAX_MARKERS = 1200  # in one chart
_MAX_NAMED_POINTS = 12  # along the x axis; more are numbered instead
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_SMALL_TEXT = {"fontSize": 12, "fontWeight": "normal", "color": "#55606e"}


class _ChartCurve(NamedTuple):
    """A curve to draw: its label in the legend, its run, and the indices of its points."""

    label: str
    run: DisplayedResults
    points: Ints


def shared_plots(runs: Sequence[DisplayedResults]) -> dict[str, str]:
    """Return the titles of the plots that all of the runs have, by the plots' names."""
    return {
        name: family.title.capitalize()
        for name, family in runs[0].families.items()
        if all(name in other.families for other in runs)
    }


def results_chart(
    runs: Mapping[str, DisplayedResults], plot: str, point: int | None = None
) -> dict[str, Any]:
    """Return a chart of each run's curves, with 95 % intervals as error bars.

    Args:
        runs: The results to overlay, by their labels.
        plot: One of the names that `shared_plots` gives for them.
        point: The index of a point of the first run whose curve must be among those drawn.
    """
    curves, notes = _choose_curves(runs, plot, point)
    max_points = _MAX_MARKERS // len(curves)
    if any(len(curve.points) > max_points for curve in curves):
        notes.append(f"at most {max_points} points a curve")
    values = np.concatenate([curve.run.results.budget.value[curve.points] for curve in curves])
    logarithmic = spans_decades(values)
    series = []
    for number, curve in enumerate(curves):
        style = {"name": curve.label, "color": _COLOURS[number % len(_COLOURS)]}
        points = evenly_spaced(curve.points.tolist(), max_points)
        series.append(style | _marker_series(curve.run, plot, points))
        series.append(style | _error_bar_series(curve.run, plot, points, logarithmic))
    first_run, has_legend = next(iter(runs.values())), len(curves) > 1
    note = "; ".join(filter(None, dict.fromkeys(notes)))
    return {
        "title": {"text": note, "right": 8, "top": 4, "textStyle": _SMALL_TEXT},
        "legend": {"show": has_legend, "type": "scroll", "bottom": 0, "textStyle": _SMALL_TEXT},
        "grid": {"left": 60, "right": 24, "top": 34, "bottom": 66 if has_legend else 44},
        "xAxis": _x_axis(first_run.families[plot], single_run=len(runs) == 1),
        "yAxis": _y_axis(first_run.results.quantity.axis_label, logarithmic),
        "series": series,
    }


def _choose_curves(
    runs: Mapping[str, DisplayedResults], plot: str, point: int | None
) -> tuple[list[_ChartCurve], list[str]]:
    """Return the curves to draw, with an equal allowance for each run, and the notes on them."""
    curves: list[_ChartCurve] = []
    notes = []
    max_curves = max(_MAX_CURVES // len(runs), 1)
    for number, (name, run) in enumerate(runs.items()):
        family = run.families[plot]
        required_point = point if number == 0 else None  # it is an index into the first run
        chosen, common_label = _thin_family(family, max_curves, required_point)
        if len(runs) == 1:
            notes.append(common_label)
        if len(family.groups) > len(chosen):
            notes.append(f"{len(chosen)} of {len(family.groups):,} curves")
        for own_label, points in chosen:
            parts = [name, own_label, common_label] if len(runs) > 1 else [own_label]
            label = ", ".join(filter(None, parts))
            curves.append(_ChartCurve(label, run, points[run.measured[points]]))
    return curves, notes


def _thin_family(family: Family, max_curves: int, point: int | None) -> tuple[list[Series], str]:
    """Return evenly spaced curves that include the point's, and a label for what they share."""
    groups = evenly_spaced(family.groups, max_curves)
    if point is not None and not any(point in group for group in groups):
        groups[-1] = next((group for group in family.groups if point in group), groups[-1])
    return replace(family, groups=groups).select(max_curves)


def _x_counts_points(family: Family) -> bool:
    """Whether x only numbers the points, and is no variable such as an angle or a wavelength."""
    return family.point_label is not None


def _x_axis(family: Family, single_run: bool) -> dict[str, Any]:
    """Return the x axis. Where x only numbers a few points of one run, it shows their names."""
    axis: dict[str, Any] = {"name": family.x_label, "nameLocation": "middle", "nameGap": 26}
    axis |= {"axisLine": {"onZero": False}, "splitLine": {"show": False}}
    name_of = family.point_label
    if name_of is not None and single_run and len(family.x) <= _MAX_NAMED_POINTS:
        names = [name_of(point) or str(point) for point in range(len(family.x))]
        return axis | {"type": "category", "data": names, "name": ""}
    min_tick_interval = 1 if _x_counts_points(family) else 0
    return axis | {"type": "value", "scale": True, "minInterval": min_tick_interval}


def _y_axis(label: str, logarithmic: bool) -> dict[str, Any]:
    scale: dict[str, Any] = {"type": "log"} if logarithmic else {"type": "value", "scale": True}
    return scale | {"name": label, "nameTextStyle": {"align": "left"}}


def _marker_series(run: DisplayedResults, plot: str, points: list[int]) -> dict[str, Any]:
    """Return the markers of one curve. `views/chart.js` reads their "point" and "description"."""
    family, values = run.families[plot], run.results.budget.value
    markers = [
        {
            "value": [float(family.x[point]), float(values[point])],
            "point": point,
            "description": "\n".join(run.describe(point)),
        }
        for point in points
    ]
    return {
        "type": "scatter" if _x_counts_points(family) else "line",
        "symbol": "circle",
        "data": markers,
        "symbolSize": 6 if len(points) < 60 else 3,
        "lineStyle": {"width": 1.5},
    }


def _error_bar_series(
    run: DisplayedResults, plot: str, points: list[int], logarithmic: bool
) -> dict[str, Any]:
    """Return the error bars of one curve as [x, low, high], which `views/chart.js` draws."""
    bars = []
    for point in points:
        x, y = float(run.families[plot].x[point]), float(run.results.budget.value[point])
        half_width = float(run.expanded_u[point])
        if math.isfinite(half_width):
            # A logarithmic axis cannot show zero, so a bar ends at most two decades down.
            low = max(y - half_width, y / 100) if logarithmic else y - half_width
            bars.append([x, low, y + half_width])
    return {"type": "custom", "silent": True, "encode": {"x": 0, "y": [1, 2]}, "data": bars}
