"""Monte Carlo propagation of distributions (JCGM 101), as a check of a first-order budget.

The equation that gave the budget is evaluated with random draws of its inputs. Numbers in brackets,
such as (8.2), are clauses of JCGM 101.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gonio.uncertainty.budget import COVERAGE, Budget
from gonio.uncertainty.derived import correlation_root
from gonio.uncertainty.dual import Equation, Number
from gonio.uncertainty.inputs import Floats, Index, Input

MIN_DRAWS, MAX_DRAWS = 1_000, 10_000_000
# The standard error of the 97.5 % quantile of a normal sample, in units of u / √draws.
_QUANTILE_ERROR = 2.7
_MAX_RESULTS_HELD = 4_000_000  # a point's results must all be in memory to be sorted
_DRAWS_PER_BATCH = 16_000  # few enough for the equation's arrays to stay in the CPU's cache


@dataclass(frozen=True)
class MonteCarlo:
    """The distribution of the results at N points, in the unit of the result.

    Attributes:
        draws: The number of draws for each point.
        mean: The mean of each point's draws.
        u: Their standard deviation.
        symmetric: The ends of the probabilistically symmetric coverage interval, shape (N, 2).
        shortest: The ends of the shortest coverage interval, shape (N, 2).
    """

    draws: int
    mean: Floats
    u: Floats
    symmetric: Floats
    shortest: Floats

    def where_defined(self, budget: Budget) -> "MonteCarlo":
        """Return a copy with NaN for each mean and u that does not exist (6.4.9.4).

        An input drawn from a t distribution has no mean unless its dof is above 1, and no variance
        unless it is above 2. The coverage intervals exist all the same.
        """
        min_dof = np.full(len(budget.value), np.inf)
        for component in budget.components:
            if component.quantity.distribution == "normal":
                dof = component.quantity.dof[component.entry]
                min_dof = np.minimum(min_dof, np.where(component.signed != 0, dof, np.inf))
        mean, u = np.where(min_dof > 1, self.mean, np.nan), np.where(min_dof > 2, self.u, np.nan)
        return replace(self, mean=mean, u=u)

    def validates(self, budget: Budget, digits: int = 1) -> Floats:
        """Return for each point whether these draws confirm the first-order interval (8.2).

        Both of its ends must agree with the symmetric interval's within half a unit in the last of
        u's `digits` significant digits, or within the sampling noise of the draws if that is
        larger.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            exponent = np.floor(np.log10(budget.u))
            rounds_up_to_ten = np.round(budget.u / 10**exponent, digits - 1) >= 10
            exponent[rounds_up_to_ten] += 1
            tolerance = np.nan_to_num(0.5 * 10 ** (exponent - digits + 1))
        tolerance = np.maximum(tolerance, 4 * _QUANTILE_ERROR * budget.u / math.sqrt(self.draws))
        ends = budget.value[:, None] + np.outer(budget.k * budget.u, [-1, 1])
        return np.asarray((np.abs(ends - self.symmetric) <= tolerance[:, None]).all(axis=1))


def standard_draws(quantity: Input, entries: Index, count: int, rng: np.random.Generator) -> Floats:
    """Draw `count` errors in units of u for each of the entries, one row each.

    A normal input with finite dof is drawn from a t distribution (6.4.9). For a distribution with
    limits, a finite dof makes the limits themselves inexact (6.4.3).
    """
    shape, dof = (len(entries), count), quantity.dof[entries, None]
    finite_dof = bool(np.isfinite(dof).any())
    if quantity.distribution == "normal":
        if finite_dof:
            return rng.standard_t(np.minimum(dof, 1e12), shape)
        return rng.standard_normal(shape)
    if quantity.distribution == "triangular":
        draws = rng.triangular(-math.sqrt(6), 0, math.sqrt(6), shape)
    elif quantity.distribution == "arcsine":
        draws = math.sqrt(2) * np.sin(rng.uniform(-math.pi / 2, math.pi / 2, shape))
    else:
        draws = rng.uniform(-math.sqrt(3), math.sqrt(3), shape)
    return draws * (1 + rng.uniform(-1, 1, shape) / np.sqrt(2 * dof)) if finite_dof else draws


