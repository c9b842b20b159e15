"""Averages blocks of readings, and links each to the mean of its dark block.

The net signal is S = (light − dark) / (gain × (monitor − monitor's dark)). It is computed here only
for the flags and the estimate of drift. The means are stored separately, so that the module `ratio`
can form S again with each of them as an input quantity of the budget.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gonio.config.optics import DetectorSection
from gonio.evaluation.darks import DarkHistory, mean_time_s, share_of_other
from gonio.evaluation.matching import BlockMatcher, gain_settings
from gonio.evaluation.signals import BeamMeans, BlockMean, BlockMeans
from gonio.model.arrays import Floats
from gonio.model.blocks import Block
from gonio.model.flags import Flag
from gonio.uncertainty.repeated import Scatter, scatter_of_mean

_WEAK_BELOW_U = 5.0  # a net signal within this many standard uncertainties of zero is weak


class NetSignal(NamedTuple):
    """The net signal S of one block at one wavelength.

    Attributes:
        row: The block's row in the table of light means.
        value: S, which is NaN if the monitor saw no light.
        u: Its standard uncertainty from noise.
        time_s: The middle of the block.
        flags: What its readings give cause to warn of.
    """

    row: int
    value: float
    u: float
    time_s: float
    flags: Flag


class _DarkLink(NamedTuple):
    """Where a block's dark signal comes from. `BlockMean` describes the fields."""

    row: int = -1
    other_row: int = -1
    other_share: float = 0.0
    u: float = 0.0


def block_scatter(block: Block, readings: Floats) -> Scatter:
    """Return the type A uncertainty of the mean of a series that was read during a block.

    It allows for the correlation that the meter's low-pass filter causes between readings.
    """
    spacing = math.inf  # between readings, in time constants of the filter
    if block.filter_order and len(readings) > 1:
        spacing = float(block.time_s[-1] - block.time_s[0]) / (len(readings) - 1) / block.filter_s
    return scatter_of_mean(readings, spacing, block.filter_order, block.sequential)


def _mean(readings: Floats) -> float:
    return float(readings.sum()) / len(readings)


def _of_channel(block: Block, channel: int | None) -> Floats:
    return block.signal if channel is None else block.signal[:, channel]


