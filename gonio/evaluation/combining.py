"""The mean of repeated runs of one scan, and the difference between two of them.

The runs' budgets are added input by input. An error that belongs to the bench keeps its name, so it
stays whole in a mean and cancels in a difference. One that belongs to a run or to a mounting of the
sample is renamed after that, so it is independent between them and averages down.

Where n results y scatter more than their budgets explain, the mean ȳ gets a type A component for
reproducibility:

    u² = [Σ(y − ȳ)² − (Σu²(y) − n u²(ȳ))] / (n (n − 1)), or 0 if that is negative
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gonio.model.arrays import Floats, Ints
from gonio.model.flags import Flag
from gonio.model.quantities import Quantity
from gonio.model.results import EFFECT_COLUMNS, STOKES_OUTPUTS, Results
from gonio.uncertainty.budget import Budget, Component
from gonio.uncertainty.dual import Dual, Use
from gonio.uncertainty.inputs import UNUSED, Input

REPRODUCIBILITY = "reproducibility"


class Repetition(NamedTuple):
    """One run's results.

    `mounting` is a number that is equal for runs between which the sample stayed on the holder.
    """

    results: Results
    mounting: int


def combine(repetitions: Sequence[Repetition]) -> Results:
    """Return the mean at each point, over the runs that have a value there."""
    runs = [each.results for each in repetitions]
    first, run_budgets = runs[0], _with_common_inputs(repetitions)
    budgets = {
        name: _mean([each[name] for each in run_budgets], name, first.quantity)
        for name in first.budgets
    }
    if "dop" in budgets:
        # The degree of polarization of the mean state is not the mean of the runs' degrees.
        states = [budgets[name] for name in STOKES_OUTPUTS[:3]]
        dop = np.sqrt(sum(state.value**2 for state in states) + 1e-300)
        budgets["dop"] = _weighted_sum(dop, states, [state.value / dop for state in states])
    flags = np.bitwise_or.reduce([run.flags for run in runs]) & ~int(Flag.NEGATIVE)
    flags[budgets[first.measurand].value < 0] |= Flag.NEGATIVE
    # Nothing was measured at the mean of the runs' times, and their clocks need not share a zero.
    time_s = np.full(len(flags), np.nan)
    masks = {name: _in_any(runs, name) for name in EFFECT_COLUMNS}
    return Results(first.points, first.measurand, budgets, flags, time_s=time_s, **masks)


def _in_any(runs: Sequence[Results], column: str) -> Any:
    """Return where any run lists each effect in a column such as `not_evaluated`.

    Two values at a point give its reproducibility.
    """
    listed = [getattr(run, column) for run in runs]
    found = {}
    for effect in dict.fromkeys(effect for masks in listed for effect in masks):
        where = np.any([masks[effect] for masks in listed if effect in masks], axis=0)
        if effect == REPRODUCIBILITY:
            where &= np.isfinite([run.budget.value for run in runs]).sum(axis=0) < 2
        if where.any():
            found[effect] = where
    return found


def difference(later: Repetition, earlier: Repetition) -> Budget:
    """Return later − earlier at each point, with a budget in which their shared errors cancel."""
    a, b = (each[later.results.measurand] for each in _with_common_inputs([later, earlier]))
    one = np.ones_like(a.value)
    return _weighted_sum(a.value - b.value, [a, b], [one, -one])


def _mean(budgets: list[Budget], name: str, measured_quantity: Quantity) -> Budget:
    """Return the mean of the runs' budgets for the output `name`, with its reproducibility."""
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
        0,
        np.sqrt(excess / np.maximum(count, 1)),
        dof,
        unit=unit or "1",
        type="A",
        correlation="full",
        effect=REPRODUCIBILITY,
        scope="run",
    )
    entry = np.where(repeated, np.arange(len(value)), UNUSED)
    return Budget(value, (*mean.components, Component(scatter, entry, repeated.astype(float))))


def _weighted_sum(value: Floats, budgets: Sequence[Budget], weights: Sequence[Floats]) -> Budget:
    """Return a budget for `value` whose sensitivities are the weighted sum of the budgets'."""
    derivatives = {}
    for budget, weight in zip(budgets, weights, strict=True):
        used = np.isfinite(budget.value + value)
        for quantity, entry, sensitivity in budget.components:
            use = Use(quantity, np.where(used, entry, UNUSED))
            derivatives[use] = np.where(used, sensitivity * weight, 0.0)
    return Budget.of(Dual(value, derivatives))


