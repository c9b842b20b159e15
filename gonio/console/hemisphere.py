"""A checked scan's viewing directions, accepted and refused, as a polar chart for ECharts.

The radius is θr and the angle is φr − φi. A direction behind the sample is drawn at 180° − θr.
"""

from typing import Any

import numpy as np

from gonio.acquisition.checking import CheckedScan
from gonio.planning.motion import Pose
from gonio.report.cell_plot import refusal_groups
from gonio.report.series import evenly_spaced
from gonio.report.wording import format_geometry

_MAX_MARKERS = 1500  # for the accepted views, and for each reason of refusal
_MAX_INCIDENCES = 40
_ACCEPTED_COLOUR = "#0072b2"
_REFUSED_SYMBOLS = ("diamond", "triangle", "rect", "pin", "arrow")


class HemisphereChart:
    """The requested views of a scan, grouped by whether and why they are refused.

    Attributes:
        incidences_deg: The values of θi to offer as a filter. Empty if there is only one, or
            too many to list.
        refusals: For each reason of refusal its colour, its number of views, and its text.
    """

    def __init__(self, checked: CheckedScan) -> None:
        views = checked.views
        self._angles_deg = views.angles_deg[: views.requested_count]
        self._position_mm = views.position_mm
        self._pose_or_refusal = views.placed[: views.requested_count]
        self._accepted = [
            view for view, pose in enumerate(self._pose_or_refusal) if isinstance(pose, Pose)
        ]
        self._refused = refusal_groups(self._pose_or_refusal)
        incidences_deg = np.unique(self._angles_deg[:, 0]).tolist()
        self.incidences_deg: list[float] = (
            incidences_deg if 1 < len(incidences_deg) <= _MAX_INCIDENCES else []
        )
        self.refusals = [
            (style["color"], len(group), reason) for reason, group, style in self._refused
        ]

    def options(self, theta_i_deg: float | None = None) -> dict[str, Any]:
        """Return the chart of the views at one angle of incidence, or by default of all."""
        groups = [(self._accepted, _ACCEPTED_COLOUR, "circle")]
        for (_, views, style), symbol in zip(self._refused, _REFUSED_SYMBOLS, strict=False):
            # The styles are Matplotlib's, where "k" is black.
            groups.append((views, style["color"].replace("k", "#000"), symbol))
        size_px = float(np.clip(130 / np.sqrt(len(self._angles_deg)), 4, 12))
        series = []
        for views, colour, symbol in groups:
            if theta_i_deg is not None:
                views = [view for view in views if self._angles_deg[view, 0] == theta_i_deg]
            series.append(
                {
                    "type": "scatter",
                    "coordinateSystem": "polar",
                    "symbol": symbol,
                    "symbolSize": size_px if symbol == "circle" else 1.4 * size_px,
                    "itemStyle": {"color": colour, "opacity": 0.9},
                    "data": [self._marker(view) for view in evenly_spaced(views, _MAX_MARKERS)],
                }
            )
        return polar_chart(series)

    def _marker(self, view: int) -> dict[str, Any]:
        angles_deg = self._angles_deg[view].tolist()
        description = format_geometry(angles_deg)
        if self._position_mm[view].any():
            description += " at ({:g}, {:g}) mm".format(*self._position_mm[view])
        if isinstance(refusal := self._pose_or_refusal[view], str):
            description += f": {refusal}"
        _, phi_i, theta_r, phi_r = angles_deg
        radius_deg, azimuth_deg = min(theta_r, 180 - theta_r), (phi_r - phi_i) % 360
        return {"value": [round(radius_deg, 2), round(azimuth_deg, 2)], "description": description}


def polar_chart(series: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a chart with the axes of the hemisphere and these series, if any."""
    degree_labels = {"formatter": "{value}°", "color": "#55606e"}
    return {
        "polar": {"radius": "84%"},
        "angleAxis": {
            "min": 0,
            "max": 360,
            "interval": 45,
            "startAngle": 0,
            "clockwise": False,
            "axisLabel": degree_labels,
        },
        "radiusAxis": {
            "min": 0,
            "max": 90,
            "interval": 30,
            "axisLabel": degree_labels | {"showMaxLabel": False},
        },
        "series": series,
    }
