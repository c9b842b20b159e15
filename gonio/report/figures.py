"""What all plots share: their colours, their headings, and how they are saved."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gonio.errors import RefusedError
from gonio.formats.export import write_output

WIDTH_IN = 8.0
# After Okabe and Ito, for readers with a colour deficiency. The markers serve in grey print.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#666666")
MARKERS = "os^Dv<>Ph"
WARNING_COLOUR = "#b00020"

_FILE_TYPES = ("png", "svg", "pdf")
_DPI = 150


class Plot(NamedTuple):
    """A plot that is not yet drawn: `draw` fills the part of a figure that it is given."""

    title: str
    caption: str
    height_in: float
    draw: Callable[[SubFigure], None]


def escape_label(text: str, width: int = 40) -> str:
    """Shorten a user's text to one line, and keep matplotlib from reading it as markup."""
    line = " ".join(text.split())
    if len(line) > width:
        line = f"{line[: width - 1]}…"
    if line.startswith("_"):  # a legend would hide such a label
        line = f" {line}"
    return line.replace("$", r"\$")


def capitalize_first(text: str) -> str:
    """Capitalize the first letter and, unlike `str.capitalize`, leave the rest as it is."""
    return text[:1].upper() + text[1:]


def style_of(number: int) -> dict[str, Any]:
    """Return the colour and the marker of the curve with this index."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def style_axes(axes: Axes) -> None:
    """Give axes the common look: a light grid, two spines, and no offset on the y axis."""
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)


def legend_beside(axes: Axes) -> None:
    """Put a legend to the right of the axes, if any curve has a label."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        wrapped = [textwrap.fill(label, 30) for label in labels]
        corner = (1.15 if axes.child_axes else 1.01, 1.02)  # clear of a second scale
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": corner}
        axes.legend(handles, wrapped, frameon=False, fontsize="small", **place)


def compose_figure(
    plots: Sequence[Plot], stamp: str, subject: str = "", columns: int = 1
) -> Figure:
    """Draw plots into one figure, with `subject` before each title.

    Each plot gets the stamp, since a reader may cut one out.
    """
    rows = math.ceil(len(plots) / columns)
    heights = [max(p.height_in for p in plots[row * columns :][:columns]) for row in range(rows)]
    figure = Figure(figsize=(WIDTH_IN * columns, sum(heights)), layout="constrained")
    parts = figure.subfigures(rows, columns, squeeze=False, height_ratios=heights)
    for part, plot in zip(parts.flat, plots, strict=False):
        title = (
            f"{escape_label(subject, 28)}: {plot.title}"
            if subject
            else capitalize_first(plot.title)
        )
        part.suptitle(title, x=0.01, ha="left")
        plot.draw(part)
        draw_stamp(part, stamp)
    return figure


def draw_stamp(figure: Figure | SubFigure, stamp: str) -> None:
    """Write a warning such as "SIMULATED" in the top right corner, unless it is empty."""
    if stamp:
        style: dict[str, Any] = {"color": WARNING_COLOUR, "weight": "bold", "fontsize": "small"}
        figure.text(0.995, 0.985, stamp, ha="right", va="top", **style)


def figure_bytes(figure: Figure, file_type: str) -> bytes:
    """Return a figure as the content of a "png", "svg" or "pdf" file."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, which is warning enough.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(image, format=file_type, dpi=_DPI)
    return image.getvalue()


def require_plot_path(path: Path) -> str:
    """Return the file type that a path's ending names. Refuse a path unfit for a plot."""
    file_type = path.suffix.lower().lstrip(".")
    if file_type not in _FILE_TYPES:
        raise RefusedError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    if not path.absolute().parent.is_dir():
        raise RefusedError(f"{path}: its folder does not exist")
    return file_type


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure to a file of the type that its ending names."""
    write_output([figure_bytes(figure, require_plot_path(path))], path)
