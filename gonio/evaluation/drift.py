"""An estimate of the drift that interpolation in time cannot remove.

A signal is modelled as a linear trend plus a random walk, whose variance grows as q t. The rate q
is estimated from the changes Δ of the signal over intervals of length T:

    q = Σ [(Δ − r T)² / (1 + T/T0) − σ²] / T / dof

Here r is the trend over the earlier intervals, T0 their total length, and σ² the variance of Δ that
the noise of the readings explains.
"""

import math


class DriftEstimator:
    """Estimates the rate q of a signal's random walk, from its changes as they are observed.

    Only earlier changes define the trend, so a result does not change when later brackets come in.
    """

    def __init__(self) -> None:
        self._total_change = self._total_duration_s = 0.0
        self._pairs = 0
        self._residual_sum = self._noise_sum = self._largest_noise = 0.0

    def add(self, change: float, noise_variance: float, duration_s: float) -> None:
        """Record a change of the signal over an interval, with its variance from noise alone."""
        # The trend is itself uncertain, which inflates the variance of the residual.
        inflation, expected = 1.0, 0.0
        if self._pairs:
            inflation += duration_s / self._total_duration_s
            expected = self._total_change / self._total_duration_s * duration_s
        if self._pairs == 1:
            # The first change counted in full, for want of a trend to compare it with. From
            # now on it only defines the trend.
            self._residual_sum = self._noise_sum = 0.0
        self._residual_sum += (change - expected) ** 2 / inflation / duration_s
        self._noise_sum += noise_variance / duration_s
        self._total_change += change
        self._total_duration_s += duration_s
        self._largest_noise = max(self._largest_noise, noise_variance)
        self._pairs += 1

    @property
    def dof(self) -> int:
        """The degrees of freedom of the estimate. The trend takes one."""
        return max(self._pairs - 1, 1)

    @property
    def variance_per_s(self) -> float:
        """The rate q, in the square of the change's unit per second."""
        return max(self._residual_sum - self._noise_sum, 0.0) / self.dof

    @property
    def trend_per_s(self) -> float:
        """The mean rate of change if the intervals follow each other, or 0 if it may be noise."""
        is_significant = self._total_change**2 > 9 * self._largest_noise
        return self._total_change / self._total_duration_s if is_significant else 0.0

    @property
    def exceeds_noise(self) -> bool:
        """Whether the residuals exceed about the 99 % quantile of what noise alone would give."""
        return self._residual_sum > self._noise_sum * (1 + 4 * math.sqrt(2 / self.dof))
