"""The hidden errors of a meter's range, for the simulators of meters."""

from gonio.simulators.hardware import Light

_OVERLOADED_REL = 2.0  # of full scale; beyond it, a negative curvature could hide an overload


def indicated_rel(light: Light, meter: str, true: float, full_scale: float) -> float:
    """Return the indicated over the true value: the range's factor, and the bend within it."""
    factor = light.range_factor(meter, full_scale)
    if not hasattr(light, "nonlinearity_rel"):  # a light written for release 0.1.0
        return factor
    share = min(abs(true) / full_scale, _OVERLOADED_REL)
    return factor * (1 + light.nonlinearity_rel(meter) * share)
