"""Evaluation of a run's readings into results with budgets and flags.

The budgets are first-order, as in the GUM (JCGM 100). Given a number of `draws`, each function here
also propagates the distributions through the same equation by Monte Carlo (JCGM 101).
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.context import Context
from gonio.evaluation.equation import MeasurementEquation
from gonio.evaluation.reduction import Reducer
from gonio.evaluation.signals import AveragedSignals
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.blocks import Block
from gonio.model.flags import EFFECTS, Flag
from gonio.model.results import STOKES_OUTPUTS, Results, is_statistical
from gonio.uncertainty.budget import Budget
from gonio.uncertainty.dual import ALL, dual_variables
from gonio.uncertainty.inputs import UNUSED
from gonio.uncertainty.montecarlo import MonteCarlo, monte_carlo

_MATTERS_ABOVE_U = 0.5


def evaluate_blocks(context: Context, blocks: Iterable[Block], draws: int | None = None) -> Results:
    """Evaluate a run's blocks, in the order of their reading. Only closed brackets count."""
    reducer = Reducer(context.bench, context.points, context.same_geometry)
    for block in blocks:
        reducer.add(block)
    return evaluate_reduced(context, reducer, draws)


def evaluate_reduced(context: Context, reducer: Reducer, draws: int | None = None) -> Results:
    """Evaluate what a reducer has collected, and flag the points that had no incident light."""
    results = evaluate_signals(context, reducer.signals(), draws)
    unusable = [point for point in reducer.unusable() if point < len(results.flags)]
    results.flags[unusable] = Flag.NO_INCIDENT_LIGHT
    return results


def evaluate_signals(
    context: Context, signals: AveragedSignals | None, draws: int | None = None
) -> Results:
    """Evaluate averaged signals into a result for each requested point; NaN if it has no signal.

    The requested points must come first in `context.points`.
    """
    size = int(context.points.requested.sum())
    points = context.points.take(slice(size))
    name = context.quantity.column
    flags = np.full(size, Flag.NOT_MEASURED, dtype=np.int64)
    time_s = np.full(size, np.nan)
    if signals is None or len(signals.point) < len(context.points):
        flags[points.refusal != ""] = Flag.REFUSED
    if signals is None:
        empty = Budget(np.full(size, np.nan), ())
        names = [name, *STOKES_OUTPUTS] if points.polarization[0] == "stokes" else [name]
        return Results(points, name, dict.fromkeys(names, empty), flags, {}, time_s)

    equation = MeasurementEquation(context, signals)
    budgets = {key: Budget.of(each) for key, each in equation(dual_variables, ALL).items()}
    count = int(np.searchsorted(signals.point, size))  # the others only served the budget
    measured = signals.point[:count]
    rows = np.full(size, UNUSED)  # each requested point's row in the equation
    rows[measured] = np.arange(count)
    builder, budget = equation.builder, budgets[name]
    # A lacking effect matters if it could be a noticeable part of the uncertainty.
    serious = {
        effect: size_rel * np.abs(budget.value) > _MATTERS_ABOVE_U * budget.u
        for effect, size_rel in builder.gaps.items()
    }
    for where in serious.values():
        builder.flags[where] |= Flag.INCOMPLETE_BUDGET
    flags[measured] = _flags(builder, budgets, name)[:count]
    time_s[measured] = signals.time_s[:count]
    builder.mark_not_evaluated("noise", (signals.flags & Flag.SINGLE_READING) > 0)
    budgets = {key: budget.placed(rows, size) for key, budget in budgets.items()}
    results = Results(
        points,
        name,
        budgets,
        flags,
        _by_requested_point(builder.not_evaluated, rows),
        time_s,
        bounded=_by_requested_point(builder.bounded, rows),
        incomplete=_by_requested_point(serious, rows),
    )
    if draws is None:
        return results
    return _with_monte_carlo(results, monte_carlo(equation.measurand, count, draws), rows)


def _by_requested_point(masks: dict[str, Mask], rows: Ints) -> dict[str, Mask]:
    """Return masks of the measured points as masks of the requested ones, in order of `EFFECTS`."""
    placed = {
        effect: np.append(masks[effect], False)[rows] for effect in EFFECTS if effect in masks
    }
    return {effect: where for effect, where in placed.items() if where.any()}


def _with_monte_carlo(results: Results, drawn: MonteCarlo, rows: Ints) -> Results:
    """Attach the Monte Carlo results of the measured points, and flag where first order fails."""

    def by_point(column: Floats) -> Floats:
        return np.concatenate([column, np.full((1, *column.shape[1:]), np.nan)]).take(rows, axis=0)

    columns = (drawn.mean, drawn.u, drawn.symmetric, drawn.shortest)
    drawn = MonteCarlo(drawn.draws, *map(by_point, columns))
    fails = (rows != UNUSED) & ~drawn.validates(results.budget).astype(bool)
    results.flags[fails] |= Flag.FIRST_ORDER_FAILS
    return replace(results, monte_carlo=drawn.where_defined(results.budget))


def _flags(builder: EquationBuilder, budgets: dict[str, Budget], name: str) -> NDArray[np.int64]:
    """Return the flags of the measured points: those of the readings, and those of the results."""
    budget, flags = budgets[name], builder.flags
    flags[budget.value < 0] |= Flag.NEGATIVE
    if target := builder.context.target_u_rel:
        flags[budget.u_from(is_statistical) > target * abs(budget.value)] |= Flag.ABOVE_TARGET
    if dop := budgets.get("dop"):
        flags[dop.value < 3 * dop.u] |= Flag.DOP_NEAR_ZERO
    return flags
