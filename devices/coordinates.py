"""The goniometer's six coordinates, as users write them and as they are read back."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gonio.errors import RefusedError, suggest
from gonio.geometry.angles import Geometry, normalize, parse_geometry

_AT_NORMAL_DEG = 0.05  # nearer the normal than this, a read-back azimuth is only noise


class Coordinates(NamedTuple):
    """A geometry in degrees, and the measured position on the sample in millimetres.

    A negative θ stands for the other side of the normal, at φ + 180°.

    Attributes:
        theta_i: The polar angle of incidence.
        phi_i: The azimuth of incidence.
        theta_r: The polar angle of viewing.
        phi_r: The azimuth of viewing.
        x: The position along the sample's x axis.
        y: The position along its y axis.
    """

    theta_i: float = 0.0
    phi_i: float = 0.0
    theta_r: float = 45.0
    phi_r: float = 0.0
    x: float = 0.0
    y: float = 0.0

    def __add__(self, offsets: Mapping[str, float]) -> "Coordinates":  # type: ignore[override]
        """Shift some coordinates, as Bluesky does in a relative scan of several of them."""
        return self._replace(**{name: getattr(self, name) + by for name, by in offsets.items()})


def named_coordinates(geometry: Any, position_mm: Sequence[float]) -> dict[str, float]:
    """Return the coordinates that the arguments of `Goniometer.set` give, by name."""
    if isinstance(geometry, Mapping):
        for name in geometry:
            if name not in Coordinates._fields:
                known = suggest(str(name), Coordinates._fields)
                raise RefusedError(f"goniometer: has no coordinate {name!r}; {known}")
        return dict(geometry)
    try:
        if isinstance(geometry, str):
            values = [*parse_geometry(geometry), *position_mm]
        elif len(geometry) == len(Coordinates._fields):
            values = list(geometry)
        else:
            values = [*normalize(Geometry(*geometry)), *position_mm]
        return dict(zip(Coordinates._fields, map(float, values), strict=True))
    except (TypeError, ValueError) as error:
        raise RefusedError(f"goniometer: {error}") from None


def without_noise(theta_deg: float, phi_deg: float) -> tuple[float, float]:
    """Round a read-back direction to the setpoint that it most likely came from."""
    if theta_deg < _AT_NORMAL_DEG:
        return 0.0, 0.0
    return round(theta_deg, 2), round(phi_deg, 2) % 360


def written_like(
    theta_deg: float, phi_deg: float, asked_theta_deg: float, asked_phi_deg: float
) -> tuple[float, float]:
    """Return a read-back direction with the sign of θ and the turn of φ that were asked for.

    A scan through the normal, or through φ = 360°, then plots as one line.
    """
    if math.cos(math.radians(phi_deg - asked_phi_deg)) < 0:
        theta_deg, phi_deg = -theta_deg, phi_deg + 180
    if abs(theta_deg) < _AT_NORMAL_DEG:
        return theta_deg, asked_phi_deg
    return theta_deg, asked_phi_deg + (phi_deg - asked_phi_deg + 180) % 360 - 180
