"""Averaged signals as arrays: what the measurement equation starts from."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gonio.model.arrays import Floats, Ints


class Mean(NamedTuple):
    """One block at one wavelength."""

    block: int = -1
    value: float = 0.0
    u: float = 0.0  # with a monitor, of the ratio to it: they flicker together
    dof: float = math.inf
    monitor: float = 0.0  # 1 for light that is not monitored
    u_monitor: float = 0.0  # of a dark block
    dark: int = -1  # row among the darks
    u_dark_drift: float = 0.0
    gain_v_per_a: float = math.nan
    range: float = math.nan
    monitor_range: float = math.nan
    pose: int = -1


class Stand(NamedTuple):
    """The goniometer between two moves."""

    move: int
    place: "Place"


class Place(NamedTuple):
    asked_deg: tuple[float, ...]
    reached_deg: tuple[float, ...]
    side: float


@dataclass(frozen=True)
class Means:
    """The columns of `Mean`. The last row is neutral, for the index −1."""

    block: Ints
    value: Floats
    u: Floats
    dof: Floats
    monitor: Floats
    u_monitor: Floats
    dark: Ints
    u_dark_drift: Floats
    gain_v_per_a: Floats
    range: Floats
    monitor_range: Floats
    pose: Ints

    @classmethod
    def of(cls, rows: list[Mean], neutral: Mean) -> "Means":
        columns: list[Any] = list(np.array([*rows, neutral], dtype=float).T.copy())
        for name in ("block", "dark", "pose"):
            number = Mean._fields.index(name)
            columns[number] = columns[number].astype(np.intp)
        return cls(*columns)


@dataclass(frozen=True)
class Side:
    light: Means
    dark: Means


@dataclass(frozen=True)
class Stands:
    """Many stands share a place, whose geometry is then worked out once."""

    move: Ints
    place: Ints  # each stand's row in the columns below
    asked_deg: Floats
    reached_deg: Floats
    side: Floats

    @classmethod
    def of(cls, rows: list[Stand]) -> "Stands":
        places: dict[Place, int] = {}
        place = np.array([places.setdefault(row.place, len(places)) for row in rows])
        columns = (np.array(column) for column in zip(*places, strict=True))
        return cls(np.array([row.move for row in rows]), place, *columns)


@dataclass(frozen=True)
class Signals:
    """N measured points, each in K polarization states, each with J incident blocks."""

    point: Ints  # (N,)
    reflected: Side
    incident: Side  # the standard's, on a relative bench
    stands: Stands
    reflected_row: Ints  # (K, N)
    incident_row: Ints  # (K, J, N)
    incident_weight: Floats  # (K, J, N)
    # What interpolation misses: its size in the middle of each bracket, and each point's share.
    u_drift_rel: Floats
    drift_dof: Floats
    drift_row: Ints  # (N,), −1 where it is unknown
    drift_share: Floats
    bracket: Ints  # (N,)
    aperture_c: Floats
    monochromator_nm: Floats  # as read back; NaN where nothing was
    flags: NDArray[np.int64]
    time_s: Floats  # the mean over the reflected readings of all states
