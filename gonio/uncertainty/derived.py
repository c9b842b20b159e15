"""Quantities derived from a run's results, with the correlation between the points carried along.

Each value is stored as a linear combination of independent errors of unit variance: one row of a
sparse matrix. Arithmetic combines the rows by the chain rule. A row's norm is the value's standard
uncertainty, and the product of two rows is their covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike
from scipy import sparse

from gonio.uncertainty.budget import Budget, coverage_factor, effective_dof
from gonio.uncertainty.dual import partials
from gonio.uncertainty.inputs import UNUSED, Floats, Index, Input


@dataclass(frozen=True, eq=False)
class _ErrorBasis:
    """The independent errors of unit variance behind a set of budgets.

    Attributes:
        group: The group of each error. The errors of an input with correlated entries form one
            group, which is one term of the Welch-Satterthwaite formula. Every other error is a
            group by itself.
        group_dof: The degrees of freedom of each group.
    """

    group: Index
    group_dof: Floats


class Uncertain(NDArrayOperatorsMixin):
    """A value or one-dimensional array of values that carries its uncertainty through arithmetic.

    `Run.uncertain` returns one. Indexing, `+`, `-`, `*`, `/`, `**`, `abs`, `sum`, `mean` and
    numpy's `sqrt`, `exp`, `log`, `sin`, `cos`, `tan` and `arctan2` each give a new `Uncertain`. The
    uncertainty is propagated to first order, with the correlation between the points. Plain numbers
    and arrays count as exact. Combining values of different runs raises `ValueError`, because their
    correlation is unknown.

    Attributes:
        value: The best estimates, in the unit of the column or of what was computed from it. NaN
            where a point has no result; `u`, `dof` and `k` are then NaN too.

    Examples:
        ```python
        beta = run.uncertain("radiance_factor")
        ratio = beta[5] / beta[4]
        print(ratio.value, ratio.u)
        ```
    """

    def __init__(self, value: Any, components: Any, basis: _ErrorBasis) -> None:
        self.value = np.asarray(value, dtype=float)[()]  # [()] makes a 0-d array a scalar
        self._components = sparse.csr_array(components)  # a row per value, a column per error
        self._basis = basis

    @classmethod
    def of(cls, budget: Budget) -> "Uncertain":
        """Convert a budget.

        Args:
            budget: The results and their components of uncertainty.

        Returns:
            The budget's values, one for each point.
        """
        return cls.jointly(budget)[0]

    @classmethod
    def jointly(cls, *budgets: Budget) -> list["Uncertain"]:
        """Convert several budgets, so that their values can be combined with each other.

        Args:
            *budgets: Budgets in which inputs of the same name are the same quantity.

        Returns:
            The values of each budget, in the order given.
        """
        starts = np.cumsum([0, *(len(budget.value) for budget in budgets)]).tolist()
        components, basis = _decorrelate(_components_by_input(budgets, starts), starts[-1])
        joined = cls(np.concatenate([budget.value for budget in budgets]), components, basis)
        return [joined[start:end] for start, end in pairwise(starts)]

    def _like_value(self, flat: Any) -> Any:
        """Return one number per value in the shape of `value`, and NaN where that is NaN."""
        return np.where(np.isnan(self.value), np.nan, np.reshape(flat, np.shape(self.value)))[()]

    @property
    def u(self) -> Any:
        """The standard uncertainty of each value, in the unit of `value`."""
        return self._like_value(np.sqrt(self._components.power(2).sum(axis=1)))

    @property
    def dof(self) -> Any:
        """The effective degrees of freedom of each `u`, by the Welch-Satterthwaite formula."""
        group, dof = self._basis.group, self._basis.group_dof
        shape = (len(group), len(dof))
        members = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), shape)
        variances = self._components.power(2) @ members
        return self._like_value(
            effective_dof(variances.sum(axis=1), variances.power(2) @ (1 / dof))
        )

    @property
    def k(self) -> Any:
        """The coverage factor of each value: `value` ± `k` × `u` is its 95 % interval."""
        return coverage_factor(self.dof)[()]

    def covariance(self, other: "Uncertain | None" = None) -> Floats:
        """Compute the covariance matrix of these values, or between these and others.

        Args:
            other: Values from the same run. By default, these values themselves.

        Returns:
            A matrix with a row for each of these values and a column for each of the others, in the
                product of their units. It holds NaN where either has no result.

        Raises:
            ValueError: `other` comes from a different run.
        """
        other = self if other is None else self._check_same_basis(other)
        matrix = (self._components @ other._components.T).toarray()
        has_result = np.isfinite(np.outer(self.value, other.value))
        return np.where(has_result, matrix, np.nan)

    def sum(self, **numpy_options: None) -> "Uncertain":
        """Add up all values.

        Args:
            **numpy_options: Lets `np.sum` call this method. `axis`, `dtype` and `out` must be None.

        Returns:
            The sum, as a single value. It is NaN if any value is.

        Raises:
            TypeError: An option was given.
        """
        _require_defaults(numpy_options)
        return self._weighted_sum(np.ones(np.size(self.value)))

    def mean(self, weights: ArrayLike | None = None, **numpy_options: None) -> "Uncertain":
        """Average all values.

        Args:
            weights: One exact weight for each value, on any scale. By default all are equal.
            **numpy_options: Lets `np.mean` call this method. `axis`, `dtype` and `out` must be
                None.

        Returns:
            The weighted mean, as a single value. It is NaN if any value is.

        Raises:
            TypeError: An option other than `weights` was given.
        """
        _require_defaults(numpy_options)
        factors = np.ones(np.size(self.value)) if weights is None else np.asarray(weights, float)
        return self._weighted_sum(factors / factors.sum())

    def _weighted_sum(self, weights: Floats) -> "Uncertain":
        row = sparse.csr_array(weights[None, :])
        return Uncertain(weights @ np.ravel(self.value), row @ self._components, self._basis)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, key: Any) -> "Uncertain":
        rows = np.arange(len(self))[key]
        return Uncertain(self.value[rows], self._components[np.ravel(rows)], self._basis)

    def __repr__(self) -> str:
        return f"Uncertain(value={self.value}, u={self.u})"

    def _check_same_basis(self, other: "Uncertain") -> "Uncertain":
        if other._basis is not self._basis:
            raise ValueError(
                "these values come from different budgets, whose correlation is unknown"
            )
        return other

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        rules = partials(ufunc)
        if rules is None or method != "__call__" or options:
            return NotImplemented
        values = [
            each.value if isinstance(each, Uncertain) else np.asarray(each, float)
            for each in operands
        ]
        result = ufunc(*values)
        total = sparse.csr_array((result.size, self._components.shape[1]))
        for operand, rule in zip(operands, rules, strict=True):
            if isinstance(operand, Uncertain):
                own_rows = np.arange(np.size(operand.value)).reshape(np.shape(operand.value))
                rows = np.broadcast_to(own_rows, result.shape).ravel()
                factor = np.broadcast_to(rule(result, *values), result.shape).reshape(-1, 1)
                total = total + self._check_same_basis(operand)._components[rows].multiply(factor)
        return Uncertain(result, total, self._basis)


def _components_by_input(budgets: Sequence[Budget], starts: list[int]) -> list[tuple[Input, Any]]:
    """Return each input with its signed components, as a sparse matrix of points × entries.

    The points of all budgets are numbered through. `starts` has the number of each budget's first
    point, followed by the total.
    """
    by_name: dict[str, tuple[Input, Any]] = {}
    for budget, start in zip(budgets, starts[:-1], strict=True):
        for component in budget.components:
            quantity, used = component.quantity, np.flatnonzero(component.entry != UNUSED)
            places, shape = (start + used, component.entry[used]), (starts[-1], len(quantity.u))
            matrix = sparse.csr_array((component.signed[used], places), shape)
            if quantity.name in by_name:
                matrix = matrix + by_name[quantity.name][1]
            by_name[quantity.name] = quantity, matrix
    return list(by_name.values())


def _decorrelate(inputs: list[tuple[Input, Any]], points: int) -> tuple[Any, _ErrorBasis]:
    """Return the inputs' components as one matrix over independent errors, and those errors."""
    matrices, groups, dofs = [sparse.csr_array((points, 0))], [np.zeros(0, np.intp)], [np.zeros(0)]
    for quantity, matrix in inputs:
        first_group = sum(map(len, dofs))
        if quantity.correlation is None:
            matrices.append(matrix)
            groups.append(first_group + np.arange(len(quantity.u)))
            dofs.append(quantity.dof)
        else:
            root = correlation_root(quantity)
            matrices.append(matrix @ sparse.csr_array(root))
            groups.append(np.full(root.shape[1], first_group))
            dofs.append(quantity.dof.min(keepdims=True))
    return sparse.hstack(matrices), _ErrorBasis(np.concatenate(groups), np.concatenate(dofs))


def _require_defaults(options: dict[str, Any]) -> None:
    """Reject the options that `np.sum` and `np.mean` pass on, unless they are left at None."""
    for name, value in options.items():
        if name not in ("axis", "dtype", "out") or value is not None:
            raise TypeError(f"sums and means are over all values, and take no {name}")


def correlation_root(quantity: Input) -> Floats:
    """Return L such that L Lᵀ is a correlated input's correlation matrix, even a singular one."""
    if not isinstance(quantity.correlation, np.ndarray):
        return np.ones((len(quantity.u), 1))
    eigenvalues, vectors = np.linalg.eigh(quantity.correlation)
    return np.asarray(vectors * np.sqrt(np.maximum(eigenvalues, 0)))
