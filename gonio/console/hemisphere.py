"""A checked scan's viewing directions, accepted and refused, as a polar chart."""

from typing import Any

import numpy as np

from gonio.acquisition.checking import CheckedScan
from gonio.planning.motion import Pose
from gonio.report.cell_plot import refusal_groups
from gonio.report.series import evenly_spaced
from gonio.report.wording import format_geometry

_MOST_MARKS = 1500  # of one kind
_MOST_INCIDENCES = 40
_ACCEPTED = "#0072b2"
_SYMBOLS = ("diamond", "triangle", "rect", "pin", "arrow")


class Hemisphere:
    def __init__(self, checked: CheckedScan) -> None:
        views = checked.views
        self._angles, self._placed = views.angles_deg[: views.requested], views.placed
        self._position_mm = views.position_mm
        placed = views.placed[: views.requested]
        self._accepted = [view for view, pose in enumerate(placed) if isinstance(pose, Pose)]
        self._groups = refusal_groups(placed)
        thetas = np.unique(self._angles[:, 0]).tolist()
        self.incidences: list[float] = thetas if 1 < len(thetas) <= _MOST_INCIDENCES else []
        # A colour, a number of geometries and the reason.
        self.reasons = [(s["color"], len(views), words) for words, views, s in self._groups]

    def chart(self, theta_i: float | None = None) -> dict[str, Any]:
        kinds = [(self._accepted, _ACCEPTED, "circle")]
        for (_, views, style), symbol in zip(self._groups, _SYMBOLS, strict=False):
            kinds.append((views, style["color"].replace("k", "#000"), symbol))
        size = float(np.clip(130 / np.sqrt(len(self._angles)), 4, 12))
        series = []
        for views, colour, symbol in kinds:
            if theta_i is not None:
                views = [view for view in views if self._angles[view, 0] == theta_i]
            series.append(
                {
                    "type": "scatter",
                    "coordinateSystem": "polar",
                    "symbol": symbol,
                    "symbolSize": size * (1 if symbol == "circle" else 1.4),
                    "itemStyle": {"color": colour, "opacity": 0.9},
                    "data": [self._mark(view) for view in evenly_spaced(views, _MOST_MARKS)],
                }
            )
        return polar_chart(series)

    def _mark(self, view: int) -> dict[str, Any]:
        angles = _, phi_i, theta_r, phi_r = self._angles[view].tolist()
        words, reason = format_geometry(angles), self._placed[view]
        if self._position_mm[view].any():
            words += " at ({:g}, {:g}) mm".format(*self._position_mm[view])
        place = [round(min(theta_r, 180 - theta_r), 2), round((phi_r - phi_i) % 360, 2)]
        return {"value": place, "words": f"{words}: {reason}" if isinstance(reason, str) else words}


def polar_chart(series: list[dict[str, Any]]) -> dict[str, Any]:
    degrees = {"formatter": "{value}°", "color": "#55606e"}
    return {
        "polar": {"radius": "84%"},
        "angleAxis": {
            "min": 0, "max": 360, "interval": 45, "startAngle": 0, "clockwise": False,
            "axisLabel": degrees,
        },
        "radiusAxis": {
            "min": 0, "max": 90, "interval": 30, "axisLabel": degrees | {"showMaxLabel": False},
        },
        "series": series,
    }  # fmt: skip
