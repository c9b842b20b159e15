"""Collects the factors of a measurement equation, and the effects that could not be evaluated.

A factor is a function `factor(x, rows)`. In it, `x(input, entries)` gives the numbers for an input
quantity, and `rows` selects the points from any per-point array. Depending on `x`, the same
function computes values, sensitivity coefficients or Monte Carlo draws (see
`gonio.uncertainty.dual`).

`entries` has, for each selected point, the index of the input's element that applies there. An
input with a single value needs none. The types are `Variables` for `x`, `Rows` for `rows`, and
`Number` for what `x` and a factor return, which takes numpy's arithmetic like an array.
"""

from typing import Any

import numpy as np

from gonio.config.fields import InputEstimate
from gonio.evaluation.context import Context
from gonio.evaluation.signals import AveragedSignals
from gonio.model.arrays import Floats, Ints, Mask
from gonio.uncertainty.dual import Equation, Number, Rows, Variables, product
from gonio.uncertainty.inputs import UNUSED, Input


def input_from_estimate(
    name: str, estimate: InputEstimate, effect: str, unit: str = "1", **details: Any
) -> Input:
    """Make an input quantity from a value and uncertainty in the bench file.

    `effect` is its heading in the budget, and `details` are further fields of `Input`.
    """
    return Input.of(
        name,
        estimate.value,
        estimate.standard_u,
        estimate.dof or np.inf,
        unit=unit,
        distribution=estimate.shape,
        effect=effect,
        **details,
    )


def with_neutral(values: Any, neutral: Any) -> Any:
    """Append the entry that the index `UNUSED` selects: one that leaves a result unchanged."""
    return np.append(values, neutral)


def entry_per_point(where: Mask) -> Ints:
    """Return each point's entry in a per-point input: its own row in `where`, else `UNUSED`."""
    return np.where(where, np.arange(len(where)), UNUSED)


class EquationBuilder:
    """Collects the factors that multiply the signal ratio.

    Every mask and per-point array has one element for each measured point.

    Attributes:
        context: What the evaluation knows besides the readings.
        signals: The averaged readings.
        bench: The context's bench.
        points: The measured points only.
        everywhere: A mask that selects all of them.
        detector_masks: For each detector that was used, the points that it measured.
        not_evaluated: For each effect, the points whose budget lacks it.
    """

    def __init__(self, context: Context, signals: AveragedSignals) -> None:
        self.context, self.signals, self.bench = context, signals, context.bench
        all_measured = len(signals.point) == len(context.points)
        points = context.points.with_joined_views()
        self.points = points if all_measured else points.take(signals.point)
        self.everywhere = np.ones(len(signals.point), dtype=bool)
        self.not_evaluated: dict[str, Mask] = {}
        self._factors: list[Equation] = []
        # A band has one detector, and comparing numbers is faster than comparing names.
        bands, first = np.unique(self.points.band, return_index=True)
        names = self.points.detector[first]
        self.detector_masks = {
            str(name): np.isin(self.points.band, bands[names == name]) for name in np.unique(names)
        }

    def product(self, x: Variables, rows: Rows) -> Number:
        """Evaluate the product of the factors added so far."""
        return product([factor(x, rows) for factor in self._factors])

    def multiply(self, factor: Equation) -> None:
        """Add a factor."""
        self._factors.append(factor)

    def mark_not_evaluated(self, effect: str, where: Mask | None = None) -> None:
        """Record that the budget lacks an effect at some points, by default at all."""
        where = self.everywhere if where is None else where
        if where.any():
            self.not_evaluated[effect] = self.not_evaluated.get(effect, False) | where

    def multiply_by_estimate(
        self,
        name: str,
        estimate: InputEstimate,
        effect: str,
        where: Mask,
        groups: Ints | None = None,
        divide: bool = False,
    ) -> None:
        """Multiply the points in `where` by a factor with one stated value, or `divide` by it.

        Without `groups`, all points and all runs on the bench share its error. Otherwise `groups`
        has a number for each point, and only points of this run with equal numbers share one.
        """
        labels, index = None, np.zeros(len(where), dtype=np.intp)
        if groups is not None:
            labels, index = np.unique(groups, return_inverse=True)
        size = 1 if labels is None else len(labels)
        quantity = Input.of(
            name,
            with_neutral([estimate.value] * size, 1.0),
            with_neutral([estimate.standard_u] * size, 0.0),
            estimate.dof or np.inf,
            distribution=estimate.shape,
            labels=None if labels is None else with_neutral(labels, UNUSED),
            effect=effect,
            scope="bench" if groups is None else "run",
        )
        index = np.where(where, index, UNUSED)
        if divide:
            self.multiply(lambda x, rows: 1 / x(quantity, index[rows]))
        else:
            self.multiply(lambda x, rows: x(quantity, index[rows]))

    def multiply_pointwise(
        self, name: str, value: Floats, u: Floats, effect: str, where: Mask, **details: Any
    ) -> None:
        """Multiply the points in `where` by a factor that has its own value and u at each.

        The errors are independent, unless `details`, further fields of `Input`, has a correlation.
        """
        value, u = np.where(where, value, 1.0), np.where(where, u, 0.0)
        if "correlation" not in details:
            # Labelled by point, so that repeated runs share the error of a point's correction.
            details = {"labels": with_neutral(self.signals.point, UNUSED), **details}
        quantity = Input.of(
            name, with_neutral(value, 1.0), with_neutral(u, 0.0), effect=effect, **details
        )
        index = entry_per_point(where)
        self.multiply(lambda x, rows: x(quantity, index[rows]))
