"""A picture of a checked scan: which directions are accepted, and the cell."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from gonio.geometry.angles import Floats, Geometry, direction, normalize
from gonio.geometry.distances import CORNERS
from gonio.planning.motion import BoxShape, CapsuleShape, MotionPlanner, Pose

_MOST_MAPS = 4
_ACCEPTED = {"color": "#0072b2", "marker": "."}
_REFUSED = [
    {"color": color, "marker": marker}
    for color, marker in zip(
        ("#d55e00", "#cc79a7", "#e69f00", "#009e73", "k"), "X^sDv", strict=True
    )
]
_LIGHT = "#e69f00"
# By the start of a part's name, from the back of the picture to its front.
PARTS = {
    "ring": (("ring", "floor"), "#cccccc"),
    "source": (("source",), "#f0e442"),
    "detector": (("detector",), "#009e73"),
    "goniometer": ((), "#56b4e9"),
    "keep-out boxes": (("keep-out",), "#cc79a7"),
    "sample": (("sample",), "#d55e00"),
}
_CIRCLE = direction(90.0, np.arange(0.0, 360.0, 10.0))[:, :2]


def coverage_figure(
    motion: MotionPlanner, angles_deg: ArrayLike, placed: Sequence[Pose | str]
) -> Figure:
    """`placed` is what `motion.place` gave for the geometries (N, 4)."""
    angles = normalize(np.reshape(angles_deg, (-1, 4)))
    accepted = [point for point, pose in enumerate(placed) if isinstance(pose, Pose)]
    figure = Figure(figsize=(11, 9.5), layout="constrained")
    title = f"{motion.sample.name[:60]} on {motion.bench.name[:40]}"
    figure.suptitle(f"{title}: {len(accepted):,} of {len(placed):,} accepted", parse_math=False)
    grid = figure.add_gridspec(2, 1)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _coverage(above, angles, [("accepted", accepted, _ACCEPTED), *refusal_groups(placed)])
    first = next((pose for pose in placed if isinstance(pose, Pose)), None)
    where = str(Geometry(*angles[accepted[0]])) if first else "its home pose"
    _cell(below, motion, first or motion.home, where)
    return figure


def refusal_groups(placed: Sequence[Pose | str]) -> list[tuple[str, list[int], dict[str, Any]]]:
    """The commonest first. Reasons that differ only in their angles and lengths are one."""
    groups = defaultdict(list)
    for point, reason in enumerate(placed):
        if isinstance(reason, str):
            groups[re.sub(r"(?<!J)-?\d[\d.e+-]*", "", reason)].append(point)
    ranked = sorted(groups.values(), key=len, reverse=True)
    named = [(f"refused, as in: {placed[points[0]]}", points) for points in ranked]
    if len(named) > len(_REFUSED):
        rest = [point for points in ranked[len(_REFUSED) - 1 :] for point in points]
        named[len(_REFUSED) - 1 :] = [("refused for other reasons", rest)]
    return [(*group, style) for group, style in zip(named, _REFUSED, strict=False)]


def _coverage(
    figure: SubFigure, angles: Floats, groups: list[tuple[str, list[int], dict[str, Any]]]
) -> None:
    thetas = np.unique(angles[:, 0])
    shares = np.array_split(thetas, min(len(thetas), _MOST_MAPS)) if len(thetas) else []
    azimuth = np.radians(angles[:, 3] - angles[:, 1])
    polar = np.minimum(angles[:, 2], 180 - angles[:, 2])
    radial = "180° − θr" if (angles[:, 2] > 90).any() else "θr"
    figure.suptitle(f"Viewing directions: {radial} outwards, φr − φi around", fontsize="medium")
    for number, share in enumerate(shares, 1):
        axes: Any = figure.add_subplot(1, len(shares), number, projection="polar")
        shown = np.isin(angles[:, 0], share)
        size = float(np.clip(100 / np.sqrt(shown.sum()), 2, 7))
        for _, points, style in groups:
            here = np.array(points, dtype=int)[shown[points]]
            axes.plot(azimuth[here], polar[here], linestyle="", markersize=size, **style)
        span = (
            f"= {share[0]:.4g}°" if len(share) == 1 else f"from {share[0]:.3g}° to {share[-1]:.3g}°"
        )
        axes.set_title(f"θi {span}", fontsize="medium")
        axes.set(ylim=(0, 90), yticks=[30, 60], yticklabels=["30°", "60°"])
        axes.tick_params(labelsize="small")
    handles = [
        Line2D([], [], linestyle="", label=_label(words, len(points)), **style)
        for words, points, style in groups
    ]
    legend = figure.legend(handles=handles, loc="outside lower center", fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)


def _label(words: str, count: int) -> str:
    return textwrap.fill(f"{count:,} {words}", 150, max_lines=2)


def _cell(figure: SubFigure, motion: MotionPlanner, pose: Pose, where: str) -> None:
    figure.suptitle(f"The cell at {where}", fontsize="medium")
    shapes = motion.shapes(pose)
    light = light_mm(motion, pose, shapes)
    kinds = [part_kind(shape.name) for shape in shapes]
    for number, (title, up) in enumerate((("from above", 1), ("from the side", 2)), 1):
        axes = figure.add_subplot(1, 2, number)
        for shape, kind in zip(shapes, kinds, strict=True):
            if shape.name != "floor" or up == 2:
                _draw(axes, shape, kind, [0, up])
        axes.plot(light[:, 0], light[:, up], color=_LIGHT, zorder=len(PARTS) - 1.5)
        axes.set(aspect="equal", adjustable="datalim", xlabel="x / mm", ylabel=f"{'xyz'[up]} / mm")
        axes.set_title(title, fontsize="medium")
    handles = [Patch(color=color, label=k) for k, (_, color) in PARTS.items() if k in kinds]
    figure.legend(
        handles=[*handles, Line2D([], [], color=_LIGHT, label="light")],
        loc="outside lower center",
        ncols=len(handles) + 1,
        fontsize="small",
    )


def light_mm(
    motion: MotionPlanner, pose: Pose, shapes: Sequence[CapsuleShape | BoxShape]
) -> Floats:
    """The light's way: the fixed instrument, the centre, and the instrument on the ring."""
    fixed = next(s for s in shapes if isinstance(s, BoxShape) and s.name in ("source", "detector"))
    riding = motion.bench.optics.distance_mm.value * direction(90.0, pose.ring_deg)
    return np.array([[fixed.centre_mm[0] - fixed.size_mm[0] / 2, 0, 0], [0, 0, 0], riding])


def part_kind(name: str) -> str:
    kinds = (k for k, (starts, _) in PARTS.items() if name.startswith(starts))
    return next(kinds, "goniometer")


def _draw(axes: Axes, shape: CapsuleShape | BoxShape, kind: str, plane: list[int]) -> None:
    if isinstance(shape, BoxShape):
        points = (shape.centre_mm + (CORNERS * shape.size_mm / 2) @ shape.rotation.T)[:, plane]
        radius_mm = 0.0
    else:
        points, radius_mm = np.array([shape.start_mm, shape.end_mm])[:, plane], shape.radius_mm
    # A foil seen edge-on still needs an outline.
    points = (points[:, None] + max(radius_mm, 1.0) * _CIRCLE).reshape(-1, 2)
    outline = points[ConvexHull(points).vertices]
    color, layer = PARTS[kind][1], list(PARTS).index(kind)
    axes.add_patch(Polygon(outline, fc=color, ec="#444444", lw=0.5, alpha=0.75, zorder=layer))
