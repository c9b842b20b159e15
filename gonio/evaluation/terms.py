"""The measurement equation while it is put together: its factors, and what it had to leave out."""

from typing import Any

import numpy as np

from gonio.config.fields import InputEstimate
from gonio.evaluation.context import Context
from gonio.evaluation.signals import Signals
from gonio.model.arrays import Floats, Ints, Mask
from gonio.uncertainty.dual import Equation, Number, Rows, Variables, product
from gonio.uncertainty.inputs import UNUSED, Input


def input_from_estimate(
    name: str, stated: InputEstimate, effect: str, unit: str = "1", **details: Any
) -> Input:
    return Input.of(
        name, stated.value, stated.standard_u, stated.dof or np.inf,
        unit=unit, distribution=stated.shape, effect=effect, **details,
    )  # fmt: skip


def with_neutral(values: Any, neutral: Any) -> Any:
    return np.append(values, neutral)


def own_entries(where: Mask) -> Ints:
    """The index into a table with one entry for each point."""
    return np.where(where, np.arange(len(where)), UNUSED)


class Terms:
    def __init__(self, context: Context, signals: Signals) -> None:
        self.context, self.signals, self.bench = context, signals, context.bench
        everything = len(signals.point) == len(context.points)
        self.points = context.points if everything else context.points.take(signals.point)
        self.everywhere = np.ones(len(signals.point), dtype=bool)
        self.not_evaluated: dict[str, Mask] = {}
        self._factors: list[Equation] = []
        bands, first = np.unique(self.points.band, return_index=True)
        names = self.points.detector[first]
        self.detectors = {
            str(name): np.isin(self.points.band, bands[names == name]) for name in np.unique(names)
        }

    def product(self, x: Variables, rows: Rows) -> Number:
        return product([factor(x, rows) for factor in self._factors])

    def multiply(self, factor: Equation) -> None:
        self._factors.append(factor)

    def leave_out(self, effect: str, where: Mask | None = None) -> None:
        where = self.everywhere if where is None else where
        if where.any():
            self.not_evaluated[effect] = self.not_evaluated.get(effect, False) | where

    def stated_factor(
        self, name: str, stated: InputEstimate, effect: str, where: Mask, entry: Ints | None = None,
        power: int = 1,
    ) -> None:  # fmt: skip
        """A factor on some points. Points with equal `entry` share its error; without, all do."""
        labels, index = None, np.zeros(len(where), dtype=np.intp)
        if entry is not None:
            labels, index = np.unique(entry, return_inverse=True)
        size = 1 if labels is None else len(labels)
        quantity = Input.of(
            name,
            with_neutral([stated.value] * size, 1.0),
            with_neutral([stated.standard_u] * size, 0.0),
            stated.dof or np.inf,
            distribution=stated.shape,
            labels=None if labels is None else with_neutral(labels, UNUSED),
            effect=effect,
            scope="bench" if entry is None else "run",
        )
        index = np.where(where, index, UNUSED)
        if power == 1:
            self.multiply(lambda x, rows: x(quantity, index[rows]))
        else:
            self.multiply(lambda x, rows: 1 / x(quantity, index[rows]))

    def pointwise_factor(
        self, name: str, value: Floats, u: Floats, effect: str, where: Mask, **details: Any
    ) -> None:
        """A factor with its own value at each point."""
        value, u = np.where(where, value, 1.0), np.where(where, u, 0.0)
        if "correlation" not in details:
            # A correction's error comes again when the point is measured again.
            details = {"labels": with_neutral(self.signals.point, UNUSED), **details}
        quantity = Input.of(
            name, with_neutral(value, 1.0), with_neutral(u, 0.0), effect=effect, **details
        )
        index = own_entries(where)
        self.multiply(lambda x, rows: x(quantity, index[rows]))
