"""The type A uncertainty of the mean of repeated readings.

Readings taken in quick succession are correlated, so s/√n would be too small. Instead n is replaced
by the number of independent readings that they are worth. That follows from the instrument's
low-pass filter or, where the filter explains no correlation, from the readings' own lag-one
autocorrelation.
"""

import math
from functools import lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np

from gonio.uncertainty.inputs import Floats

# A lag-one autocorrelation is significant beyond this many of its standard deviations, 1/√n.
_SIGNIFICANT_SIGMAS = 2.5
_MIN_FOR_AUTOCORRELATION = 10
# Readings count as correlated if they are worth less than this fraction of independent ones.
_NEARLY_INDEPENDENT = 0.9
# From this spacing on, in time constants, the filter leaves no correlation.
_UNCORRELATED_SPACING = 99


class Scatter(NamedTuple):
    """The type A uncertainty of a mean.

    Attributes:
        u: The standard uncertainty of the mean, in the unit of the readings.
        dof: Its degrees of freedom.
        correlated: Whether the readings were worth noticeably fewer independent ones.
    """

    u: float
    dof: float
    correlated: bool = False


def scatter_of_mean(
    readings: Floats, spacing: float = math.inf, filter_order: int = 0, sequential: bool = False
) -> Scatter:
    """Return the uncertainty of the mean. One reading gives u = 0, which the caller must flag.

    Args:
        readings: The readings, in the order in which they were taken.
        spacing: The time between readings, in time constants of the instrument's low-pass filter.
        filter_order: The number of that filter's stages; 0 if there is no filter.
        sequential: Whether reading stopped as soon as u was small enough. That rule favours a low
            scatter, by two readings' worth of the sum of squares, which is corrected for.
    """
    count = len(readings)
    if count < 2:
        return Scatter(0.0, math.inf)
    # Subtract the first reading before the mean, so that equal readings give exactly zero.
    deviations = readings - readings[0]
    deviations -= deviations.sum() / count
    squares = float(deviations @ deviations)
    spacing = round(min(spacing, _UNCORRELATED_SPACING), 2)  # rounded so that the cache is hit
    independent, dof = _effective_count(count, spacing, filter_order)
    if (
        count >= _MIN_FOR_AUTOCORRELATION
        and squares > 0
        and independent > _NEARLY_INDEPENDENT * count
    ):
        lag_one = float(deviations[1:] @ deviations[:-1]) / squares
        if lag_one > _SIGNIFICANT_SIGMAS / math.sqrt(count):
            independent = max(count * (1 - lag_one) / (1 + lag_one), 2.0)
            dof = independent - 1
    variance = squares / (count * max(independent - 1, 1e-9))
    if sequential and dof > 3:
        variance *= dof / (dof - 2)
    return Scatter(math.sqrt(variance), dof, independent < _NEARLY_INDEPENDENT * count)


@lru_cache(maxsize=1024)
def _effective_count(count: int, spacing: float, order: int) -> tuple[float, float]:
    """Return how many independent readings `count` filtered ones are worth, and their dof."""
    if order == 0 or spacing >= _UNCORRELATED_SPACING:
        return count, count - 1
    lags = np.arange(1, count)
    x = lags * max(spacing, 0.01)
    # White noise behind n equal RC stages has a Matérn autocorrelation of order n − 1/2.
    p = order - 1
    terms = (
        factorial(p + i) / (factorial(i) * factorial(p - i)) * (2 * x) ** (p - i)
        for i in range(order)
    )
    rho = np.exp(-x) * factorial(p) / factorial(2 * p) * sum(terms)
    independent = count / (1 + 2 * np.sum((1 - lags / count) * rho))
    return float(independent), max(float(count / (1 + 2 * np.sum(rho**2))) - 1, 1.0)


def repetitions_needed(u_statistical: float, u_systematic: float, u_target: float) -> float:
    """Return the factor by which the readings must be multiplied for u to reach a target.

    It is infinite if the systematic part alone reaches the target. See Santourian et al. (2022),
    equation 15.
    """
    allowed_variance = u_target**2 - u_systematic**2
    return u_statistical**2 / allowed_variance if allowed_variance > 0 else math.inf
