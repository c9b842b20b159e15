"""From the blocks of one side of the ratio to their means, each with its dark."""

import copy
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from gonio.evaluation.drift import Wander
from gonio.evaluation.matching import Matcher, setting_of
from gonio.evaluation.signals import Mean, Means, Side
from gonio.model.arrays import Floats
from gonio.model.blocks import Block
from gonio.model.flags import Flag
from gonio.uncertainty.repeated import Scatter, scatter_of_mean

_WEAK = 5.0  # standard uncertainties


class Net(NamedTuple):
    row: int
    value: float  # dark subtracted, over gain and monitor
    u: float
    time_s: float
    flags: Flag


def mean_time_s(block: Block) -> float:
    return float(block.time_s[0] + block.time_s[-1]) / 2


def block_scatter(block: Block, readings: Floats) -> Scatter:
    spacing = math.inf
    if block.filter_order and len(readings) > 1:
        spacing = float(block.time_s[-1] - block.time_s[0]) / (len(readings) - 1) / block.filter_s
    return scatter_of_mean(readings, spacing, block.filter_order, block.sequential)


def _mean(readings: Floats) -> float:
    return float(readings.sum()) / len(readings)


def _of_channel(block: Block, channel: int | None) -> Floats:
    return block.signal if channel is None else block.signal[:, channel]


class Averager:
    def __init__(self) -> None:
        self._lights: list[Mean] = []
        self._darks: list[Mean] = []
        self._nets: dict[tuple[int, int | None], Net] = {}
        self._dark_rows: dict[tuple[int, int | None], int] = {}
        self._last_dark: dict[Hashable, tuple[Mean, float]] = {}
        self._wander: dict[Hashable, Wander] = defaultdict(Wander)

    def side(self) -> Side:
        light = Means.of(self._lights, Mean(value=1.0, monitor=1.0))
        return Side(light, Means.of(self._darks, Mean()))

    def fork(self) -> "Averager":
        other = Averager()
        other._lights, other._darks = list(self._lights), list(self._darks)
        other._last_dark, other._wander = dict(self._last_dark), copy.deepcopy(self._wander)
        return other

    def next_bracket(self) -> None:
        self._nets.clear()
        self._dark_rows.clear()

    def net(self, block: Block, channel: int | None, matcher: Matcher, pose: int = -1) -> Net:
        """`channel` picks one wavelength of a spectrum."""
        if (block.number, channel) not in self._nets:
            self._nets[block.number, channel] = self._average(block, channel, matcher, pose)
        return self._nets[block.number, channel]

    def _average(self, block: Block, channel: int | None, matcher: Matcher, pose: int) -> Net:
        flags, time_s = Flag(0), mean_time_s(block)
        dark, dark_row, u_dark_drift = Mean(), -1, 0.0
        if dark_block := matcher.dark(block):
            dark_row = self._dark_row(dark_block, channel)
            dark, wander = self._darks[dark_row], self._wander[setting_of(block), channel]
            gap_s = abs(time_s - mean_time_s(dark_block))
            if wander.exceeds_noise and not math.isnan(gap_s):
                u_dark_drift = math.sqrt(wander.variance_per_s * gap_s)
            flags |= Flag.SINGLE_READING * (len(dark_block.signal) == 1)
        elif block.role in matcher.dark_roles:
            flags |= Flag.NO_DARK

        readings = _of_channel(block, channel)
        value, monitor, net_monitor = _mean(readings), 1.0, 1.0
        if len(block.monitor):
            monitor = _mean(block.monitor)
            net_monitor = monitor - dark.monitor
            if net_monitor <= 0:
                flags |= Flag.NO_INCIDENT_LIGHT
                net_monitor = math.nan
            else:
                readings = readings - (value - dark.value) / net_monitor * block.monitor
        scatter = block_scatter(block, readings)
        if scatter.u == 0:
            flags |= Flag.SINGLE_READING if len(readings) == 1 else Flag.ZERO_SPREAD
        if scatter.correlated and block.role == "reflected":
            flags |= Flag.CORRELATED

        settings = (block.gain_v_per_a, block.range, block.monitor_range)
        darkness = (0.0, dark_row, u_dark_drift)
        self._lights.append(
            Mean(block.number, value, scatter.u, scatter.dof, monitor, *darkness, *settings, pose)
        )
        scale = net_monitor * (1.0 if math.isnan(block.gain_v_per_a) else block.gain_v_per_a)
        u = math.hypot(scatter.u, dark.u) / scale
        if block.role == "reflected" and abs(value - dark.value) / scale <= _WEAK * u:
            flags |= Flag.WEAK
        return Net(len(self._lights) - 1, (value - dark.value) / scale, u, time_s, flags)

    def _dark_row(self, block: Block, channel: int | None) -> int:
        if (block.number, channel) not in self._dark_rows:
            monitor = (0.0, 0.0)
            if len(block.monitor):
                monitor = _mean(block.monitor), block_scatter(block, block.monitor).u
            readings = _of_channel(block, channel)
            scatter = block_scatter(block, readings)
            dark = Mean(block.number, _mean(readings), scatter.u, scatter.dof, *monitor)
            setting, time_s = (setting_of(block), channel), mean_time_s(block)
            before, before_s = self._last_dark.get(setting, (dark, math.nan))
            if time_s > before_s:
                change, noise = dark.value - before.value, dark.u**2 + before.u**2
                self._wander[setting].add(change, noise, time_s - before_s)
            self._last_dark[setting] = dark, time_s
            self._dark_rows[block.number, channel] = len(self._darks)
            self._darks.append(dark)
        return self._dark_rows[block.number, channel]
