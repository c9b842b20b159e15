"""First-order uncertainty budgets (the GUM, JCGM 100) of many points at once.

A budget keeps, for every point, which entry of each input it used and its sensitivity to that
entry. The combined uncertainty, the effective degrees of freedom and the correlation between points
all follow from these.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gonio.uncertainty.dual import Dual, Number
from gonio.uncertainty.inputs import UNUSED, Floats, Index, Input

COVERAGE = 0.95  # the probability of every coverage interval


class Component(NamedTuple):
    """A component of uncertainty in the GUM's sense (not ophyd's): one input's share at each point.

    A point that uses several entries of an input has a component for each. No point has the same
    entry in two components.

    Attributes:
        quantity: The input.
        entry: The entry that each point uses, or `UNUSED`.
        sensitivity: The derivative of each point's result by that entry.
    """

    quantity: Input
    entry: Index
    sensitivity: Floats

    @property
    def signed(self) -> Floats:
        """The sensitivity times the entry's u at each point, in the unit of the result."""
        return np.asarray(self.sensitivity * _lookup(self.quantity.u, self.entry))


class BudgetLine(NamedTuple):
    """One line of a point's uncertainty budget: an input quantity and what it contributes.

    Attributes:
        input: The input's name. What follows in square brackets tells several of one kind apart,
            such as a block's number or a gain. Lines of different points with the same `input` are
            the same quantity.
        value: The input's best estimate, in `unit`.
        unit: The input's unit, "1" for a pure number.
        u: The input's standard uncertainty, in `unit`.
        type: How `u` was evaluated: "A" from repeated readings, "B" by other means.
        distribution: "normal", "rectangular", "triangular" or "arcsine".
        dof: The degrees of freedom of `u`; infinite if `u` is taken as exactly known.
        sensitivity: The derivative of the result by the input, in the result's unit per `unit`.
        contribution: `sensitivity` × `u` as a signed fraction of the result; NaN if the result is
            zero.
        effect: The heading under which related lines are summed, such as "noise" or "drift".
    """

    input: str
    value: float
    unit: str
    u: float
    type: str
    distribution: str
    dof: float
    sensitivity: float
    contribution: float
    effect: str


