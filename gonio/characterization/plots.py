"""The two kinds of picture that characterizations need: curves, and a map."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import SubFigure

from gonio.model.arrays import Floats
from gonio.report.figures import Plot, legend_beside, literal, style_of, tidy

_MOST_MARKERS = 80


class Trace(NamedTuple):
    name: str
    x: Any
    y: Any
    u: Any = None
    joined: bool = True


def curves(
    title: str,
    x_label: str,
    y_label: str,
    traces: Sequence[Trace],
    level: tuple[str, float] | None = None,
    **settings: Any,
) -> Plot:
    def draw(part: SubFigure) -> None:
        axes = part.subplots()
        for number, trace in enumerate(traces):
            axes.errorbar(
                trace.x, trace.y, trace.u, label=literal(trace.name), linewidth=1,
                linestyle="-" if trace.joined else "", **style_of(number),
                markersize=4 * (len(trace.x) <= _MOST_MARKERS or not trace.joined),
            )  # fmt: skip
        if level:
            axes.axhline(level[1], color="k", linestyle="--", linewidth=0.8, label=level[0])
        axes.set(xlabel=x_label, ylabel=y_label, **settings)
        tidy(axes)
        if len(traces) > 1 or level or traces[0].name:
            legend_beside(axes)

    bars = any(trace.u is not None for trace in traces)
    return Plot(title + " (bars: ±u)" * bars, "", 3.2, draw)


def grid_map(title: str, x_mm: Floats, y_mm: Floats, percent: Floats, span: float) -> Plot:
    """Departures at places on a grid or off one, blank where they are NaN."""

    def draw(part: SubFigure) -> None:
        axes = part.subplots()
        (xs, column), (ys, row) = (np.unique(a.round(6), return_inverse=True) for a in (x_mm, y_mm))
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -span, "vmax": span}
        mesh: Any
        if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 2 * len(percent):
            cells = np.full((len(ys), len(xs)), np.nan)
            cells[row, column] = percent
            mesh = axes.pcolormesh(xs, ys, cells, **colours)
        else:
            mesh = axes.scatter(x_mm, y_mm, c=percent, **colours)
        axes.set(xlabel="x / mm", ylabel="y / mm", aspect="equal", facecolor="#cccccc")
        part.colorbar(mesh, ax=axes, label="departure / %", extend="both")

    return Plot(title, "", 4.0, draw)
