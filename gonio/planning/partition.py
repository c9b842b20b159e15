"""Divides a scan into brackets so that it takes the least time, and orders the steps within one.

A bracket covers a run of consecutive wavelengths at a run of consecutive views. Each costs a trip
to the incident beam and two sweeps there, so few large brackets are quickest, but none may last
longer than a limit. Dynamic programming finds the best runs of wavelengths. For each run, the views
are shared evenly among as few brackets as the limit allows.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gonio.model.arrays import Floats


class BracketCosts(NamedTuple):
    """The typical durations of a bracket's parts. Arrays go by wavelength, in the sweep's order."""

    tune_s: Floats  # tuning from the wavelength before
    point_s: Floats  # reading the sample in all states of polarization
    incident_s: Floats  # reading the incident beam once
    view_s: float  # moving from one view to the next
    trip_s: float  # moving from the incident beam to the sample and back


def partition(
    costs: BracketCosts, view_count: int, limit_s: float
) -> Iterator[tuple[slice, slice]]:
    """Yield the views and the wavelengths of each bracket.

    A bracket lasts longer than the limit only if a single point does.
    """
    for wavelengths, bracket_count in _wavelength_runs(costs, view_count, limit_s):
        cuts = np.linspace(0, view_count, bracket_count + 1).round().astype(int).tolist()
        for low, high in pairwise(cuts):
            yield slice(low, high), wavelengths


def _wavelength_runs(
    costs: BracketCosts, view_count: int, limit_s: float
) -> list[tuple[slice, int]]:
    """Return the quickest runs of wavelengths, each with the number of brackets that it needs."""
    count = len(costs.tune_s)
    tune_sum_s, point_sum_s, incident_sum_s = (
        np.concatenate([[0.0], np.cumsum(each)])
        for each in (costs.tune_s, costs.point_s, costs.incident_s)
    )
    longest_run = int(min(count, limit_s / costs.point_s.min() + 1))
    # The quickest way to measure the first j wavelengths takes total_s[j]. Its last run begins at
    # wavelength start[j], and has brackets[j] brackets.
    total_s, start, brackets = np.zeros(count + 1), [0] * (count + 1), [0] * (count + 1)
    for end in range(1, count + 1):
        first = np.arange(max(end - longest_run, 0), end)  # where the last run could begin
        sweep_s = tune_sum_s[end] - tune_sum_s[first + 1]
        overhead_s = costs.trip_s + 2 * (sweep_s + incident_sum_s[end] - incident_sum_s[first])
        # Either the monochromator sweeps at each view, or all views are visited at each wavelength.
        moves_s = np.minimum(
            costs.view_s + sweep_s, (end - first) * costs.view_s + sweep_s / view_count
        )
        per_view_s = moves_s + point_sum_s[end] - point_sum_s[first]
        views_per_bracket = np.floor((limit_s - overhead_s) / per_view_s)
        needed = np.ceil(view_count / np.maximum(views_per_bracket, 1))
        candidates_s = total_s[first] + needed * overhead_s + view_count * per_view_s
        # The last candidate is a single wavelength, which is allowed even if it is too long.
        candidates_s[:-1][views_per_bracket[:-1] < 1] = np.inf
        best = int(candidates_s.argmin())
        total_s[end] = candidates_s[best]
        start[end], brackets[end] = int(first[best]), int(needed[best])

    runs, end = [], count
    while end > 0:
        runs.append((slice(start[end], end), brackets[end]))
        end = start[end]
    return runs[::-1]


def serpentine(sizes: Sequence[int], steps_s: Sequence[float]) -> list[tuple[int, ...]]:
    """Return every index of a grid, in an order in which one axis moves one step at a time.

    `steps_s` has the time of one step along each axis. The quickest axis is the innermost loop,
    and inner loops run back and forth.
    """
    slowest_first = sorted(range(len(sizes)), key=lambda axis: -steps_s[axis])
    combinations: list[tuple[int, ...]] = [()]
    for axis in slowest_first:
        forward = range(sizes[axis])
        combinations = [
            (*outer, index)
            for sweep, outer in enumerate(combinations)
            for index in (reversed(forward) if sweep % 2 else forward)
        ]
    depths = [slowest_first.index(axis) for axis in range(len(sizes))]
    return [tuple(each[depth] for depth in depths) for each in combinations]
