"""How often intervals held a known truth."""

from dataclasses import dataclass

import numpy as np

from gonio.model.arrays import Floats
from gonio.model.points import Points
from gonio.uncertainty.budget import COVERAGE

_FALSE_ALARM = 0.01  # that a right budget is called wrong at some point of the scan


@dataclass(frozen=True)
class Coverage:
    """Arrays have a row for each simulated bench and a column for each point."""

    bench: str
    sample: str
    points: Points
    error_rel: Floats  # result over truth, less 1
    u_rel: Floats
    k: Floats
    not_evaluated: tuple[str, ...]

    @property
    def benches(self) -> int:
        return len(self.k)

    @property
    def z(self) -> Floats:
        return self.error_rel / self.u_rel

    @property
    def by_point(self) -> Floats:
        return np.asarray(np.mean(abs(self.z) <= self.k, axis=0))

    @property
    def share(self) -> float:
        return float(self.by_point.mean())

    @property
    def by_chance(self) -> tuple[float, float]:
        """Between these, a point's coverage cannot be told from 95 %."""
        from scipy.stats import binom

        low, high = binom.interval(1 - _FALSE_ALARM / len(self.points), self.benches, COVERAGE)
        return float(low) / self.benches, float(high) / self.benches

    @property
    def verdict(self) -> str:
        low, high = self.by_chance
        if (self.by_point < low).any():
            return "too small: a component is missing or underestimated"
        if (self.by_point > high).any():
            return "too large: a component is counted twice, or a bounded one dominates"
        return "consistent with 95 %"
