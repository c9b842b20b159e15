"""The dark signal at the time of a block of light, and how well the dark blocks tell it.

A dark block that was read with the light is used as it is. One that many blocks share is
interpolated with the next one on the light's other side, where there is one. What remains has up to
three parts. With weights c that sum to zero over the light and the dark blocks:

- 1/f noise, whose density h/f has the Allan variance 2 ln 2 · h at all times, leaves the variance
  −h Σ Σ c c′ ⟨ln |t − t′|⟩. The mean is over the times within the two blocks.
- A steady drift at the rate r leaves r Σ c t, which interpolation makes zero. The rate is the
  stated one, or that of the dark blocks so far if they show it.
- If the dark blocks scatter more than that and their noise explain, a random walk (see `drift`).
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from copy import copy

from gonio.config.optics import DetectorSection
from gonio.evaluation.drift import DriftEstimator
from gonio.evaluation.signals import BlockMean
from gonio.model.blocks import Block

_HOUR_S = 3600.0
_READ_TOGETHER_S = 60.0  # a dark block next to the light, and at most this far from it, is its own
_MEAN_LOG_WITHIN = -1.5  # ⟨ln |t − t′|⟩ within one block of unit length


def mean_time_s(block: Block) -> float:
    """Return the time midway between a block's first and last reading."""
    return float(block.time_s[0] + block.time_s[-1]) / 2


def share_of_other(light: Block, dark: Block, other: Block) -> float:
    """Return the weight of the dark block on the light's other side; 0 to use `dark` alone."""
    gap_s, span_s = (mean_time_s(each) - mean_time_s(dark) for each in (light, other))
    if abs(light.number - dark.number) == 1 and abs(gap_s) <= _READ_TOGETHER_S:
        return 0.0
    return gap_s / span_s if abs(gap_s) < abs(span_s) and gap_s * span_s > 0 else 0.0


class DarkHistory:
    """The changes between successive dark blocks, for each setting of the detectors."""

    def __init__(self, detectors: Mapping[str, DetectorSection]) -> None:
        self._detectors = detectors
        self._last: dict[Hashable, tuple[BlockMean, Block]] = {}
        self._drifts: dict[Hashable, DriftEstimator] = defaultdict(DriftEstimator)

    def copy(self) -> "DarkHistory":
        """Return an independent copy."""
        other = DarkHistory(self._detectors)
        other._last = dict(self._last)
        other._drifts |= {settings: copy(drift) for settings, drift in self._drifts.items()}
        return other

    def add(self, settings: Hashable, block: Block, mean: BlockMean) -> None:
        """Record the change since the last dark block with the same settings."""
        before, earlier = self._last.get(settings, (mean, block))
        if (elapsed_s := mean_time_s(block) - mean_time_s(earlier)) > 0:
            explained = mean.u**2 + before.u**2 + self._stated([(1.0, block), (-1.0, earlier)])
            if min(len(block.signal), len(earlier.signal)) >= 4:  # fewer do not tell their noise
                self._drifts[settings].add(mean.value - before.value, explained, elapsed_s)
        self._last[settings] = mean, block

    def u(self, settings: Hashable, light: Block, darks: Sequence[tuple[float, Block]]) -> float:
        """Return the uncertainty of the dark signal during `light`, given weighted dark blocks."""
        gaps_s = [mean_time_s(dark) - mean_time_s(light) for _, dark in darks]
        if math.isnan(sum(gaps_s)):
            return 0.0
        drift = self._drifts[settings]
        variance = self._stated([(-1.0, light), *darks])
        if len(darks) == 1:
            variance += (drift.trend_per_s * gaps_s[0]) ** 2
        if drift.exceeds_noise:
            variance += drift.variance_per_s * abs(gaps_s[0]) * darks[0][0]
        return math.sqrt(variance)

    def _stated(self, terms: Sequence[tuple[float, Block]]) -> float:
        """Return the variance of a weighted sum of blocks from the stated 1/f noise and drift."""
        block = terms[0][1]
        detector = self._detectors[block.detector]
        if not (detector.dark_flicker_a or detector.u_dark_drift_a_per_h):
            return 0.0
        spans = [
            (weight, mean_time_s(each), len(each.time_s) * detector.reading_s)
            for weight, each in terms
        ]
        logs = 0.0
        for weight, time_s, length_s in spans:
            within_s = length_s * math.exp(_MEAN_LOG_WITHIN)
            for other_weight, other_s, _ in spans:
                logs += weight * other_weight * math.log(max(abs(time_s - other_s), within_s))
        flicker_a2 = max(-logs, 0.0) * (detector.dark_flicker_a or 0.0) ** 2 / (2 * math.log(2))
        uncancelled_h = sum(weight * time_s for weight, time_s, _ in spans) / _HOUR_S
        gain = 1.0 if math.isnan(block.gain_v_per_a) else block.gain_v_per_a
        return gain**2 * (flicker_a2 + ((detector.u_dark_drift_a_per_h or 0) * uncancelled_h) ** 2)
