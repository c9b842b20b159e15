"""Keeps pairs of parts apart, in poses and along whole legs.

A leg is a block of coordinates, since separate controllers may be anywhere along their own
travel. No point of a part moves farther than each angle's change times its longest possible
lever, so a distance at the block's middle that exceeds this clears the whole block. Blocks that
are not cleared are divided.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gonio.geometry.angles import Floats
from gonio.geometry.arms import turn
from gonio.geometry.distances import Solids, capsules, distance
from gonio.planning.cell import FIXED, HOLDER, RING, Capsule, Part
from gonio.planning.mechanism import Mechanism

Mask: TypeAlias = NDArray[np.bool_]

# Division ends here: a leg that comes this close to the clearance counts as breaking it.
_RESOLUTION_MM = 0.25
# A pose must keep this much more, so that the legs from it can be proved clear.
_SPARE_MM = 1.0
_PIECES = np.array([-0.75, -0.25, 0.25, 0.75])
_MOST_BLOCKS = 3000  # of one leg
_BATCH = 40_000  # blocks times pairs; each takes up to a kilobyte
# Two boxes cost as much as 24 capsules, so those farther apart are left to the rough bound.
_NEAR_BOXES_MM = 60.0


def solids_of(parts: Sequence[Part]) -> Solids:
    """In the frames of their links."""
    ends = np.array([p[2:4] if isinstance(p, Capsule) else (p[2], p[2]) for p in parts], float)
    radii = np.array([p.radius_mm if isinstance(p, Capsule) else 0.0 for p in parts], float)
    solids = capsules(ends[:, 0], ends[:, 1], radii)
    for index, part in enumerate(parts):
        if not isinstance(part, Capsule):
            solids.rotation[index] = turn("z", part.turn_deg)
            solids.half[index] = np.divide(part.size_mm, 2)
    return solids


class Clearance:
    """Each pair lists the part on the lower link first."""

    def __init__(
        self,
        mechanism: Mechanism,
        parts: Sequence[Part],
        pairs: Sequence[tuple[int, int]],
        clearance_mm: float,
    ) -> None:
        self.mechanism, self.parts, self.clearance_mm = mechanism, parts, clearance_mm
        self._solids = solids_of(parts)
        self._link = np.array([part.link for part in parts])
        self._a, self._b = np.array(pairs).T
        self._boxes = self._solids.is_box[self._a] & self._solids.is_box[self._b]
        self._corners = self._solids.corners()
        self._carried = np.flatnonzero((self._link != FIXED) & (self._link != RING))
        # Turning the ring changes neither a part's heights nor its distances from the axis.
        axis = capsules(np.array([[0, 0, -1e6]]), np.array([[0, 0, 1e6]]), np.zeros(1))
        self._inner = distance(self._solids, axis.take(np.zeros(len(parts), dtype=int)))
        self._inner[self._carried] = -np.inf
        self._extents = _extents(self._corners, self._solids.radius)
        # What both parts share moves neither against the other.
        levers, driven = self._levers()
        self._lever = np.where(
            driven[self._a] & driven[self._b], 0, levers[self._a] + levers[self._b]
        )
        # A pose that is read back may differ from the planned one by the tolerances.
        self.needed_mm = clearance_mm + self._lever @ mechanism.tolerance

    def _levers(self) -> tuple[Floats, Mask]:
        """The most mm that a part moves per unit of each coordinate, and whether it does."""
        link, corners, arm = self._link, self._corners, self.mechanism.arm
        levers = np.zeros((len(link), len(self.mechanism.names)))
        driven = np.zeros(levers.shape, dtype=bool)
        levers[:, -1], driven[:, -1] = self._extents[0] - self._solids.radius, link == RING
        size = np.linalg.norm(corners, axis=2).max(axis=1)
        if arm:
            offsets = np.vstack([arm.offsets_mm, np.zeros(3)])
            chain = np.concatenate([[0.0], np.cumsum(np.linalg.norm(offsets, axis=1))])
            for joint, across in enumerate([[0, 1], [0, 2], [0, 2], [0, 1], [0, 2], [0, 1]]):
                own = np.linalg.norm(corners[:, :, across], axis=2).max(axis=1)
                beyond = np.hypot(*offsets[joint + 1, across]) + chain[link] - chain[joint + 2]
                levers[:, joint] = np.where(link == joint + 1, own, beyond + size)
                driven[:, joint] = (link > joint) & (link != RING)
        else:
            levers[:, :3], driven[:, :3] = size[:, None], (link == HOLDER)[:, None]
            levers[:, 3], driven[self._carried, 3] = np.degrees(1.0), True
        return np.radians(levers) * driven, driven

    def placed(self, row: Floats) -> Solids:
        """All parts in the lab's frame."""
        return self.at(slice(None), 0, *self.mechanism.frames(row[None]))

    def at(self, part: Any, row: Any, rotations: Floats, origins: Floats) -> Solids:
        """Some parts in the lab's frame, each in its own row of `Mechanism.frames`."""
        link = self._link[part]
        return self._solids.take(part).moved(rotations[row, link], origins[row, link])

    def top_mm(self, rows: Floats) -> Floats:
        """The height of the highest point of the arm, the holder and the sample."""
        return np.asarray(self._carried_extents(*self.mechanism.frames(rows))[2].max(axis=1))

    def pose_faults(self, rows: Floats) -> list[Any]:
        """For each row None, or the worst pair as (name, name, distance in mm)."""
        faults: list[Any] = []
        size, needed = max(_BATCH // len(self._a), 1), self.needed_mm + _SPARE_MM
        for first in range(0, len(rows), size):
            gaps = self.gaps(rows[first : first + size], needed)
            worst = (gaps - needed).argmin(axis=1)
            for gap, pair in zip(gaps[np.arange(len(gaps)), worst], worst, strict=True):
                faults.append(self._fault(pair, gap) if gap < needed[pair] else None)
        return faults

    def leg_faults(self, starts: Floats, ends: Floats, escape: Mask | None = None) -> list[Any]:
        """As `pose_faults`, anywhere along each leg and for any timing of the controllers.

        A leg marked in `escape` starts inside the clearance, and may use half of what is left.
        """
        needed = np.broadcast_to(self.needed_mm, (len(starts), len(self._a)))
        if escape is not None and escape.any():
            needed, limit = needed.copy(), self.needed_mm + _SPARE_MM
            gaps = self.gaps(starts[escape], limit)
            needed[escape] = np.where(gaps < limit, gaps.clip(0) / 2, self.needed_mm)
        faults: list[Any] = [None] * len(starts)
        failed, spent = np.zeros(len(starts), dtype=bool), np.zeros(len(starts), dtype=int)
        size = max(_BATCH // len(self._a), 1)
        whole = np.arange(len(starts)), (starts + ends) / 2, (ends - starts) / 2
        stack: list[Sequence[Any]] = [(*whole, np.ones(needed.shape, dtype=bool))]
        while stack:
            blocks = stack.pop()
            if len(blocks[0]) > size:
                stack.append([column[size:] for column in blocks])
            alive = np.flatnonzero(~failed[blocks[0][:size]])
            leg, middle, half, unclear = (column[alive] for column in blocks)
            gaps = self._narrow(middle, np.abs(half), needed[leg], unclear)
            spare = np.where(unclear, gaps - needed[leg], np.inf)
            np.add.at(spent, leg, 1)
            least = spare.min(axis=1)
            lost = (least < _RESOLUTION_MM) | ((spent[leg] > _MOST_BLOCKS) & (least < np.inf))
            for block in np.flatnonzero(lost):
                pair = spare[block].argmin()
                faults[leg[block]] = self._fault(pair, gaps[block, pair])
            failed[leg[lost]] = True
            if (rest := ~failed[leg] & (least < np.inf)).any():
                stack.append(self._divided(leg[rest], middle[rest], half[rest], unclear[rest]))
        return faults

    def _narrow(self, middle: Floats, half: Floats, needed: Floats, unclear: Mask) -> Floats:
        """Strike the pairs that each block is sure to keep apart off `unclear`."""
        frames = self.mechanism.frames(middle)
        gaps = self._rough_gaps(*frames)
        travel = half[:, :-1] @ self._lever[:, :-1].T
        unclear &= gaps - travel < needed
        self._refine(gaps, unclear & ~(self._boxes & (gaps > needed + _NEAR_BOXES_MM)), *frames)
        unclear &= gaps - travel - half[:, -1:] * self._lever[:, -1] < needed
        return gaps

    def _divided(self, leg: Any, middle: Floats, half: Floats, unclear: Mask) -> list[Any]:
        """Quarter each block along the controller that moves its unclear pairs most."""
        groups = self.mechanism.groups
        travel = [
            ((np.abs(half) * (groups == group)) @ self._lever.T * unclear).max(axis=1)
            for group in range(groups[-1] + 1)
        ]
        along = groups == np.argmax(travel, axis=0)[:, None]
        middles = middle[:, None] + _PIECES[:, None] * (half * along)[:, None]
        columns = leg, np.where(along, half / len(_PIECES), half), unclear
        legs, halves, masks = (np.repeat(column, len(_PIECES), axis=0) for column in columns)
        return [legs, middles.reshape(halves.shape), halves, masks]

    def gaps(self, rows: Floats, exact_below: Floats) -> Floats:
        """For each row and pair, the distance or a lower bound of it."""
        frames = self.mechanism.frames(rows)
        gaps = self._rough_gaps(*frames)
        self._refine(gaps, gaps < exact_below, *frames)
        return gaps

    def _carried_extents(self, rotations: Floats, origins: Floats) -> Floats:
        link = self._link[self._carried]
        corners = self._corners[self._carried] @ rotations[:, link].swapaxes(2, 3)
        return _extents(corners + origins[:, link, None], self._solids.radius[self._carried])

    def _rough_gaps(self, rotations: Floats, origins: Floats) -> Floats:
        """Lower bounds (N, pairs) that hold at every ring angle."""
        extents = np.repeat(self._extents[:, None], len(origins), axis=1)
        extents[:, :, self._carried] = self._carried_extents(rotations, origins)
        (outer, bottom, top), a, b = extents, self._a, self._b
        across = np.maximum(self._inner[a] - outer[:, b], self._inner[b] - outer[:, a])
        up = np.maximum(bottom[:, a] - top[:, b], bottom[:, b] - top[:, a])
        rough = np.maximum(across, up)
        return np.where(rough > 0, rough, -np.inf)

    def _refine(self, gaps: Floats, chosen: Mask, rotations: Floats, origins: Floats) -> None:
        row, pair = np.nonzero(chosen)
        if len(row):
            a, b = (self.at(part[pair], row, rotations, origins) for part in (self._a, self._b))
            gaps[row, pair] = distance(a, b)

    def _fault(self, pair: Any, gap_mm: Any) -> tuple[str, str, float]:
        return self.parts[self._a[pair]].name, self.parts[self._b[pair]].name, float(gap_mm)


def _extents(corners: Floats, radius: Floats) -> Floats:
    """The greatest distance from the ring's axis, and the least and greatest height."""
    x, y, z = np.ascontiguousarray(np.moveaxis(corners, (-1, -2), (0, 1)))
    outer = np.sqrt((x * x + y * y).max(axis=0))
    return np.stack([outer + radius, z.min(axis=0) - radius, z.max(axis=0) + radius])
