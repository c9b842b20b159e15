"""Paths between poses: the direct leg, or else the quickest safe detour of a few kinds."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from gonio.errors import RefusedError
from gonio.planning.mechanism import ROUNDING, Pose, rows
from gonio.planning.workspace import Workspace

Pair: TypeAlias = tuple[Pose, Pose]
# Every stop, from the start to the end; or why there is no way.
Route: TypeAlias = tuple[Pose, ...] | str

_MOST_ROUTES = 100_000
_MOST_POSES = 100_000
_DETOURS_AT_ONCE = 200
_UPRIGHT: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0, 45.0, 0.0)  # with the wrist off its singularity


class Routes:
    """`hub` gives the pose that every placed pose on its side of the ring is connected to."""

    def __init__(self, workspace: Workspace, home: Pose, hub: Callable[[Pose], Pose]) -> None:
        self._workspace, self._mechanism = workspace, workspace.mechanism
        self._home, self._hub = home, hub
        self._routes: OrderedDict[Pair, Route] = OrderedDict()
        # Poses that keep the clearance, and the same as rows.
        self._safe: set[Pose] = set()
        self._listed: list[Pose] = []
        self._table = np.empty((0, len(self._mechanism.names)))

    def remember(self, poses: Sequence[Pose]) -> None:
        """Take note of poses that were found safe."""
        if len(self._listed) > _MOST_POSES:
            self._safe, self._listed, self._table = set(), [], self._table[:0]
        if new := [pose for pose in dict.fromkeys(poses) if pose not in self._safe]:
            self._safe.update(new)
            self._listed += new
            self._table = np.concatenate([self._table, rows(new)])

    def _snapped(self, pose: Pose) -> Pose:
        """The known pose that a read-back one stands for; the clearance allows for the gap."""
        if pose in self._safe:
            return pose
        tolerance = self._mechanism.tolerance + ROUNDING
        near = np.flatnonzero(np.abs(self._table[:, -1] - pose.ring_deg) <= tolerance[-1])
        misses = (np.abs(self._table[near] - rows([pose])) / tolerance).max(axis=1)
        return self._listed[near[misses.argmin()]] if (misses <= 1).any() else pose

    def find(self, pairs: Sequence[Pair], by_hub: bool = True) -> list[Route]:
        pairs = [(self._snapped(start), end) for start, end in pairs]
        found = {pair: self._routes[pair] for pair in pairs if pair in self._routes}
        if new := [pair for pair in dict.fromkeys(pairs) if pair not in found]:
            found |= self._search(new, by_hub)
        for pair, route in found.items():
            if by_hub or not isinstance(route, str):
                self._keep(pair, route)
        return [found[pair] for pair in pairs]

    def _keep(self, pair: Pair, route: Route) -> None:
        self._routes[pair] = route
        self._routes.move_to_end(pair)
        if len(self._routes) > _MOST_ROUTES:
            self._routes.popitem(last=False)

    def _search(self, pairs: list[Pair], by_hub: bool) -> dict[Pair, Route]:
        unsafe, cramped = self._unsafe({pose: None for pair in pairs for pose in pair})
        found: dict[Pair, Route] = {}
        for start, end in pairs:
            back = self._routes.get((end, start))
            if not np.isfinite([*start.axes, start.ring_deg]).all():
                found[start, end] = f"the position read back is no number: {start}"
            elif end in unsafe:
                found[start, end] = unsafe[end]
            elif isinstance(back, tuple) and start not in unsafe:
                found[start, end] = back[::-1]
        pairs = [pair for pair in pairs if pair not in found]
        direct = dict(zip(pairs, self._leg_faults(pairs, cramped), strict=True))
        found |= {pair: fault or pair for pair, fault in direct.items()}
        blocked = [pair for pair in pairs if direct[pair]]
        for first in range(0, len(blocked), _DETOURS_AT_ONCE):
            found |= self._detours(blocked[first : first + _DETOURS_AT_ONCE], cramped)
        blocked = [pair for pair in blocked if isinstance(found[pair], str)]
        if by_hub:
            found |= self._by_hubs(blocked)
        for pair in blocked:
            if isinstance(found[pair], str) and pair[0] in cramped:
                found[pair] = (
                    f"no safe path from where the goniometer stands ({unsafe[pair[0]]}); "
                    "move it clear by hand"
                )
            elif isinstance(found[pair], str):
                found[pair] = f"no safe path: on the direct way {direct[pair]}"
        return found

    def _unsafe(self, poses: dict[Pose, None]) -> tuple[dict[Pose, str], set[Pose]]:
        """Why poses cannot be gone to, and which of them are inside the clearance."""
        new = [pose for pose in poses if pose not in self._safe]
        unsafe = {pose: self._mechanism.fault(rows([pose])[0]) for pose in new}
        for pose in new:
            if pose.axes == self._home.axes:  # the wrist is singular there, wherever the ring is
                unsafe[pose] = self._mechanism.fault(rows([pose])[0], singular=True)
        new = [pose for pose in new if np.isfinite(rows([pose])).all()]
        faults = zip(new, self._workspace.pose_faults(rows(new)), strict=True)
        cramped = {pose: fault for pose, fault in faults if fault}
        reasons = {pose: fault for pose, fault in unsafe.items() if fault} | cramped
        self.remember([pose for pose in new if pose not in reasons])
        return reasons, set(cramped)

    def _leg_faults(self, legs: Sequence[Pair], cramped: set[Pose]) -> list[str | None]:
        if not legs:
            return []
        starts, ends = zip(*legs, strict=True)
        escape = np.array([start in cramped for start in starts])
        return self._workspace.leg_faults(rows(starts), rows(ends), escape)

    def _detours(self, pairs: list[Pair], cramped: set[Pose]) -> dict[Pair, Route]:
        options = {pair: list(self._options(*pair)) for pair in pairs}
        legs = list({leg: None for each in options.values() for r in each for leg in pairwise(r)})
        faults = dict(zip(legs, self._leg_faults(legs, cramped), strict=True))
        found: dict[Pair, Route] = {}
        for pair, routes in options.items():
            if safe := [r for r in routes if not any(faults[leg] for leg in pairwise(r))]:
                found[pair] = best = min(safe, key=self._mechanism.route_s)
                self.remember(best[1:-1])
        return found

    def _options(self, start: Pose, end: Pose) -> Iterator[tuple[Pose, ...]]:
        """Some axes before the others, or through a folded or an upright arm."""
        a, b, rings = start.axes, end.axes, (start.ring_deg, end.ring_deg)
        stops = [[Pose(b, rings[0])], [Pose(a, rings[1])]]
        middles = [a[:cut] + b[cut:] for cut in (1, 3)] + [b[:cut] + a[cut:] for cut in (1, 3)]
        hubs = [_UPRIGHT] if self._mechanism.arm else []
        with suppress(RefusedError):  # `place` and `incident` give that reason
            hubs.append(self._workspace.stowed)
        stops += [[Pose(axes, ring) for ring in rings] for axes in middles + hubs]
        for hub in hubs:
            stops.append([Pose(a[:1] + hub[1:], rings[0]), Pose(b[:1] + hub[1:], rings[1])])
        for between in stops:
            if self._mechanism.allowed(rows(between)).all():
                yield tuple(dict.fromkeys([start, *between, end]))

    def _by_hubs(self, pairs: list[Pair]) -> dict[Pair, Route]:
        try:
            stops = [(a, self._hub(a), self._hub(b), b) for a, b in pairs]
        except RefusedError:
            return {}
        pieces = self.find([leg for each in stops for leg in pairwise(each)], by_hub=False)
        found: dict[Pair, Route] = {}
        for number, pair in enumerate(pairs):
            three = [p for p in pieces[3 * number : 3 * number + 3] if not isinstance(p, str)]
            if len(three) == 3:
                route = [pair[0], *(stop for piece in three for stop in piece[1:])]
                found[pair] = (pair[0], *(b for a, b in pairwise(route) if a != b))
        return found
