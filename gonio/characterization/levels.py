"""From the blocks of a characterization to the net signal of each take."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gonio.characterization.steps import Series, Step
from gonio.config.bench import Bench
from gonio.evaluation.averaging import block_scatter, mean_time_s
from gonio.model.arrays import Floats
from gonio.model.blocks import Block, used_blocks


class Levels(NamedTuple):
    """One series: dark subtracted and over the nominal gain, in the order of its takes."""

    label: Any
    blocks: list[Block]
    time_s: Floats
    value: Floats  # over the monitor, where there is one
    u_light: Floats
    u_dark: Floats  # common to the takes that share a dark
    signal: Floats  # not over the monitor
    u_signal: Floats
    source: Floats  # the monitor's net signal, or else the detector's

    @property
    def u(self) -> Floats:
        return np.hypot(self.u_light, self.u_dark)


def levels_of(bench: Bench, steps: Sequence[Step], blocks: Iterable[Block]) -> list[Levels]:
    """A series is the bracket that has its number among the steps. Only whole attempts count."""
    every = {block.number: block for block in blocks}
    keys = ("bracket", "attempt", "closes")
    used = used_blocks(*(np.array([getattr(b, key) for b in every.values()]) for key in keys))
    brackets = defaultdict(list)
    for block, counts in zip(every.values(), used, strict=True):
        if counts and not block.is_dark:
            brackets[block.bracket].append(block)
    found = []
    for number, lights in brackets.items():
        step = steps[number] if number < len(steps) else None
        label = step.label if isinstance(step, Series) else None
        if isinstance(step, Series) and step.ranging:
            del lights[0]
        rows = np.array([_net(bench, light, every.get(light.dark)) for light in lights])
        found.append(Levels(label, lights, *rows.T))
    return found


def _net(bench: Bench, light: Block, dark: Block | None) -> tuple[float, ...]:
    kind = bench.detector_kind(light.detector)
    readings, monitor, u_dark = kind.series(light.signal, light.wavelength_nm), light.monitor, 0.0
    if dark:
        darkness = kind.series(dark.signal, light.wavelength_nm)
        readings, u_dark = readings - darkness.mean(), block_scatter(dark, darkness).u
        monitor = monitor - dark.monitor.mean() if len(monitor) else monitor
    gain = 1.0 if math.isnan(light.gain_v_per_a) else light.gain_v_per_a
    readings, u_dark = readings / gain, u_dark / gain
    signal, u_signal = float(readings.mean()), block_scatter(light, readings).u
    time_s = mean_time_s(light)
    if not len(monitor):
        return time_s, signal, u_signal, u_dark, signal, u_signal, signal
    source = float(monitor.mean()) or math.nan
    # Detector and monitor flicker together.
    u_light = block_scatter(light, readings - signal / source * monitor).u / abs(source)
    return time_s, signal / source, u_light, u_dark / abs(source), signal, u_signal, source


def interpolation_errors(time_s: Floats, values: Floats, lag: int = 1) -> Floats:
    """Each value less the straight line through those `lag` before and after it."""
    before, at, after = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    share = (time_s[at] - time_s[before]) / (time_s[after] - time_s[before])
    return np.asarray(values[at] - (1 - share) * values[before] - share * values[after])


def against_centre(levels: Levels, is_centre: Any) -> tuple[Floats, float]:
    """Each value over the centre's, interpolated to its time; and the centre's relative scatter."""
    time_s, centre = levels.time_s[is_centre], levels.value[is_centre]
    missed = interpolation_errors(time_s, centre / centre.mean())
    scatter = math.sqrt(float(np.mean(missed**2)) / 1.5)
    return levels.value / np.interp(levels.time_s, time_s, centre), scatter
