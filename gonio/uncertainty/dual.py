"""Automatic differentiation of a measurement equation, which gives its sensitivity coefficients.

A `Dual` carries an array of values and their derivatives by the inputs that they depend on. numpy's
arithmetic on it applies the chain rule (forward mode). An equation gets its inputs from a
`Variables` function, so the same code computes plain values, derivatives or Monte Carlo draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gonio.uncertainty.inputs import Index, Input

# What an equation computes with: dual arrays, plain arrays, or arrays of Monte Carlo draws.
Number: TypeAlias = Any


class Variables(Protocol):
    """A function that gives an equation the numbers with which to compute for an input."""

    def __call__(self, quantity: Input, index: Index | None = None) -> Number:
        """Return the entry `index[i]` for each point i, or without an index the first entry."""


# The index that an equation applies to each of its per-point arrays. It selects the points to
# evaluate and, for Monte Carlo, adds an axis for the draws.
Rows: TypeAlias = Any
# A measurement equation: returns the result at the selected points.
Equation: TypeAlias = Callable[[Variables, Rows], Number]
ALL = slice(None)  # the `Rows` of all points

# An input's derivative by itself. It is recognized by identity, to save multiplying by it.
_ONE = np.float64(1.0)


@dataclass(frozen=True, eq=False)
class Use:
    """One occurrence of an input in an equation, which is what a derivative is taken by.

    Attributes:
        quantity: The input.
        index: The entry used at each point, or None where all points use the first.
    """

    quantity: Input
    index: Index | None


# The partial derivatives of each ufunc, one for each argument, from its result y and arguments.
_PARTIALS: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda y, a, b: 1, lambda y, a, b: 1),
    np.subtract: (lambda y, a, b: 1, lambda y, a, b: -1),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.true_divide: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * np.log(a)),
    np.arctan2: (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    np.negative: (lambda y, a: -1,),
    np.absolute: (lambda y, a: np.sign(a),),
    np.sqrt: (lambda y, a: 0.5 / y,),
    np.exp: (lambda y, a: y,),
    np.log: (lambda y, a: 1 / a,),
    np.sin: (lambda y, a: np.cos(a),),
    np.cos: (lambda y, a: -np.sin(a),),
    np.tan: (lambda y, a: 1 + y * y,),
}


def partials(ufunc: np.ufunc) -> tuple[Callable[..., Any], ...] | None:
    """Return a ufunc's partial derivatives, or None if it is not supported."""
    return _PARTIALS.get(ufunc)


class Dual(NDArrayOperatorsMixin):
    """An array of values, with their derivatives by each use of an input."""

    __slots__ = ("derivatives", "value")

    def __init__(self, value: Any, derivatives: dict[Use, Any]) -> None:
        self.value = value
        self.derivatives = derivatives

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        rules = partials(ufunc)
        if rules is None or method != "__call__" or options:
            return NotImplemented
        values = [each.value if isinstance(each, Dual) else each for each in operands]
        result = ufunc(*values)
        derivatives: dict[Use, Any] = {}
        for operand, rule in zip(operands, rules, strict=True):
            if isinstance(operand, Dual):
                factor = rule(result, *values)
                for use, inner in operand.derivatives.items():
                    term = _chain_rule(factor, inner)
                    derivatives[use] = derivatives[use] + term if use in derivatives else term
        return Dual(result, derivatives)


def _chain_rule(outer: Any, inner: Any) -> Any:
    """Return the product of two derivatives, without making a new array where one is 1."""
    if isinstance(outer, int) and outer == 1:
        return inner
    if inner is _ONE:
        return outer
    return inner * outer


def best_estimates(quantity: Input, index: Index | None = None) -> Number:
    """Return an input's plain values: the `Variables` for a result without uncertainty."""
    return quantity.value[0] if index is None else quantity.value[index]


def dual_variables(quantity: Input, index: Index | None = None) -> Number:
    """Return an input's values as a `Dual`: the `Variables` for a first-order budget."""
    return Dual(best_estimates(quantity, index), {Use(quantity, index): _ONE})


def product(factors: list[Number]) -> Number:
    """Multiply n factors in pairs, so that each derivative is rescaled log n times, not n times."""
    if len(factors) < 2:
        return factors[0] if factors else 1.0
    middle = len(factors) // 2
    return product(factors[:middle]) * product(factors[middle:])
