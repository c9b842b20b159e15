"""The input quantities of a measurement equation.

An `Input` holds all quantities of one kind as arrays, such as the mean of every block of readings
or the factor of every gain. Each element is called an entry. Points that use the same entry of an
input share its error, which is what correlates their results.
"""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.intp]

# The entry index for a point that does not depend on an input. As an index it selects the last
# entry, so an input that is used this way ends in an entry that has no effect.
UNUSED = -1


@dataclass(frozen=True, eq=False)
class Input:
    """Input quantities of one kind, with one entry for each. Build it with `Input.of`.

    Attributes:
        name: Identifies the input: two inputs with the same name are the same quantities.
        value: The best estimate of each entry, in `unit`.
        u: The standard uncertainty of each entry, in `unit`.
        dof: The degrees of freedom of each `u`.
        unit: The unit, "1" for a pure number.
        type: How `u` was evaluated: "A" from repeated readings, "B" by other means.
        distribution: "normal", "rectangular", "triangular" or "arcsine".
        labels: What tells the entries apart in a budget, such as the numbers of the blocks.
        correlation: The correlation between the entries: None if they are independent, "full", or a
            matrix. Correlated entries count as one contribution to the degrees of freedom.
        effect: The heading under which a budget sums this input with related ones.
        scope: What shares the error: all runs on a bench, the runs of one mounting of the sample,
            or only the points of one run.
    """

    name: str
    value: Floats
    u: Floats
    dof: Floats
    unit: str = "1"
    type: Literal["A", "B"] = "B"
    distribution: str = "normal"
    labels: NDArray[Any] | None = None
    correlation: Floats | Literal["full"] | None = None
    effect: str = ""
    scope: Literal["bench", "mounting", "run"] = "bench"

    @classmethod
    def of(
        cls, name: str, value: ArrayLike, u: ArrayLike, dof: ArrayLike = np.inf, **details: Any
    ) -> "Input":
        """Build an input from scalars or arrays, which are broadcast against each other.

        Raises:
            ValueError: A value is not finite, a `u` is negative, or a `dof` is below 1.
        """
        values, us, dofs = (np.atleast_1d(np.asarray(c, dtype=float)) for c in (value, u, dof))
        if not (np.isfinite(values).all() and (us >= 0).all() and (dofs >= 1).all()):
            raise ValueError(f"{name}: needs a finite value, u ≥ 0 and dof ≥ 1")
        values, us, dofs = np.broadcast_arrays(values, us, dofs)
        return cls(name, values, us, dofs, **details)

    @classmethod
    def observed_together(cls, name: str, readings: ArrayLike, **details: Any) -> "Input":
        """Build the correlated means of quantities read at the same moments (GUM 5.2.3).

        `readings` has one row for each quantity.
        """
        rows = np.asarray(readings, dtype=float)
        count = rows.shape[1]
        u = rows.std(axis=1, ddof=1) / np.sqrt(count)
        scale = np.where(u > 0, u, 1.0)
        correlation = np.cov(rows) / count / np.outer(scale, scale)
        np.fill_diagonal(correlation, 1.0)
        return cls.of(
            name, rows.mean(axis=1), u, count - 1, type="A", correlation=correlation, **details
        )

    @property
    def fully_correlated(self) -> bool:
        """Whether all entries have the same error, in units of their `u`."""
        return isinstance(self.correlation, str)

    def label(self, entry: int) -> str:
        """Return an entry's name in a budget: the input's name, with any label in brackets."""
        return self.name if self.labels is None else f"{self.name}[{self.labels[entry]}]"
