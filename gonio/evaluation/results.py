"""Evaluation of a run's readings into results with budgets and flags."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gonio.evaluation.context import Context
from gonio.evaluation.equation import MeasurementEquation
from gonio.evaluation.reduction import Reducer
from gonio.evaluation.signals import Signals
from gonio.evaluation.terms import Terms
from gonio.model.arrays import Floats
from gonio.model.blocks import Block
from gonio.model.flags import EFFECTS, Flag
from gonio.model.results import STOKES_OUTPUTS, Results, is_statistical
from gonio.uncertainty.budget import Budget
from gonio.uncertainty.dual import ALL, dual_variables
from gonio.uncertainty.inputs import UNUSED
from gonio.uncertainty.montecarlo import MonteCarlo, monte_carlo


def evaluate_blocks(context: Context, blocks: Iterable[Block], draws: int | None = None) -> Results:
    reducer = Reducer(context.bench, context.points, context.same_geometry)
    for block in blocks:
        reducer.add(block)
    return evaluate_reduced(context, reducer, draws)


def evaluate_reduced(context: Context, reducer: Reducer, draws: int | None = None) -> Results:
    results = evaluate_signals(context, reducer.signals(), draws)
    unusable = [point for point in reducer.unusable() if point < len(results.flags)]
    results.flags[unusable] = Flag.NO_INCIDENT_LIGHT
    return results


def evaluate_signals(
    context: Context, signals: Signals | None, draws: int | None = None
) -> Results:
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
    count = int(np.searchsorted(signals.point, size))  # the others only served for slopes
    measured, rows = signals.point[:count], np.full(size, UNUSED)
    rows[measured] = np.arange(count)
    flags[measured] = _flags(equation.terms, budgets, name)[:count]
    time_s[measured] = signals.time_s[:count]
    equation.terms.leave_out("noise", (signals.flags & Flag.SINGLE_READING) > 0)
    missing = {
        effect: np.append(equation.terms.not_evaluated[effect], False)[rows]
        for effect in EFFECTS
        if effect in equation.terms.not_evaluated
    }
    placed = {key: budget.placed(rows, size) for key, budget in budgets.items()}
    missing = {effect: where for effect, where in missing.items() if where.any()}
    results = Results(points, name, placed, flags, missing, time_s)
    if draws is None:
        return results

    def spread(column: Floats) -> Floats:
        return np.concatenate([column, np.full((1, *column.shape[1:]), np.nan)]).take(rows, axis=0)

    drawn = monte_carlo(equation.measurand, count, draws)
    drawn = MonteCarlo(draws, *map(spread, (drawn.mean, drawn.u, drawn.symmetric, drawn.shortest)))
    flags[(rows != UNUSED) & ~drawn.validates(results.budget).astype(bool)] |= (
        Flag.FIRST_ORDER_FAILS
    )
    return replace(results, monte_carlo=drawn.where_defined(results.budget))


def _flags(terms: Terms, budgets: dict[str, Budget], name: str) -> NDArray[np.int64]:
    budget, flags = budgets[name], terms.signals.flags.copy()
    flags[budget.value < 0] |= Flag.NEGATIVE
    if target := terms.context.target_u_rel:
        flags[budget.u_from(is_statistical) > target * abs(budget.value)] |= Flag.ABOVE_TARGET
    if dop := budgets.get("dop"):
        flags[dop.value < 3 * dop.u] |= Flag.DOP_NEAR_ZERO
    for detector, where in terms.detectors.items():
        curve = terms.bench.detectors[detector].signature_sr
        if curve and terms.context.quantity.per_solid_angle:
            floor = np.interp(terms.points.wavelength_nm, curve.wavelength_nm, curve.value, 0, 0)
            flags[where & (budget.value < floor)] |= Flag.BELOW_SIGNATURE
    return flags
