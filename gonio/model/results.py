"""The results of a run, one for each requested point."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gonio.model.arrays import Floats, Mask
from gonio.model.flags import Flag
from gonio.model.points import Points
from gonio.model.quantities import Quantity, quantities_by_column
from gonio.uncertainty.budget import Budget
from gonio.uncertainty.inputs import Input
from gonio.uncertainty.montecarlo import MonteCarlo

# The normalized Stokes parameters and the degree of polarization.
STOKES_OUTPUTS = ("s1", "s2", "s3", "dop")


# The fields of `Results` that have a mask of points for each effect, and their columns in tables.
EFFECT_COLUMNS = ("not_evaluated", "bounded", "incomplete")


def is_statistical(quantity: Input) -> bool:
    """Return whether an input is the noise of readings, which more readings would lower."""
    return quantity.effect == "noise"


@dataclass(frozen=True)
class Results:
    """The values, budgets and flags of a run. Every array has one element for each point.

    Attributes:
        points: The requested points.
        measurand: The column of the measured quantity, such as "brdf".
        budgets: The values and their budgets by column: the measurand's, and where measured also
            "brdf_s", "s1" and the like. A point without a result has the value NaN.
        flags: The bits of `Flag`.
        not_evaluated: For each effect that some budget lacks, the points at which it does.
        time_s: The mean time of the reflected readings, on the bench's clock; NaN where unknown.
        monte_carlo: The measurand's distribution by Monte Carlo, if that was asked for.
        bounded: For each effect that was not measured, but is in the budget by a limit on its size,
            the points at which that is so.
        incomplete: Those of `not_evaluated` that may matter, and raise the flag
            `incomplete-budget`.
    """

    points: Points
    measurand: str
    budgets: dict[str, Budget]
    flags: NDArray[np.int64]
    not_evaluated: dict[str, Mask]
    time_s: Floats
    monte_carlo: MonteCarlo | None = None
    bounded: dict[str, Mask] = field(default_factory=dict)
    incomplete: dict[str, Mask] = field(default_factory=dict)

    @property
    def quantity(self) -> Quantity:
        """The quantity that was measured."""
        return quantities_by_column()[self.measurand]

    @property
    def budget(self) -> Budget:
        """The values and the budget of the measured quantity."""
        return self.budgets[self.measurand]

    def missing_at(self, point: int) -> list[str]:
        """Return the effects that were not evaluated at a point."""
        return [effect for effect, where in self.not_evaluated.items() if where[point]]

    def columns(self) -> dict[str, Any]:
        """Return the results table, up to its column `flags`. `Run.columns` adds the rest."""
        points, budget = self.points, self.budget
        names = ("theta_i", "phi_i", "theta_r", "phi_r", "x_mm", "y_mm")
        table: dict[str, Any] = {"point": np.arange(len(points))}
        table |= dict(zip(names, [*points.angles_deg.T, *points.position_mm.T], strict=True))
        table |= {"wavelength_nm": points.wavelength_nm, "polarization": points.polarization}
        table |= {self.measurand: budget.value, f"u_{self.measurand}": budget.u}
        if self.quantity.has_radiance_factor:
            table |= {
                "radiance_factor": np.pi * budget.value,
                "u_radiance_factor": np.pi * budget.u,
            }
        for name in STOKES_OUTPUTS:
            if name in self.budgets:
                table |= {name: self.budgets[name].value, f"u_{name}": self.budgets[name].u}
        texts = {flags: Flag(flags).words for flags in np.unique(self.flags).tolist()}
        flags = np.array([texts[each] for each in self.flags.tolist()], dtype=object)
        return table | {"dof": budget.dof, "k": budget.k, "flags": flags}

    def effect_columns(self) -> dict[str, NDArray[np.object_]]:
        """Return the `EFFECT_COLUMNS`, each with a point's effects separated by spaces."""
        return {name: _words(getattr(self, name), len(self.points)) for name in EFFECT_COLUMNS}


def _words(masks: dict[str, Mask], size: int) -> NDArray[np.object_]:
    """Return for each point the names of the masks that select it."""
    # Give each combination of effects a number, so that its text is made only once.
    codes = np.zeros(size, dtype=np.int64)
    for bit, where in enumerate(masks.values()):
        codes |= where.astype(np.int64) << bit
    _, first, combination = np.unique(codes, return_index=True, return_inverse=True)
    texts = [" ".join(name for name, where in masks.items() if where[point]) for point in first]
    return np.array(texts, dtype=object)[combination]