class BlockAverager:
    """Collects the means of one beam, reflected or incident, over a whole run."""

    def __init__(self, detectors: Mapping[str, DetectorSection]) -> None:
        self._lights: list[BlockMean] = []
        self._darks: list[BlockMean] = []
        self._nets: dict[tuple[int, int | None], NetSignal] = {}
        self._dark_rows: dict[tuple[int, int | None], int] = {}
        self._spectra: dict[int, Floats] = {}
        self._history = DarkHistory(detectors)

    def means(self) -> BeamMeans:
        """Return the tables of all means so far."""
        light = BlockMeans.of(self._lights, BlockMean(value=1.0, monitor=1.0))
        return BeamMeans(light, BlockMeans.of(self._darks, BlockMean()), dict(self._spectra))

    def copy_for_trial(self) -> "BlockAverager":
        """Return an independent copy, for the provisional results of a bracket that is still open.

        This averager must not have been given any block of that bracket.
        """
        other = BlockAverager({})
        other._lights, other._darks = list(self._lights), list(self._darks)
        other._spectra, other._history = dict(self._spectra), self._history.copy()
        return other

    def next_bracket(self) -> None:
        """Drop the caches of the finished bracket. Its means stay in the tables."""
        self._nets.clear()
        self._dark_rows.clear()

    def net(
        self, block: Block, channel: int | None, matcher: BlockMatcher, pose: int = -1
    ) -> NetSignal:
        """Return a block's net signal, adding its mean to the table on first use.

        `channel` picks one wavelength of a spectrum, and `pose` is the block's row among the poses.
        """
        if (block.number, channel) not in self._nets:
            self._nets[block.number, channel] = self._average(block, channel, matcher, pose)
        return self._nets[block.number, channel]

    def _average(
        self, block: Block, channel: int | None, matcher: BlockMatcher, pose: int
    ) -> NetSignal:
        flags = Flag(0)
        dark, link = BlockMean(), _DarkLink()
        if dark_block := matcher.dark(block):
            link = self._link(block, dark_block, channel, matcher)
            dark = self._darks[link.row]
            if len(dark_block.signal) == 1:
                flags |= Flag.SINGLE_READING
        elif block.role in matcher.dark_roles:
            flags |= Flag.NO_DARK

        if channel is not None and block.number not in self._spectra:
            count = len(block.signal)
            u = block.signal.std(axis=0, ddof=int(count > 1)) / math.sqrt(count)
            unlit = dark_block.signal.mean(axis=0) if dark_block else 0.0
            self._spectra[block.number] = np.array([block.signal.mean(axis=0) - unlit, u])
        readings = _of_channel(block, channel)
        value, monitor, net_monitor = _mean(readings), 1.0, 1.0
        if len(block.monitor):
            monitor = _mean(block.monitor)
            net_monitor = monitor - dark.monitor
            if net_monitor <= 0:
                flags |= Flag.NO_INCIDENT_LIGHT
                net_monitor = math.nan
            else:
                # Fluctuations of the source cancel in the ratio to the monitor, so take them
                # out of the readings before their scatter is measured.
                readings = readings - (value - dark.value) / net_monitor * block.monitor
        scatter = block_scatter(block, readings)
        if scatter.u == 0:
            flags |= Flag.SINGLE_READING if len(readings) == 1 else Flag.ZERO_SPREAD
        if scatter.correlated and block.role == "reflected":
            flags |= Flag.CORRELATED

        self._lights.append(
            BlockMean(
                block=block.number,
                value=value,
                u=scatter.u,
                dof=scatter.dof,
                monitor=monitor,
                dark=link.row,
                other_dark=link.other_row,
                other_share=link.other_share,
                u_dark_drift=link.u,
                gain_v_per_a=block.gain_v_per_a,
                range=block.range,
                monitor_range=block.monitor_range,
                pose=pose,
                readings=len(readings),
                channel=-1 if channel is None else channel,
            )
        )
        divisor = net_monitor * (1.0 if math.isnan(block.gain_v_per_a) else block.gain_v_per_a)
        net, u = (value - dark.value) / divisor, math.hypot(scatter.u, dark.u) / divisor
        if block.role == "reflected" and abs(net) <= _WEAK_BELOW_U * u:
            flags |= Flag.WEAK
        return NetSignal(len(self._lights) - 1, net, u, mean_time_s(block), flags)

    def _link(
        self, light: Block, dark: Block, channel: int | None, matcher: BlockMatcher
    ) -> _DarkLink:
        """Link a block to its dark, and to the one on its other side if the two are to be mixed."""
        if (dark.number, channel) not in self._dark_rows:
            for each in matcher.darks_like(dark):
                self._add_dark(each, channel)
        settings, row = (gain_settings(dark), channel), self._dark_rows[dark.number, channel]
        other = matcher.dark_opposite(light, dark)
        # The few readings of a probe's dark would only add noise.
        too_short = other is None or len(other.signal) < min(len(light.signal), len(dark.signal))
        if other is None or too_short or not (share := share_of_other(light, dark, other)):
            return _DarkLink(row, u=self._history.u(settings, light, [(1.0, dark)]))
        u = self._history.u(settings, light, [(1 - share, dark), (share, other)])
        return _DarkLink(row, self._dark_rows[other.number, channel], share, u)

    def _add_dark(self, block: Block, channel: int | None) -> None:
        """Average a dark block into the table of darks."""
        monitor, u_monitor = 0.0, 0.0
        if len(block.monitor):
            monitor, u_monitor = _mean(block.monitor), block_scatter(block, block.monitor).u
        readings = _of_channel(block, channel)
        scatter = block_scatter(block, readings)
        dark = BlockMean(block.number, _mean(readings), scatter.u, scatter.dof, monitor, u_monitor)
        self._history.add((gain_settings(block), channel), block, dark)
        self._dark_rows[block.number, channel] = len(self._darks)
        self._darks.append(dark)
