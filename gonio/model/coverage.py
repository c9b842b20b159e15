"""The result of testing a budget: how often its 95 % intervals contained the simulated truth."""

from dataclasses import dataclass

import numpy as np

from gonio.model.arrays import Floats, Mask
from gonio.model.points import Points
from gonio.uncertainty.budget import COVERAGE

# The probability that a correct budget is judged wrong at one or more points of the scan.
_FALSE_ALARM = 0.01


@dataclass(frozen=True)
class Coverage:
    """The outcome of `gonio.validate`, which measures one scan on many simulated benches.

    Each bench has its own hidden errors, drawn from the uncertainties in the bench file. If the
    budget is right, the interval ± k u contains the true value on 95 % of them. The arrays have a
    row for each simulated bench and a column for each point.

    Attributes:
        bench: The name of the bench.
        sample: The name of the sample.
        points: The points that were measured.
        error_rel: Each result divided by the true value, minus 1.
        u_rel: Each result's standard uncertainty, divided by the true value.
        k: Each result's coverage factor for 95 %.
        not_evaluated: The effects that were missing from the budget of any point.
        flagged: Whether each result has a flag which says that its interval may not hold.
    """

    bench: str
    sample: str
    points: Points
    error_rel: Floats
    u_rel: Floats
    k: Floats
    not_evaluated: tuple[str, ...]
    flagged: Mask

    @property
    def benches(self) -> int:
        """The number of simulated benches."""
        return len(self.k)

    @property
    def z(self) -> Floats:
        """Each result's error in units of its standard uncertainty, with its sign."""
        return self.error_rel / self.u_rel

    @property
    def by_point(self) -> Floats:
        """For each point, the fraction of the benches whose interval contained the true value."""
        return np.asarray(np.mean(abs(self.z) <= self.k, axis=0))

    @property
    def share(self) -> float:
        """The fraction of all intervals that contained the true value, ideally 0.95."""
        return float(self.by_point.mean())

    @property
    def by_chance(self) -> tuple[float, float]:
        """The lowest and highest fraction in `by_point` that are consistent with 95 %.

        The limits are binomial. A correct budget keeps all points within them 99 times in 100.
        """
        from scipy.stats import binom

        low, high = binom.interval(1 - _FALSE_ALARM / len(self.points), self.benches, COVERAGE)
        return float(low) / self.benches, float(high) / self.benches

    @property
    def verdict(self) -> str:
        """Whether the uncertainties are too small, too large or consistent with 95 %, as a text."""
        low, high = self.by_chance
        if (self.by_point < low).any():
            return "too small: a component is missing or underestimated"
        if (self.by_point > high).any():
            return "too large: a component is counted twice, or a bounded one dominates"
        return "consistent with 95 %"
