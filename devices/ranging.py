"""The choice of a preamplifier's gain and a meter's range."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from gonio.devices.drivers.kinds import Meter, Preamp, Samples
from gonio.devices.faults import PassingFaultError
from gonio.devices.links.tasks import Task

# Shares of full scale. A setting is kept over a wider span than it is chosen for, so that a
# signal near a boundary does not switch back and forth.
_CHOSEN_BELOW, _KEPT_BELOW, _KEPT_ABOVE = 0.8, 0.92, 0.075
_AFTER_OVERLOAD = 30.0  # an overload does not tell by how much
_LONGEST_STEP = 1000.0  # a reading far down a range is mostly its resolution


class Step(NamedTuple):
    capacity: float  # the input that gives full scale
    gain_v_per_a: float
    range: float

    @classmethod
    def of(cls, gain_v_per_a: float, full_scale: float) -> "Step":
        gain = 1.0 if math.isnan(gain_v_per_a) else gain_v_per_a
        return cls(full_scale / gain, gain_v_per_a, full_scale)


class Ranger:
    def __init__(self, meter: Meter, preamp: Preamp | None) -> None:
        self.meter, self._preamp = meter, preamp
        steps = [Step(scale, math.nan, scale) for scale in meter.ranges]
        if preamp:
            # The preamplifier takes the decades, and keeps the meter in its top one.
            top, gains = meter.ranges[-1], preamp.gains_v_per_a
            steps = [
                Step(scale / gain, gain, scale)
                for gain in gains
                for scale in meter.ranges
                if scale > 0.11 * top or gain == gains[-1]
            ]
        self.steps = sorted(steps)
        self.step = self.steps[-1]
        self._remembered: dict[Hashable, Step] = {}
        self._too_small = 0.0
        self._fitted = False
        self.forget()

    def forget(self) -> None:
        self._gain_v_per_a = self._range = math.nan

    def recall(self, *keys: Hashable) -> None:
        """Start from the setting that last served the first known key, or the least sensitive."""
        known = (self._remembered[key] for key in keys if key in self._remembered)
        self.step, self._too_small, self._fitted = next(known, self.steps[-1]), 0.0, False

    def remember(self, *keys: Hashable) -> None:
        self._remembered.update(dict.fromkeys(keys, self.step))

    def apply(self) -> Task[None]:
        if self._preamp and self._gain_v_per_a != self.step.gain_v_per_a:
            self._gain_v_per_a = math.nan
            yield from self._preamp.set_gain(self.step.gain_v_per_a)
            self._gain_v_per_a = self.step.gain_v_per_a
        if self._range != self.step.range:
            self._range = math.nan
            yield from self.meter.set_range(self.step.range)
            self._range = self.step.range

    def adjust(self, samples: Samples) -> bool:
        """Whether these readings call for another setting, which is then chosen."""
        old = self.step
        if samples.overloaded:
            if old == self.steps[-1]:
                raise PassingFaultError(
                    f"{self.meter.name}: is overloaded on its least sensitive range. Check for "
                    "stray light, or attenuate the beam"
                )
            if self._fitted:  # noise or an offset overloads it, which the level does not show
                self._too_small = old.capacity
            level = old.capacity * (1 if self._fitted else _AFTER_OVERLOAD)
            self._fitted = False
        elif len(self.steps) == 1:
            return False
        else:
            share = max(map(abs, samples.values)) / old.range  # type: ignore[arg-type]
            self._fitted = True
            if _KEPT_ABOVE < share < _KEPT_BELOW:
                return False
            level = old.capacity * max(share, 1 / _LONGEST_STEP)
        least = max(level / _CHOSEN_BELOW, self._too_small * 1.001)
        self.step = next((step for step in self.steps if step.capacity >= least), self.steps[-1])
        return self.step != old
