"""Repetitions of one scan as one result, and the difference between two of them.

An error that runs share keeps one name, and so is counted once. One that belongs to a run or to a
mounting is named after it, and so averages down.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gonio.model.arrays import Floats, Ints
from gonio.model.flags import Flag
from gonio.model.quantities import Quantity
from gonio.model.results import STOKES_OUTPUTS, Results
from gonio.uncertainty.budget import Budget, Component
from gonio.uncertainty.dual import Dual, Use
from gonio.uncertainty.inputs import UNUSED, Input

REPRODUCIBILITY = "reproducibility"


class Repetition(NamedTuple):
    results: Results
    mounting: int  # equal where the sample stayed on the holder


def combine(repetitions: Sequence[Repetition]) -> Results:
    """The mean at each point, of the runs that have a value there."""
    runs = [each.results for each in repetitions]
    first, aligned = runs[0], _aligned(repetitions)
    budgets = {
        name: _mean([each[name] for each in aligned], name, first.quantity)
        for name in first.budgets
    }
    if "dop" in budgets:  # of the mean state, which is not the mean of the degrees
        states = [budgets[name] for name in STOKES_OUTPUTS[:3]]
        dop = np.sqrt(sum(state.value**2 for state in states) + 1e-300)
        budgets["dop"] = _weighted_sum(dop, states, [state.value / dop for state in states])
    flags = np.bitwise_or.reduce([run.flags for run in runs]) & ~int(Flag.NEGATIVE)
    flags[budgets[first.measurand].value < 0] |= Flag.NEGATIVE
    missing = {}
    for effect in dict.fromkeys(effect for run in runs for effect in run.not_evaluated):
        where = np.any(
            [run.not_evaluated[effect] for run in runs if effect in run.not_evaluated], 0
        )
        if effect == REPRODUCIBILITY:
            where &= np.isfinite([run.budget.value for run in runs]).sum(axis=0) < 2
        if where.any():
            missing[effect] = where
    # Nothing was measured at the mean of the runs' times, and their clocks need not share a zero.
    time_s = np.full(len(flags), np.nan)
    return Results(first.points, first.measurand, budgets, flags, missing, time_s)


def difference(later: Repetition, earlier: Repetition) -> Budget:
    """The errors that the two share cancel."""
    a, b = (each[later.results.measurand] for each in _aligned([later, earlier]))
    one = np.ones_like(a.value)
    return _weighted_sum(a.value - b.value, [a, b], [one, -one])


def _mean(budgets: list[Budget], name: str, measured_quantity: Quantity) -> Budget:
    values = np.array([budget.value for budget in budgets])
    measured = np.isfinite(values)
    count = measured.sum(axis=0)
    weights = measured / np.maximum(count, 1)
    value = np.where(count > 0, np.nansum(values * weights, axis=0), np.nan)
    mean = _weighted_sum(value, budgets, list(weights))

    # Σ(y − ȳ)² has the expectation Σu²(y) − n u²(ȳ), however the runs are correlated.
    squares = np.nansum((values - value) ** 2, axis=0)
    explained = np.nansum([budget.u**2 for budget in budgets], axis=0) - count * mean.u**2
    dof, repeated = np.maximum(count - 1, 1), count > 1
    excess = np.where(repeated, np.maximum(squares - np.maximum(explained, 0), 0), 0) / dof
    unit = "" if name in STOKES_OUTPUTS else measured_quantity.ascii_unit
    # What changes from run to run mostly scales a whole run, so it counts as common to all points.
    scatter = Input.of(
        REPRODUCIBILITY if name == measured_quantity.column else f"{REPRODUCIBILITY}_{name}",
        0, np.sqrt(excess / np.maximum(count, 1)), dof,
        unit=unit or "1",
        type="A", correlation="full", effect=REPRODUCIBILITY, scope="run",
    )  # fmt: skip
    entry = np.where(repeated, np.arange(len(value)), UNUSED)
    return Budget(value, (*mean.components, Component(scatter, entry, 1.0 * repeated)))


def _weighted_sum(value: Floats, budgets: Sequence[Budget], weights: Sequence[Floats]) -> Budget:
    derivatives = {}
    for budget, weight in zip(budgets, weights, strict=True):
        used = np.isfinite(budget.value + value)
        for quantity, entry, sensitivity in budget.components:
            use = Use(quantity, np.where(used, entry, UNUSED))
            derivatives[use] = np.where(used, sensitivity * weight, 0.0)
    return Budget.of(Dual(value, derivatives))


def _aligned(repetitions: Sequence[Repetition]) -> list[dict[str, Budget]]:
    """Each run's budgets, rewritten so that the same error is the same entry of the same input."""
    tables: dict[str, dict[int, Input]] = {}  # by name, then by run
    for number, (results, mounting) in enumerate(repetitions, start=1):
        for budget in results.budgets.values():
            for quantity, _, _ in budget.components:
                tables.setdefault(_name(quantity, number, mounting), {})[number] = quantity
    united = {}
    for name, by_run in tables.items():
        quantity, places = _united(name, list(by_run.values()))
        united[name] = quantity, dict(zip(by_run, places, strict=True))

    def rewritten(part: Component, number: int, mounting: int) -> Component:
        quantity, places = united[_name(part.quantity, number, mounting)]
        place = places[number]
        # An entry's u can differ from run to run. Its contribution is what must stay.
        u = quantity.u[place]
        scale = np.divide(part.quantity.u, u, np.ones_like(u), where=u > 0)
        entry = np.where(part.entry == UNUSED, UNUSED, place[part.entry])
        return Component(quantity, entry, part.sensitivity * scale[part.entry])

    return [
        {
            name: Budget(b.value, tuple(rewritten(p, number, mounting) for p in b.components))
            for name, b in results.budgets.items()
        }
        for number, (results, mounting) in enumerate(repetitions, start=1)
    ]


