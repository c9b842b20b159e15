"""Maps of results over the hemisphere and over the sample. Nothing is interpolated."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import SubFigure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle
from scipy.spatial import KDTree

from gonio.model.arrays import Floats, Ints
from gonio.model.results import Results
from gonio.report.curves import relative_percent, selection_note, spans_decades
from gonio.report.figures import Plot
from gonio.report.series import Family

_MOST_MAPS = 4
_PIXELS = 360
_MOST_DOTS = 400
_CELLS_CAPTION = "Each cell takes the colour of its nearest point; grey cells have no result."


def hemisphere_plot(results: Results, family: Family) -> Plot:
    """Return polar maps of the values over the viewing directions."""

    def draw_one(axes: Axes, rows: Ints) -> tuple[AxesImage, str]:
        xy, value = family.x[rows], results.budget.value[rows]
        norm = LogNorm() if spans_decades(value, 30) else Normalize()
        image = _draw_cells(axes, xy, value, np.zeros(2), 90, 7, norm=norm, cmap="viridis")
        rim = Circle((0, 0), min(np.hypot(*xy.T).max() + 3, 90), transform=axes.transData)
        for each in axes.images:
            each.set_clip_path(rim)
        _draw_polar_grid(axes, *results.points.angles_deg[rows[0], :2])
        return image, results.quantity.axis_label

    transmitted = results.quantity.transmitted
    caption = (
        f"The radius is {'180° − θr' if transmitted else 'θr'}, with circles at 30°, 60° and 90°, "
        "and the angle is φr. The star marks the source's direction, the ring the "
        f"{results.quantity.beam_name} one."
    )
    return _map_grid(f"{results.quantity.label} over the hemisphere", caption, family, draw_one)


def surface_plot(results: Results, family: Family) -> Plot:
    """Return maps of the values' deviation from their mean over the sample."""

    def draw_one(axes: Axes, rows: Ints) -> tuple[AxesImage, str]:
        xy, value = family.x[rows], results.budget.value[rows]
        mean = np.full(len(rows), np.nanmean(value))
        centre = (xy.min(axis=0) + xy.max(axis=0)) / 2
        half_width = np.ptp(xy, axis=0).max() * (0.5 + 0.7 / np.sqrt(len(rows)))
        deviation = relative_percent(value - mean, mean)
        image = _draw_cells(
            axes, xy, deviation, centre, half_width, 2, norm=CenteredNorm(), cmap="RdBu_r"
        )
        axes.set(xlabel="x / mm", ylabel="y / mm")
        return image, "Deviation from the mean / %"

    caption = "The deviation of each position from the mean of all."
    return _map_grid(f"{results.quantity.label} over the sample", caption, family, draw_one)


def _map_grid(
    title: str,
    caption: str,
    family: Family,
    draw_one: Callable[[Axes, Ints], tuple[AxesImage, str]],
) -> Plot:
    """Lay out a family's maps in two columns. `draw_one` returns its image and scale label."""
    series, common = family.select(_MOST_MAPS)
    grid_rows = (len(series) + 1) // 2

    def draw(figure: SubFigure) -> None:
        if len(series) == 1:  # centred between two empty cells
            cells = [figure.add_gridspec(1, 3, width_ratios=(1, 3.6, 1))[1]]
        else:
            grid = figure.add_gridspec(grid_rows, 2)
            cells = [grid[index] for index in range(len(series))]
        for cell, (label, rows) in zip(cells, series, strict=True):
            axes = figure.add_subplot(cell)
            image, quantity = draw_one(axes, rows)
            bar = figure.colorbar(image, ax=axes, shrink=0.75, pad=0.03)
            bar.set_label(quantity, fontsize="small")
            if not isinstance(image.norm, LogNorm):
                bar.ax.ticklabel_format(axis="y", useOffset=False)
            axes.set_title(", ".join(filter(None, (label, common))), fontsize="medium")

    caption = f"{caption} {_CELLS_CAPTION}{selection_note(family, _MOST_MAPS, 'maps')}"
    return Plot(title, caption, 4.4 if len(series) == 1 else 0.3 + 3.3 * grid_rows, draw)


def _draw_cells(
    axes: Axes,
    xy: Floats,
    value: Floats,
    centre: Floats,
    half_width: float,
    neighbours: int,
    **colours: Any,
) -> AxesImage:
    """Draw a square image in which each pixel has the value of the nearest point.

    Repeated points are averaged. So that unmeasured areas stay blank, a point's cell ends at three
    quarters of the radius that holds `neighbours` points, itself included.
    """
    unique_xy, index = np.unique(xy.round(6), axis=0, return_inverse=True)
    known = np.isfinite(value)
    counts = np.bincount(index[known], minlength=len(unique_xy))
    means = np.bincount(index[known], value[known], len(unique_xy)) / np.where(
        counts, counts, np.nan
    )
    tree = KDTree(unique_xy)
    limits = 0.75 * tree.query(unique_xy, [min(neighbours, len(unique_xy))])[0][:, 0]
    steps = ((np.arange(_PIXELS) + 0.5) / _PIXELS * 2 - 1) * half_width
    distance, nearest = tree.query(np.stack(np.meshgrid(steps, steps), axis=-1) + centre)
    inside = distance <= limits[nearest]
    x, y = centre
    image_options: dict[str, Any] = {"origin": "lower", "interpolation": "nearest"}
    image_options["extent"] = (x - half_width, x + half_width, y - half_width, y + half_width)
    if not counts.all():
        empty = np.where(inside & (counts[nearest] == 0), 0.8, np.nan)
        axes.imshow(empty, cmap="gray", vmin=0, vmax=1, **image_options)
    image = axes.imshow(np.where(inside, means[nearest], np.nan), **colours, **image_options)
    if len(unique_xy) <= _MOST_DOTS:
        axes.plot(*unique_xy.T, ".", color="black", markersize=1.5, alpha=0.6)
    return image


def _draw_polar_grid(axes: Axes, theta_i: float, phi_i: float) -> None:
    """Draw the circles and spokes, and mark the source's and the specular direction."""
    for radius in (30, 60, 90):
        axes.add_patch(Circle((0, 0), radius, fill=False, color="#777777", linewidth=0.5))
    for phi in range(0, 360, 90):
        x, y = np.cos(np.radians(phi)), np.sin(np.radians(phi))
        axes.plot([0, 90 * x], [0, 90 * y], color="#777777", linewidth=0.5)
        axes.text(104 * x, 98 * y, f"{phi}°", ha="center", va="center", fontsize="small")
    x, y = theta_i * np.cos(np.radians(phi_i)), theta_i * np.sin(np.radians(phi_i))
    axes.plot(-x, -y, "o", markersize=10, markerfacecolor="none", markeredgecolor="#d55e00")
    axes.plot(x, y, "*", markersize=11, color="white", markeredgecolor="black")
    axes.set(xlim=(-116, 110), ylim=(-105, 105))
    axes.set_axis_off()