class Draws:
    """The `Variables` for one batch of draws. An entry is drawn once, however often it is used."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self._count, self._rng = count, rng
        self._drawn: dict[tuple[str, int], Floats] = {}
        self._joint_errors: dict[str, Floats] = {}

    def __call__(self, quantity: Input, index: Index | None = None) -> Number:
        entries = [0] if index is None else index.ravel().tolist()
        if len(set(entries)) == 1:
            return self._entry_values(quantity, entries[0])
        return np.stack([self._entry_values(quantity, entry) for entry in entries])

    def _entry_values(self, quantity: Input, entry: int) -> Floats:
        key = quantity.name, entry
        if key not in self._drawn:
            value, u = quantity.value[entry], quantity.u[entry]
            errors = self._entry_errors(quantity, entry) if u else np.zeros(self._count)
            self._drawn[key] = value + u * errors
        return self._drawn[key]

    def _entry_errors(self, quantity: Input, entry: int) -> Floats:
        """Return the errors of one entry, in units of its u."""
        if quantity.correlation is None:
            return np.asarray(
                standard_draws(quantity, np.array([entry]), self._count, self._rng)[0]
            )
        if quantity.name not in self._joint_errors:
            self._joint_errors[quantity.name] = self._draw_jointly(quantity)
        row = 0 if quantity.fully_correlated else entry
        return np.asarray(self._joint_errors[quantity.name][row])

    def _draw_jointly(self, quantity: Input) -> Floats:
        """Draw the errors of correlated entries: a row each, or one row if fully correlated."""
        if quantity.fully_correlated:
            return standard_draws(quantity, np.zeros(1, np.intp), self._count, self._rng)
        root, dof = correlation_root(quantity), quantity.dof.min()
        draws = root @ self._rng.standard_normal((root.shape[1], self._count))
        if math.isfinite(dof):
            draws /= np.sqrt(self._rng.chisquare(dof, self._count) / dof)
        return np.asarray(draws)


def monte_carlo(
    equation: Equation, points: int, draws: int, seed: int = 0, coverage: float = COVERAGE
) -> MonteCarlo:
    """Evaluate an equation with `draws` random draws at each of its `points` points.

    To bound the memory used, a few points are evaluated at a time, and their draws in batches.
    """
    rng = np.random.default_rng(seed)
    mean, u = np.empty(points), np.empty(points)
    symmetric, shortest = np.empty((points, 2)), np.empty((points, 2))
    points_at_once = max(1, min(_MAX_RESULTS_HELD // draws, 4))
    for first in range(0, points, points_at_once):
        rows = slice(first, min(first + points_at_once, points))
        values = np.empty((rows.stop - first, draws))
        for start in range(0, draws, _DRAWS_PER_BATCH):
            count = min(_DRAWS_PER_BATCH, draws - start)
            values[:, start : start + count] = equation(Draws(count, rng), (rows, None))
        mean[rows], u[rows] = values.mean(axis=1), values.std(axis=1, ddof=1)
        values.sort(axis=1)
        symmetric[rows], shortest[rows] = _coverage_intervals(values, coverage)
    return MonteCarlo(draws, mean, u, symmetric, shortest)


def _coverage_intervals(ordered: Floats, coverage: float) -> tuple[Floats, Floats]:
    """Return the symmetric and the shortest interval of each row of sorted results (7.7)."""
    draws = ordered.shape[1]
    inside = min(round(coverage * draws), draws - 1)
    low = (draws - inside + 1) // 2 - 1
    symmetric = ordered[:, [low, low + inside]]
    shortest_low = np.argmin(ordered[:, inside:] - ordered[:, : draws - inside], axis=1)
    shortest = np.take_along_axis(ordered, shortest_low[:, None] + [0, inside], axis=1)
    return symmetric, shortest
