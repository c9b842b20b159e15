"""First-order budgets (JCGM 100) of many points at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gonio.uncertainty.dual import Dual, Number
from gonio.uncertainty.inputs import UNUSED, Floats, Index, Input

COVERAGE = 0.95


class Component(NamedTuple):
    """One entry of an input at each point. No point has the same entry in two components."""

    quantity: Input
    entry: Index
    sensitivity: Floats

    @property
    def signed(self) -> Floats:
        return np.asarray(self.sensitivity * _at(self.quantity.u, self.entry))


class BudgetLine(NamedTuple):
    input: str
    value: float
    unit: str
    u: float
    type: str
    distribution: str
    dof: float
    sensitivity: float
    contribution: float  # sensitivity × u / y, signed
    effect: str


def coverage_factor(dof: Floats) -> Floats:
    from scipy.special import stdtrit

    return np.asarray(stdtrit(np.minimum(dof, 1e12), (1 + COVERAGE) / 2))


def effective_dof(variance: Floats, squares_over_dof: Floats) -> Floats:
    """Welch-Satterthwaite, from the sum of each independent variance squared over its dof."""
    infinite = np.where(np.isnan(variance), np.nan, np.inf)
    return np.asarray(
        np.divide(variance**2, squares_over_dof, infinite, where=squares_over_dof > 0)
    )


@dataclass(frozen=True)
class Budget:
    """Points without a result hold NaN."""

    value: Floats
    components: tuple[Component, ...]

    @classmethod
    def of(cls, result: Number) -> "Budget":
        dual = result if isinstance(result, Dual) else Dual(result, {})
        value = np.atleast_1d(np.asarray(dual.value, dtype=float))
        first = np.zeros(value.shape, dtype=np.intp)
        by_name: dict[str, list[Component]] = {}
        for use, derivative in dual.derivatives.items():
            index = first if use.index is None else np.broadcast_to(use.index, value.shape)
            new = Component(use.quantity, index, np.broadcast_to(derivative, value.shape))
            _merge(by_name.setdefault(use.quantity.name, []), new)
        return cls(value, tuple(part for parts in by_name.values() for part in parts))

    @cached_property
    def _totals(self) -> tuple[Floats, Floats]:
        variance, squares = self.value * 0, np.zeros_like(self.value)
        for part, dof in self._independent_variances(self.components):
            variance += part
            if dof is not None:
                squares += part * part / dof
        return variance, squares

    @cached_property
    def u(self) -> Floats:
        return np.sqrt(np.maximum(self._totals[0], 0))

    @cached_property
    def dof(self) -> Floats:
        return effective_dof(*self._totals)

    @cached_property
    def k(self) -> Floats:
        """The coverage factor for 95 %."""
        return coverage_factor(self.dof)

    def u_from(self, wanted: Callable[[Input], bool]) -> Floats:
        """The part of u that comes from some of the inputs."""
        chosen = tuple(part for part in self.components if wanted(part.quantity))
        variance = sum((part for part, _ in self._independent_variances(chosen)), self.value * 0)
        return np.sqrt(np.maximum(variance, 0))

    @property
    def effects(self) -> list[str]:
        return list(dict.fromkeys(part.quantity.effect for part in self.components))

    def u_of_effect(self, effect: str) -> Floats:
        return self.u_from(lambda quantity: quantity.effect == effect)

    def lines(self, point: int) -> list[BudgetLine]:
        y, lines = float(self.value[point]), []
        for quantity, index, sensitivities in self.components:
            if (entry := int(index[point])) != UNUSED:
                u, sensitivity = float(quantity.u[entry]), float(sensitivities[point]) + 0.0
                line = BudgetLine(
                    quantity.label(entry), float(quantity.value[entry]), quantity.unit, u,
                    quantity.type, quantity.distribution, float(quantity.dof[entry]), sensitivity,
                    sensitivity * u / y + 0.0 if y else np.nan, quantity.effect,
                )  # fmt: skip
                lines.append(line)
        return lines

    def placed(self, rows: Index, size: int) -> "Budget":
        """The budget of `size` points whose point j is this one's `rows[j]`, or empty at UNUSED."""
        if len(self.value) == size and np.array_equal(rows, np.arange(size)):
            return self
        parts = tuple(
            Component(quantity, np.append(index, UNUSED)[rows], np.append(sensitivity, 0.0)[rows])
            for quantity, index, sensitivity in self.components
        )
        return Budget(np.append(self.value, np.nan)[rows], parts)

    @staticmethod
    def _independent_variances(
        components: tuple[Component, ...],
    ) -> Iterator[tuple[Floats, Floats | None]]:
        together: dict[str, list[Component]] = {}
        for part in components:
            if part.quantity.correlation is None:
                yield np.square(part.signed), _finite_dof(part)
            else:
                together.setdefault(part.quantity.name, []).append(part)
        for parts in together.values():
            correlation = parts[0].quantity.correlation
            variance = np.sum([np.square(part.signed) for part in parts], axis=0)
            for a, b in combinations(parts, 2):
                r = correlation[a.entry, b.entry] if isinstance(correlation, np.ndarray) else 1.0
                variance += 2 * r * a.signed * b.signed
            yield variance, _finite_dof(parts[0])


def _finite_dof(part: Component) -> Floats | None:
    dof = _at(part.quantity.dof, part.entry)
    return None if np.isinf(dof).all() else dof


def _at(column: Floats, entry: Index) -> Floats:
    """A column that is one value throughout need not be looked up."""
    return column[:1] if len(column) == 1 or column.strides == (0,) else column[entry]


def _merge(parts: list[Component], new: Component) -> None:
    """Where two uses of an input meet the same entry, their sensitivities add."""
    quantity, index, sensitivity = new
    for number, old in enumerate(parts):
        same = old.entry == index
        if same.all():
            parts[number] = old._replace(sensitivity=old.sensitivity + sensitivity)
            return
        if same.any():
            parts[number] = old._replace(sensitivity=old.sensitivity + sensitivity * same)
            index, sensitivity = np.where(same, UNUSED, index), sensitivity * ~same
    unused = index == UNUSED
    if not unused.all():
        parts.append(
            Component(quantity, index, sensitivity * ~unused if unused.any() else sensitivity)
        )
