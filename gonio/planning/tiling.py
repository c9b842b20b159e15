"""The split of a scan into brackets, each some wavelengths at some views, for the least time."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gonio.model.arrays import Floats


class Costs(NamedTuple):
    """Typical seconds. Arrays have an entry for each wavelength, in the order of the sweep."""

    tune_s: Floats  # from the wavelength before
    point_s: Floats  # reading the sample in all states of polarization
    incident_s: Floats  # reading the incident beam once
    view_s: float  # from one view to the next
    trip_s: float  # from the incident beam to the sample and back


def tiles(costs: Costs, views: int, limit_s: float) -> Iterator[tuple[slice, slice]]:
    """Views and wavelengths. A bracket outlasts the limit only if a single point does."""
    count = len(costs.tune_s)
    tune, point, incident = (np.concatenate([[0.0], np.cumsum(each)]) for each in costs[:3])
    widest = int(min(count, limit_s / costs.point_s.min() + 1))
    # The best way to measure the first j wavelengths ends with the chunk that begins at start[j].
    total_s, start, brackets = np.zeros(count + 1), [0] * (count + 1), [0] * (count + 1)
    for end in range(1, count + 1):
        first = np.arange(max(end - widest, 0), end)
        sweep_s = tune[end] - tune[first + 1]
        fixed_s = costs.trip_s + 2 * (sweep_s + incident[end] - incident[first])
        # At each view either the monochromator sweeps, or the view comes round at each wavelength.
        moves_s = np.minimum(costs.view_s + sweep_s, (end - first) * costs.view_s + sweep_s / views)
        view_s = moves_s + point[end] - point[first]
        fitting = np.floor((limit_s - fixed_s) / view_s)
        needed = np.ceil(views / np.maximum(fitting, 1))
        candidates_s = total_s[first] + needed * fixed_s + views * view_s
        candidates_s[:-1][fitting[:-1] < 1] = np.inf
        best = int(candidates_s.argmin())
        total_s[end], start[end], brackets[end] = candidates_s[best], first[best], int(needed[best])
    ends = [count]
    while start[ends[-1]]:
        ends.append(start[ends[-1]])
    for end in reversed(ends):
        cuts = np.linspace(0, views, brackets[end] + 1).round().astype(int).tolist()
        for low, high in pairwise(cuts):
            yield slice(low, high), slice(int(start[end]), int(end))


def nested(sizes: Sequence[int], steps_s: Sequence[float]) -> list[tuple[int, ...]]:
    """Every combination of indices. The cheapest changes most often, and runs back and forth."""
    axes = sorted(range(len(sizes)), key=lambda axis: -steps_s[axis])
    combinations: list[tuple[int, ...]] = [()]
    for axis in axes:
        forth = range(sizes[axis])
        combinations = [
            (*outer, index)
            for turn, outer in enumerate(combinations)
            for index in (reversed(forth) if turn % 2 else forth)
        ]
    places = [axes.index(axis) for axis in range(len(sizes))]
    return [tuple(each[place] for place in places) for each in combinations]
