"""The results before the corrections that depend on the sample, and how far they scatter.

Those corrections are estimated from the differences between such results.
"""

import math

import numpy as np

from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.inference import Differences
from gonio.evaluation.signals import BeamMeans
from gonio.model.arrays import Floats, Ints

_LEAST_LEVEL = 1e-12  # gives a value of zero a logarithm
# What two results differ by besides their noise: always, on two ranges, and on two detectors.
_FLOOR_REL, _OTHER_RANGE_REL, _OTHER_DETECTOR_REL = 1.5e-4, 5e-4, 4e-3


class Preliminary:
    """The preliminary result of each measured point.

    Attributes:
        value: The result.
        level: The same, but at least as large as its noise, so that it has a logarithm.
        noise_rel: The standard deviation of `level` as a fraction of it, at most about 1.
    """

    def __init__(self, builder: EquationBuilder, value: Floats) -> None:
        self._builder, signals, parent = builder, builder.signals, builder.parent
        states = len(signals.reflected_row)
        reflected = signals.reflected_mean(_relative_variance(signals.reflected)) / states
        incident = signals.incident_mean(_relative_variance(signals.incident)) / (2 * states)
        noise = np.abs(value) * np.sqrt(reflected + np.abs(incident))
        # A probe has too few readings to tell its own noise, but that of its parent's will do.
        count = signals.reflected_mean(signals.reflected.light.readings.astype(float))
        brighter = np.maximum(np.abs(value) / np.maximum(np.abs(value[parent]), _LEAST_LEVEL), 1)
        noise = noise[parent] * np.sqrt(count[parent] / count * np.minimum(brighter, 100))
        self.value, self.level = value, np.maximum(np.maximum(value, noise), _LEAST_LEVEL)
        self.noise_rel: Floats = np.hypot(noise / self.level, _unshared_rel(builder))
        light, row = signals.reflected.light, signals.reflected_row[0]
        self._setting = np.nan_to_num(
            light.range[row] / np.nan_to_num(light.gain_v_per_a[row], nan=1)
        )

    def differences(self, rows: Ints, others: Ints) -> Differences:
        """Return the differences of ln `level` from N `rows` to `others` (N, M); −1 is none."""
        detector, logarithm = self._builder.points.detector, np.log(self.level)
        variance = self.noise_rel[others] ** 2
        variance += (self._setting[others] != self._setting[rows, None]) * _OTHER_RANGE_REL**2
        if len(self._builder.detector_masks) > 1:
            variance += (detector[others] != detector[rows, None]) * _OTHER_DETECTOR_REL**2
        difference = logarithm[others] - logarithm[rows, None]
        return Differences(difference, variance, self.noise_rel[rows] ** 2, others >= 0)


def _relative_variance(means: BeamMeans) -> Floats:
    """Return the variance of each net signal from the scatter of its readings, over its square."""
    light = means.light
    variance = light.u**2 + means.dark.u[light.dark] ** 2 + light.u_dark_drift**2 / 2
    return np.asarray(variance / np.where(means.net != 0, means.net**2, np.inf))


def _unshared_rel(builder: EquationBuilder) -> float:
    """Return the relative standard deviation of the stated errors that are new at each point."""
    sample = builder.context.sample
    stated = [each.standard_u for each in builder.bench.components if not each.shared]
    return math.hypot(_FLOOR_REL, *stated, (sample and sample.u_speckle_rel) or 0.0)
