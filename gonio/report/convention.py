"""The drawing of the geometry convention."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gonio.geometry.angles import Floats, direction, s_direction
from gonio.report.figures import COLOURS

_VIEWPOINT_DEG = (64.0, 75.0)  # θ and φ
# The label, θ and φ of each beam, by its subscript.
_BEAMS = {"i": ("Source", 42.0, 35.0), "r": ("Detector", 48.0, 140.0)}


def convention_figure() -> Figure:
    """Draw the sample with its axes and its mark, and the angles of source and detector."""
    figure = Figure(figsize=(4.2, 3.1))
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal", xlim=(-1.35, 1.25), ylim=(-0.62, 1.22))
    axes.set_axis_off()
    rim = _project(direction(90, np.linspace(0, 360, 121)))
    axes.fill(rim[0], rim[1] - 0.07, facecolor="#cfcfcf", edgecolor="#777777", linewidth=0.7)
    axes.fill(*rim, facecolor="#f3f3f3", edgecolor="#777777", linewidth=0.7)
    for axis, name in zip(np.diag([1.22, 1.3, 1.15]), ("x", "y", "z, the normal"), strict=True):
        _arrow(axes, np.zeros(3), axis, "#444444", 0.8)
        _label(axes, 1.09 * axis, name, "#444444")
    axes.plot(*_project(np.array([0.95, 0, 0])), "o", color="black", markersize=5)
    _label(axes, np.array([1.12, -0.3, 0.02]), "Mark", "black")
    _draw_beam(axes, "i", COLOURS[1])
    _draw_beam(axes, "r", COLOURS[0])
    return figure


def _draw_beam(axes: Axes, subscript: str, colour: str) -> None:
    """Draw a beam's arrow, its projection onto the sample, and the arcs of its two angles."""
    name, theta, phi = _BEAMS[subscript]
    origin, tip = np.zeros(3), 1.25 * direction(theta, phi)
    # The arcs of φ overlap, so each has its own radius and its label at its own share of the arc.
    if subscript == "i":
        _arrow(axes, tip, origin, colour, 1.8)
        radius, label_share = 0.58, 0.5
    else:
        _arrow(axes, origin, tip, colour, 1.8)
        radius, label_share = 0.3, 0.82
    _label(axes, 1.13 * tip, name, colour)
    projection = np.array([origin, tip * (1, 1, 0), tip])
    axes.plot(*_project(projection), linestyle=":", color=colour, linewidth=0.9)
    theta_arc = 0.6 * direction(np.linspace(0, theta, 30), phi)
    phi_arc = radius * direction(90, np.linspace(0, phi, 30))
    for arc in (theta_arc, phi_arc):
        axes.plot(*_project(arc), color=colour, linewidth=1)
    _label(axes, 0.76 * direction(theta / 2, phi), f"θ{subscript}", colour)
    _label(axes, (radius + 0.2) * direction(90, phi * label_share), f"φ{subscript}", colour)


def _project(points: Floats) -> Floats:
    """Project points (..., 3) onto the picture, and return their x and y as two rows."""
    theta, phi = _VIEWPOINT_DEG
    return np.array([points @ s_direction(phi), points @ direction(theta - 90, phi)])


def _arrow(axes: Axes, start: Floats, end: Floats, colour: str, width: float) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", tuple(_project(end)), tuple(_project(start)), arrowprops=style)


def _label(axes: Axes, place: Floats, text: str, colour: str) -> None:
    centred: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 10.5}
    axes.annotate(text, tuple(_project(place)), color=colour, annotation_clip=False, **centred)
