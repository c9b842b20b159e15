"""What a block of readings amounts to, and whether it can be believed."""

import math
from typing import NamedTuple

import numpy as np

from gonio.devices.faults import PassingFaultError
from gonio.model.arrays import Floats
from gonio.model.blocks import Block

_CLEAR = 8.0  # standard uncertainties above the dark
_JUMP_REL, _JUMP_OF_RANGE = 0.01, 1e-3
_LEAST_FOR_JUMPS = 4


class Level(NamedTuple):
    value: float = 0.0
    u: float = 0.0

    @classmethod
    def of(cls, readings: Floats) -> "Level":
        count = len(readings)
        if count < 2:
            return cls(float(readings.sum()))
        mean = float(readings.sum()) / count
        deviations = readings - mean
        return cls(mean, math.sqrt(float(deviations @ deviations) / (count * (count - 1))))

    def above(self, dark: "Level") -> "Level":
        return Level(self.value - dark.value, math.hypot(self.u, dark.u))

    @property
    def is_clear(self) -> bool:
        return self.value > _CLEAR * self.u


def _series(block: Block) -> Floats:
    return block.signal if block.signal.ndim == 1 else block.signal.mean(axis=1)


def check_steady(block: Block) -> None:
    """A step within a block leaves a wrong mean with too small an uncertainty."""
    for readings, scale in ((_series(block), block.range), (block.monitor, block.monitor_range)):
        if (count := len(readings)) < _LEAST_FOR_JUMPS:
            continue
        ranked = np.sort(readings)
        spread, middle = ranked[-1] - ranked[0], ranked[count // 2]
        if spread <= _JUMP_REL * abs(middle) or spread <= _JUMP_OF_RANGE * scale:
            continue
        # Few readings tell the noise less well.
        # The lower median, since a gap in the light makes two of the steps large.
        if spread > (16 + 200 / count) * np.sort(abs(np.diff(readings)))[(count - 2) // 2]:
            raise PassingFaultError(
                f"{block.detector}: the signal jumped during a block of readings. Check the "
                "source, and that no light gets in from the room"
            )


def has_left(block: Block, reading: float) -> bool:
    """Whether a later reading is clearly not one of the block's. An overload's NaN is not."""
    if (count := len(block.signal)) < _LEAST_FOR_JUMPS:
        return False
    level = Level.of(block.signal)
    scatter = (_CLEAR + 20 / count) * level.u * math.sqrt(count)
    least = max(_JUMP_REL * abs(level.value), 2 * _JUMP_OF_RANGE * block.range)
    return not abs(reading - level.value) <= max(scatter, least)


def dark_looks_lit(light: Block, dark: Block) -> bool:
    """Behind a chopper this is a shutter stuck open, or else pickup and a black sample."""
    lit = Level.of(light.signal)
    return lit.is_clear and dark.signal.mean() > max(lit.value / 2, 0.05 * light.range)


def net_signal(light: Block, dark: Block | None, most_pickup: float = math.inf) -> Level:
    """Over gain and monitor. Fails where light must arrive and does not, or the other way round."""
    lit, unlit = Level.of(_series(light)), Level.of(dark.signal) if dark else Level()
    net, monitor = lit.above(unlit), Level(1.0)
    if len(light.monitor):
        monitor = Level.of(light.monitor).above(Level.of(dark.monitor) if dark else Level())
    gain = 1.0 if math.isnan(light.gain_v_per_a) else light.gain_v_per_a
    leaks = unlit.value / gain > most_pickup
    if leaks or not monitor.is_clear or not (net.is_clear or light.role == "reflected"):
        raise PassingFaultError(
            f"{light.detector}: sees no difference between light and dark. Check that the source "
            "burns, that the shutter moves and that nothing blocks the beam"
        )
    scale = monitor.value * gain
    return Level(net.value / scale, net.u / scale)


def shortfall(block: Block, dark: Block | None, channels: tuple[int, ...], target: float) -> float:
    """The variance of a block's mean over that which its relative target allows."""
    signal = block.signal[:, list(channels)] if channels else block.signal
    net = signal - (dark.signal.mean() if dark else 0.0)
    if len(block.monitor):
        net = net / (block.monitor - (dark.monitor.mean() if dark else 0.0) + 1e-300)
    return excess_variance(net, target * np.abs(net.mean(axis=0)))


def excess_variance(readings: Floats, allowed_u: Floats | float) -> float:
    if (count := len(readings)) < _LEAST_FOR_JUMPS + 1:
        return math.inf
    # With the divisor that the evaluator uses for readings that were stopped by their scatter.
    variance = readings.var(axis=0, ddof=3) / count
    return float(np.max(variance / np.maximum(np.square(allowed_u), 1e-200)))
