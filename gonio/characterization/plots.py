"""The plots of a characterization, as plain data. `gonio.report` draws them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from gonio.model.arrays import Floats


class Trace(NamedTuple):
    """One named series of points, with their standard uncertainties if these are known."""

    name: str
    x: Any
    y: Any
    u: Any = None
    joined: bool = True


class Curves(NamedTuple):
    """Traces on one pair of axes."""

    title: str
    x_label: str
    y_label: str
    traces: Sequence[Trace]
    level: tuple[str, float] | None = None  # the name and height of a horizontal line
    log_x: bool = False
    log_y: bool = False
    x_names: Sequence[str] = ()  # written at x = 0, 1, ... in place of the numbers


class DepartureMap(NamedTuple):
    """Departures in percent at places on a grid or off one. NaN leaves a place blank."""

    title: str
    x_mm: Floats
    y_mm: Floats
    percent: Floats
    span_percent: float  # the colour scale reaches this far to either side of 0


PlotData: TypeAlias = Curves | DepartureMap
