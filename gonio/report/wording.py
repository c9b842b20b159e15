"""Formats geometries, durations and results, alike for the terminal, the console and reports."""

import math
from collections.abc import Sequence

from gonio.model.flags import Flag
from gonio.model.results import STOKES_OUTPUTS, Results
from gonio.uncertainty.rounding import concise

ADDED_HEADING = "Beyond the published budgets"  # of the `ADDED_EFFECTS` in a table


def format_geometry(angles_deg: Sequence[float]) -> str:
    """Format θi, φi, θr, φr as in a scan file: `0:45` or `6:-6` in plane, else `45,0:45,90`."""
    theta_i, phi_i, theta_r, phi_r = (round(float(angle), 4) for angle in angles_deg)
    if phi_i == 0 and (phi_r == 0 or (phi_r == 180 and theta_r > 0)):
        return f"{theta_i:g}:{-theta_r if phi_r else theta_r:g}"
    return f"{theta_i:g},{phi_i:g}:{theta_r:g},{phi_r:g}"


def format_point_count(count: int) -> str:
    """Format a number of points, as in "1 point" or "1,200 points"."""
    return "1 point" if count == 1 else f"{count:,} points"


def format_duration(duration_s: float) -> str:
    """Format a duration in its two largest units, as in "3 h 20 min"."""
    minutes, seconds = divmod(round(duration_s), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours // 24} d {hours % 24} h"
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"


def percent(relative: float) -> str:
    """Format a fraction in percent, to two significant digits. Return "" if it is not finite."""
    if not math.isfinite(relative):
        return ""
    value = float(f"{100 * relative:.1e}")
    decimals = max(1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:.{min(decimals, 6)}f} %"


def format_point(results: Results, point: int) -> str:
    """Format a point's geometry, wavelength, position and polarization, padded to line up."""
    points = results.points
    text = f"{format_geometry(points.angles_deg[point]):>14} {points.wavelength_nm[point]:6g} nm"
    if points.position_mm.any():
        text += "  at ({:g}, {:g}) mm".format(*points.position_mm[point])
    state = str(points.polarization[point])
    return f"{text}  {state}" if state in ("s", "p") else text


def format_result(results: Results, point: int) -> str:
    """Format a point's value with its standard uncertainty in parentheses, and its flags."""
    value, u = float(results.budget.value[point]), float(results.budget.u[point])
    flags = Flag(int(results.flags[point])).words
    if math.isnan(value):
        return f"[{flags}] {results.points.refusal[point]}".strip()
    quantity = results.quantity
    parts = [f"{quantity.label} {concise(value, u)} {quantity.unit}".strip()]
    if quantity.has_radiance_factor:
        parts.append(f"β {concise(math.pi * value, math.pi * u)}")
    if value:
        parts.append(f"u {percent(u / abs(value))}")
    for name in STOKES_OUTPUTS:
        if budget := results.budgets.get(name):
            parts.append(f"{name} {concise(budget.value[point], budget.u[point])}")
    if flags:
        parts.append(f"[{flags}]")
    return "  ".join(parts)