def _name(quantity: Input, number: int, mounting: int) -> str:
    owner = {"bench": "", "mounting": f" (mounting {mounting})", "run": f" (run {number})"}
    return quantity.name + owner[quantity.scope]


def _united(name: str, tables: list[Input]) -> tuple[Input, list[Ints]]:
    """One table with the entries of all, and where each table's entries are in it."""
    first = tables[0]
    if len(tables) == 1:
        return replace(first, name=name), [np.arange(len(first.u))]
    labels = [np.arange(len(each.u)) if each.labels is None else each.labels for each in tables]
    if all(np.array_equal(each, labels[0]) for each in labels):
        known, where = labels[0], np.tile(np.arange(len(first.u)), len(tables))
    else:
        known, where = np.unique(np.concatenate(labels), return_inverse=True)
    places = np.split(where, np.cumsum([len(each.u) for each in tables])[:-1])
    value, u = (
        np.bincount(where, np.concatenate([getattr(each, key) for each in tables]))
        / np.bincount(where)
        for key in ("value", "u")
    )
    dof = np.full(len(known), np.inf)
    np.minimum.at(dof, where, np.concatenate([each.dof for each in tables]))
    correlation = first.correlation
    if isinstance(correlation, np.ndarray):
        correlation = _united_correlation(tables, places, len(known))
    labelled = None if first.labels is None else known
    table = replace(first, name=name, value=value, u=u, dof=dof)
    return replace(table, labels=labelled, correlation=correlation), places


def _united_correlation(tables: list[Input], places: list[Ints], size: int) -> Floats:
    """Entries that no run has together are correlated only through those that the runs share."""
    matrix, seen = np.eye(size), np.zeros(size, dtype=bool)
    for table, place in zip(tables, places, strict=True):
        own, shared = np.asarray(table.correlation), seen[place]
        common, new, old = place[shared], place[~shared], np.flatnonzero(seen)
        through = np.linalg.pinv(matrix[np.ix_(common, common)]) @ own[np.ix_(shared, ~shared)]
        cross = matrix[np.ix_(old, common)] @ through
        matrix[np.ix_(old, new)], matrix[np.ix_(new, old)] = cross, cross.T
        matrix[np.ix_(place, place)], seen[place] = own, True
    return matrix