def _with_common_inputs(repetitions: Sequence[Repetition]) -> list[dict[str, Budget]]:
    """Return each run's budgets, rewritten so that a shared error is one entry of one input."""
    tables: dict[str, dict[int, Input]] = {}  # by name, then by run
    for number, (results, mounting) in enumerate(repetitions, start=1):
        for budget in results.budgets.values():
            for quantity, _, _ in budget.components:
                tables.setdefault(_scoped_name(quantity, number, mounting), {})[number] = quantity
    merged = {}
    for name, by_run in tables.items():
        quantity, entry_maps = _merge_inputs(name, list(by_run.values()))
        merged[name] = quantity, dict(zip(by_run, entry_maps, strict=True))

    def rewritten(part: Component, number: int, mounting: int) -> Component:
        quantity, entry_maps = merged[_scoped_name(part.quantity, number, mounting)]
        entry_map = entry_maps[number]
        # An entry's u can differ from run to run. Rescale the sensitivity, so that the
        # contribution to this run's budget stays the same.
        u = quantity.u[entry_map]
        scale = np.divide(part.quantity.u, u, np.ones_like(u), where=u > 0)
        entry = np.where(part.entry == UNUSED, UNUSED, entry_map[part.entry])
        return Component(quantity, entry, part.sensitivity * scale[part.entry])

    return [
        {
            name: Budget(b.value, tuple(rewritten(p, number, mounting) for p in b.components))
            for name, b in results.budgets.items()
        }
        for number, (results, mounting) in enumerate(repetitions, start=1)
    ]


def _scoped_name(quantity: Input, number: int, mounting: int) -> str:
    """Return an input's name, with the run or the mounting added if its error belongs to that."""
    suffix = {"bench": "", "mounting": f" (mounting {mounting})", "run": f" (run {number})"}
    return quantity.name + suffix[quantity.scope]


def _merge_inputs(name: str, tables: list[Input]) -> tuple[Input, list[Ints]]:
    """Merge the runs' versions of one input, matching their entries by label.

    Returns the merged input, and for each version the indices of its entries in it. An entry that
    several runs have gets the mean of their values and u, and the least of their dof.
    """
    first = tables[0]
    if len(tables) == 1:
        return replace(first, name=name), [np.arange(len(first.u))]
    labels = [np.arange(len(each.u)) if each.labels is None else each.labels for each in tables]
    if all(np.array_equal(each, labels[0]) for each in labels):
        merged_labels, where = labels[0], np.tile(np.arange(len(first.u)), len(tables))
    else:
        merged_labels, where = np.unique(np.concatenate(labels), return_inverse=True)
    entry_maps = np.split(where, np.cumsum([len(each.u) for each in tables])[:-1])
    value, u = (
        np.bincount(where, np.concatenate([getattr(each, key) for each in tables]))
        / np.bincount(where)
        for key in ("value", "u")
    )
    dof = np.full(len(merged_labels), np.inf)
    np.minimum.at(dof, where, np.concatenate([each.dof for each in tables]))
    correlation = first.correlation
    if isinstance(correlation, np.ndarray):
        correlation = _merge_correlations(tables, entry_maps, len(merged_labels))
    labelled = None if first.labels is None else merged_labels
    table = replace(first, name=name, value=value, u=u, dof=dof)
    return replace(table, labels=labelled, correlation=correlation), entry_maps


def _merge_correlations(tables: list[Input], entry_maps: list[Ints], size: int) -> Floats:
    """Return the correlation matrix of a merged input with `size` entries.

    Entries that no run has together are correlated only through those that the runs share.
    """
    matrix, seen = np.eye(size), np.zeros(size, dtype=bool)
    for table, entry_map in zip(tables, entry_maps, strict=True):
        own, shared = np.asarray(table.correlation), seen[entry_map]
        common, new, old = entry_map[shared], entry_map[~shared], np.flatnonzero(seen)
        regression = np.linalg.pinv(matrix[np.ix_(common, common)]) @ own[np.ix_(shared, ~shared)]
        cross = matrix[np.ix_(old, common)] @ regression
        matrix[np.ix_(old, new)], matrix[np.ix_(new, old)] = cross, cross.T
        matrix[np.ix_(entry_map, entry_map)], seen[entry_map] = own, True
    return matrix
