"""How a sample's reflectance varies over its face."""

import math

import numpy as np

from gonio.config.sample import Sample

_PATCH_MM = 4.0  # the correlation length
_SQUARE = np.mgrid[-0.475:0.5:0.05, -0.475:0.5:0.05].reshape(2, -1)  # a face of unit size
_DISC = _SQUARE[:, np.hypot(*_SQUARE) < 0.5]


class Patches:
    """A sum of random plane waves, scaled to the sample's `uniformity_rel`."""

    def __init__(self, random: np.random.Generator, sample: Sample) -> None:
        self._waves = random.normal(0, 1 / min(_PATCH_MM, min(sample.size_mm) / 8), (16, 2))
        self._phases = random.uniform(0, 2 * math.pi, 16)
        face = _DISC if sample.is_round else _SQUARE
        angles = (self._waves * sample.size_mm) @ face + self._phases[:, None]
        field = np.cos(angles, dtype=np.float32).sum(axis=0)  # several times faster than in double
        self._mean = float(field.mean())
        self._scale = (sample.uniformity_rel or 0) / float(field.std())

    def at(self, x_mm: float, y_mm: float) -> float:
        """Return the reflectance at a place, over the mean of the face."""
        field = float(np.cos(self._waves @ (x_mm, y_mm) + self._phases).sum())
        return 1 + self._scale * (field - self._mean)