def coverage_factor(dof: Floats) -> Floats:
    """Return k for the probability `COVERAGE`, from Student's t distribution."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(np.minimum(dof, 1e12), (1 + COVERAGE) / 2))


def effective_dof(variance: Floats, squares_over_dof: Floats) -> Floats:
    """Return the effective degrees of freedom by the Welch-Satterthwaite formula (GUM G.4.1).

    `squares_over_dof` is the sum, over the independent terms of `variance`, of term² / dof.
    """
    infinite = np.where(np.isnan(variance), np.nan, np.inf)
    return np.asarray(
        np.divide(variance**2, squares_over_dof, infinite, where=squares_over_dof > 0)
    )


@dataclass(frozen=True)
class Budget:
    """The results at many points, with the components of their uncertainty.

    Attributes:
        value: The result at each point; NaN where there is none.
        components: The components of all inputs.
    """

    value: Floats
    components: tuple[Component, ...]

    @classmethod
    def of(cls, result: Number) -> "Budget":
        """Build the budget from the result of an equation evaluated with `dual_variables`."""
        dual = result if isinstance(result, Dual) else Dual(result, {})
        value = np.atleast_1d(np.asarray(dual.value, dtype=float))
        first = np.zeros(value.shape, dtype=np.intp)
        by_name: dict[str, list[Component]] = {}
        for use, derivative in dual.derivatives.items():
            index = first if use.index is None else np.broadcast_to(use.index, value.shape)
            new = Component(use.quantity, index, np.broadcast_to(derivative, value.shape))
            _merge(by_name.setdefault(use.quantity.name, []), new)
        return cls(value, tuple(chain.from_iterable(by_name.values())))

    def _zero_variance(self) -> Floats:
        """Return the start of a sum of variances: zero, but NaN at points without a result."""
        return np.where(np.isfinite(self.value), 0.0, np.nan)

    @cached_property
    def _variance_sums(self) -> tuple[Floats, Floats]:
        """The combined variance and the sum of term² / dof, as `effective_dof` takes them."""
        variance, squares_over_dof = self._zero_variance(), np.zeros_like(self.value)
        for term, dof in self._independent_variances(self.components):
            variance += term
            if dof is not None:
                squares_over_dof += term * term / dof
        return variance, squares_over_dof

    @cached_property
    def u(self) -> Floats:
        """The combined standard uncertainty of each point, in the unit of the result."""
        return np.sqrt(np.maximum(self._variance_sums[0], 0))

    @cached_property
    def dof(self) -> Floats:
        """The effective degrees of freedom of each point."""
        return effective_dof(*self._variance_sums)

    @cached_property
    def k(self) -> Floats:
        """The coverage factor of each point, for 95 %."""
        return coverage_factor(self.dof)

    def u_from(self, wanted: Callable[[Input], bool]) -> Floats:
        """Return the standard uncertainty due to the inputs for which `wanted` is true."""
        chosen = tuple(component for component in self.components if wanted(component.quantity))
        variance = sum(
            (term for term, _ in self._independent_variances(chosen)), self._zero_variance()
        )
        return np.sqrt(np.maximum(variance, 0))

    @property
    def effects(self) -> list[str]:
        """The names of the inputs' effects, each once, in order of first use."""
        return list(dict.fromkeys(component.quantity.effect for component in self.components))

    def u_of_effect(self, effect: str) -> Floats:
        """Return the standard uncertainty due to the inputs of one effect."""
        return self.u_from(lambda quantity: quantity.effect == effect)

    def lines(self, point: int) -> list[BudgetLine]:
        """Return the budget table of one point, with a line for each entry that it depends on."""
        result = float(self.value[point])
        lines = []
        for quantity, entries, sensitivities in self.components:
            entry = int(entries[point])
            if entry == UNUSED:
                continue
            u = float(quantity.u[entry])
            # Adding 0.0 turns −0.0 into 0.0, so that no table shows "-0".
            sensitivity = float(sensitivities[point]) + 0.0
            contribution = sensitivity * u / result + 0.0 if result != 0 else np.nan
            lines.append(
                BudgetLine(
                    input=quantity.label(entry),
                    value=float(quantity.value[entry]),
                    unit=quantity.unit,
                    u=u,
                    type=quantity.type,
                    distribution=quantity.distribution,
                    dof=float(quantity.dof[entry]),
                    sensitivity=sensitivity,
                    contribution=contribution,
                    effect=quantity.effect,
                )
            )
        return lines

    def placed(self, rows: Index, size: int) -> "Budget":
        """Return a budget of `size` points, whose point j is this budget's point `rows[j]`.

        Where `rows[j]` is `UNUSED`, the point has no result.
        """
        if len(self.value) == size and np.array_equal(rows, np.arange(size)):
            return self
        components = tuple(
            Component(quantity, np.append(index, UNUSED)[rows], np.append(sensitivity, 0.0)[rows])
            for quantity, index, sensitivity in self.components
        )
        return Budget(np.append(self.value, np.nan)[rows], components)

    @staticmethod
    def _independent_variances(
        components: tuple[Component, ...],
    ) -> Iterator[tuple[Floats, Floats | None]]:
        """Yield each independent term of the variance, with its dof or None if that is infinite.

        The components of an input with correlated entries make one term, covariances included.
        """
        correlated: dict[str, list[Component]] = {}
        for component in components:
            if component.quantity.correlation is None:
                yield np.square(component.signed), _finite_dof(component)
            else:
                correlated.setdefault(component.quantity.name, []).append(component)
        for group in correlated.values():
            correlation = group[0].quantity.correlation
            variance = np.sum([np.square(component.signed) for component in group], axis=0)
            for a, b in combinations(group, 2):
                r = correlation[a.entry, b.entry] if isinstance(correlation, np.ndarray) else 1.0
                variance += 2 * r * a.signed * b.signed
            yield variance, _finite_dof(group[0])


def _finite_dof(component: Component) -> Floats | None:
    """Return a component's degrees of freedom at each point, or None if all are infinite."""
    dof = _lookup(component.quantity.dof, component.entry)
    return None if np.isinf(dof).all() else dof


def _lookup(column: Floats, entry: Index) -> Floats:
    """Return `column[entry]`, or just one element to broadcast if the column is a constant."""
    return column[:1] if len(column) == 1 or column.strides == (0,) else column[entry]


def _merge(components: list[Component], new: Component) -> None:
    """Add another use of an input to that input's components, in place.

    At points where an existing component has the same entry, the sensitivities add. What remains
    becomes a new component.
    """
    quantity, entry, sensitivity = new
    for number, old in enumerate(components):
        same = old.entry == entry
        if same.all():
            components[number] = old._replace(sensitivity=old.sensitivity + sensitivity)
            return
        if same.any():
            components[number] = old._replace(
                sensitivity=old.sensitivity + _masked(sensitivity, same)
            )
            entry, sensitivity = np.where(same, UNUSED, entry), _masked(sensitivity, ~same)
    used = entry != UNUSED
    if used.any():
        if not used.all():
            sensitivity = _masked(sensitivity, used)
        components.append(Component(quantity, entry, sensitivity))


def _masked(sensitivity: Floats, keep: NDArray[np.bool_]) -> Floats:
    """Return the sensitivity, zero outside `keep`. Unlike `np.where`, this leaves NaN in place."""
    return sensitivity * keep
