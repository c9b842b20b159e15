"""Collects the factors of a measurement equation, and how each effect is accounted for.

A factor is a function `factor(x, rows)`. In it, `x(input, entries)` gives the numbers for an input
quantity, and `rows` selects the points from any per-point array. Depending on `x`, the same
function computes values, sensitivity coefficients or Monte Carlo draws (see
`gonio.uncertainty.dual`).

`entries` has, for each selected point, the index of the input's element that applies there. An
input with a single value needs none. The types are `Variables` for `x`, `Rows` for `rows`, and
`Number` for what `x` and a factor return, which takes numpy's arithmetic like an array.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gonio.config.fields import Curve, InputEstimate
from gonio.evaluation.context import Context
from gonio.evaluation.neighbours import PointIndex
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
        bounded: For each effect, the points at which it is in the budget by a limit on its size.
        gaps: For each lacking effect that can be large, how large as a fraction of each result.
        flags: The flags that the factors raise.
    """

    def __init__(self, context: Context, signals: AveragedSignals) -> None:
        self.context, self.signals, self.bench = context, signals, context.bench
        all_measured = len(signals.point) == len(context.points)
        self.points = context.points if all_measured else context.points.take(signals.point)
        self.everywhere = np.ones(len(signals.point), dtype=bool)
        self.not_evaluated: dict[str, Mask] = {}
        self.bounded: dict[str, Mask] = {}
        self.gaps: dict[str, Floats] = {}
        self.flags = signals.flags.copy()
        self._factors: list[Equation] = []
        # A band has one detector, and comparing numbers is faster than comparing names.
        bands, first = np.unique(self.points.band, return_index=True)
        names = self.points.detector[first]
        self.detector_masks = {
            str(name): np.isin(self.points.band, bands[names == name]) for name in np.unique(names)
        }

    @cached_property
    def index(self) -> PointIndex:
        """Which of the measured points share a geometry or a wavelength."""
        return PointIndex(self.points)

    @cached_property
    def parent(self) -> Ints:
        """For each probe the row of its parent, and for any other point its own."""
        numbers, wanted = self.signals.point, self.points.parent
        found = np.minimum(np.searchsorted(numbers, wanted), len(numbers) - 1)
        return np.where(numbers[found] == wanted, found, np.arange(len(numbers)))

    @cached_property
    def by_array(self) -> Mask:
        """The points whose whole spectrum is at hand, which that of a table of readings is not."""
        return np.asarray(self.signals.reflected.light.channel[self.signals.reflected_row[0]] >= 0)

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

    def mark_gap(self, effect: str, where: Mask, size_rel: Floats | float) -> None:
        """Record a lacking effect that is as large as `size_rel` for some ordinary samples."""
        if where.any():
            self.mark_not_evaluated(effect, where)
            self.gaps[effect] = np.where(where, size_rel, self.gaps.get(effect, 0.0))

    def mark_bounded(self, effect: str, where: Mask) -> None:
        """Record that an effect is in the budget at some points, but was not measured there."""
        if where.any():
            self.bounded[effect] = self.bounded.get(effect, False) | where

    def add_bound(self, effect: str, u_rel: Floats, where: Mask, detail: str = "") -> None:
        """Add a factor of value 1 for an effect that is only known to lie within some limits.

        The limits are ±√3 `u_rel`. `detail` tells several bounds on one effect apart.
        """
        if where.any():
            self.mark_bounded(effect, where)
            name = "_".join(filter(None, ["bound", effect.replace("-", "_"), detail]))
            self.multiply_pointwise(
                name, 1.0, u_rel, effect, where, correlation="full", distribution="rectangular"
            )

    def spectral_input(
        self, name: str, stated: InputEstimate | Curve, effect: str, unit: str = "1"
    ) -> Equation:
        """Return a function that gives a quantity of the bench file at each point's wavelength.

        All points share its error.
        """
        if isinstance(stated, InputEstimate):
            single = input_from_estimate(name, stated, effect, unit)
            return lambda x, rows: x(single)
        known_nm, entry = self.index.wavelengths_nm, self.index.wavelength
        curve = Input.of(
            name,
            *stated.at(known_nm),
            unit=unit,
            labels=np.array([f"{each:g} nm" for each in known_nm]),
            correlation="full",
            effect=effect,
        )
        return lambda x, rows: x(curve, entry[rows])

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
        self._multiply_by_input(quantity, np.where(where, index, UNUSED), divide)

    def multiply_pointwise(
        self,
        name: str,
        value: Floats | float,
        u: Floats,
        effect: str,
        where: Mask,
        divide: bool = False,
        **details: Any,
    ) -> None:
        """Multiply the points in `where` by a factor with its own value and u at each, or `divide`.

        The errors are independent, unless `details`, further fields of `Input`, has a correlation.
        """
        if not where.any():
            return
        value, u = np.where(where, value, 1.0), np.where(where, u, 0.0)
        if "correlation" not in details:
            # Labelled by point, so that repeated runs share the error of a point's correction.
            details = {"labels": with_neutral(self.signals.point, UNUSED), **details}
        quantity = Input.of(
            name, with_neutral(value, 1.0), with_neutral(u, 0.0), effect=effect, **details
        )
        self._multiply_by_input(quantity, entry_per_point(where), divide)

    def multiply_by_correction(
        self, name: str, value: Floats, variance: Floats, noise: Floats, effect: str, where: Mask
    ) -> None:
        """Multiply by a correction that was estimated from the run's own readings.

        `noise` is the part of its `variance` that is new in each run. Repeated runs share the rest.
        """
        noise = np.minimum(noise, variance)
        self.multiply_pointwise(name, value, np.sqrt(variance - noise), effect, where)
        u, where = np.sqrt(noise) / value, where & (noise > 0)
        self.multiply_pointwise(f"{name}_noise", 1.0, u, effect, where, type="A", scope="run")

    def _multiply_by_input(self, quantity: Input, entry: Ints, divide: bool) -> None:
        if divide:
            self.multiply(lambda x, rows: 1 / x(quantity, entry[rows]))
        else:
            self.multiply(lambda x, rows: x(quantity, entry[rows]))
