"""Draws the plots that a characterization describes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from gonio.characterization.plots import Curves, DepartureMap, PlotData
from gonio.report.figures import (
    Plot,
    compose_figure,
    escape_label,
    legend_beside,
    style_axes,
    style_of,
)

_MOST_MARKERS = 80
_LONGEST_TITLE = 100


def characterization_figure(plots: Sequence[PlotData], stamp: str, subject: str) -> Figure:
    """Return one figure of all the plots, each headed by the subject and with the stamp."""
    return compose_figure([_plot_of(each) for each in plots], stamp, subject)


def _plot_of(data: PlotData) -> Plot:
    title = escape_label(data.title, _LONGEST_TITLE)
    if isinstance(data, DepartureMap):
        return Plot(title, "", 4.0, partial(_draw_map, data))
    if any(trace.u is not None for trace in data.traces):
        title += " (bars: ±u)"
    return Plot(title, "", 3.2, partial(_draw_curves, data))


def _draw_curves(curves: Curves, part: SubFigure) -> None:
    axes = part.subplots()
    for number, trace in enumerate(curves.traces):
        crowded = trace.joined and len(trace.x) > _MOST_MARKERS
        axes.errorbar(
            trace.x,
            trace.y,
            trace.u,
            label=escape_label(trace.name),
            linewidth=1,
            linestyle="-" if trace.joined else "",
            markersize=0 if crowded else 4,
            **style_of(number),
        )
    if curves.level:
        name, height = curves.level
        axes.axhline(height, color="k", linestyle="--", linewidth=0.8, label=name)
    axes.set(xlabel=curves.x_label, ylabel=curves.y_label)
    if curves.log_x:
        axes.set_xscale("log")
    if curves.log_y:
        axes.set_yscale("log")
    if curves.x_names:
        axes.set_xticks(range(len(curves.x_names)), curves.x_names)
    style_axes(axes)
    if len(curves.traces) > 1 or curves.level or curves.traces[0].name:
        legend_beside(axes)


def _draw_map(data: DepartureMap, part: SubFigure) -> None:
    """Draw cells if the places mostly fill a grid, and dots otherwise."""
    axes = part.subplots()
    xs, column = np.unique(data.x_mm.round(6), return_inverse=True)
    ys, row = np.unique(data.y_mm.round(6), return_inverse=True)
    span = data.span_percent
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -span, "vmax": span}
    mesh: Any
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 2 * len(data.percent):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[row, column] = data.percent
        mesh = axes.pcolormesh(xs, ys, cells, **colours)
    else:
        mesh = axes.scatter(data.x_mm, data.y_mm, c=data.percent, **colours)
    axes.set(xlabel="x / mm", ylabel="y / mm", aspect="equal", facecolor="#cccccc")
    part.colorbar(mesh, ax=axes, label="departure / %", extend="both")
