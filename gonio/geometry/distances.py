"""Exact distances between capsules and boxes, many pairs at once, for collision checks.

Every solid is a box, its core, grown by a radius. A capsule's core is a line segment. So every case
reduces to the distance from a segment to a box, less the two radii. All lengths are in one unit of
the caller's choice.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gonio.geometry.angles import Floats

# The corners of a cube from −1 to 1, and its edges as pairs of indices into them.
CORNERS = np.array(list(product((-1.0, 1.0), repeat=3)))
EDGES = np.array([(i, i | bit) for i in range(8) for bit in (1, 2, 4) if not i & bit])


class Solids(NamedTuple):
    """N solids, each a box grown by a radius. A capsule's box has no extent along x and y.

    Attributes:
        rotation: From each solid's own frame to the common one, shape (N, 3, 3).
        centre: The centre of each box, shape (N, 3).
        half: Half of each box's size along its own axes, shape (N, 3).
        radius: How far each surface lies outside its box, shape (N,).
    """

    rotation: Floats
    centre: Floats
    half: Floats
    radius: Floats

    @property
    def is_box(self) -> Any:
        """For each solid, whether it is a box rather than a capsule."""
        return self.half[:, :2].any(axis=1)

    def take(self, index: Any) -> "Solids":
        """Return the solids that a numpy index or mask selects."""
        return Solids(*(field[index] for field in self))

    def moved(self, rotation: Floats, origin: Floats) -> "Solids":
        """Return the solids, each rotated (N, 3, 3) about zero and then shifted by `origin`."""
        centre = origin + np.einsum("nij,nj->ni", rotation, self.centre)
        return Solids(rotation @ self.rotation, centre, self.half, self.radius)

    def corners(self) -> Floats:
        """Return the corners of the boxes, without the radius: shape (N, 8, 3)."""
        offsets = (CORNERS * self.half[:, None]) @ self.rotation.swapaxes(1, 2)
        return np.asarray(self.centre[:, None] + offsets)


def capsules(start: Floats, end: Floats, radius: Floats) -> Solids:
    """Return the capsules around the segments from `start` to `end`, both of shape (N, 3)."""
    x, y, z = (end - start).T
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    ct, st, cp, sp = np.cos(theta), np.sin(theta), np.cos(phi), np.sin(phi)
    zero = np.zeros_like(x)
    rotation = np.array([[cp * ct, -sp, cp * st], [sp * ct, cp, sp * st], [-st, zero, ct]])
    half = np.stack([zero, zero, np.linalg.norm(end - start, axis=1) / 2], axis=1)
    return Solids(np.moveaxis(rotation, -1, 0), (start + end) / 2, half, radius)


def distance(a: Solids, b: Solids) -> Floats:
    """Return the distance between the surfaces of `a[i]` and `b[i]`; ≤ 0 where they overlap."""
    between_cores, a_is_box, b_is_box = np.empty(len(a.radius)), a.is_box, b.is_box
    for capsule, other, pairs in ((b, a, ~b_is_box), (a, b, b_is_box & ~a_is_box)):
        if pairs.any():
            between_cores[pairs] = _axis_to_box(capsule.take(pairs), other.take(pairs))
    both_boxes = a_is_box & b_is_box
    if both_boxes.any():
        # Of the two nearest points of two boxes, one can always be chosen on an edge.
        one, two = a.take(both_boxes), b.take(both_boxes)
        between_cores[both_boxes] = np.minimum(_edges_to_box(one, two), _edges_to_box(two, one))
    return between_cores - a.radius - b.radius


def _axis_to_box(capsule: Solids, box: Solids) -> Floats:
    """Return the distance from each capsule's axis to the other solid's core."""
    middle = np.einsum("ni,nij->jn", capsule.centre - box.centre, box.rotation)
    half_axis = (
        np.einsum("ni,nij->jn", capsule.rotation[:, :, 2], box.rotation) * capsule.half[:, 2]
    )
    return _segment_to_box(middle - half_axis, 2 * half_axis, box.half.T)


def _edges_to_box(solid: Solids, box: Solids) -> Floats:
    """Return the least distance from the twelve edges of each solid's core to the other core."""
    corners = ((solid.corners() - box.centre[:, None]) @ box.rotation).transpose(2, 0, 1)
    start, end = (corners[:, :, EDGES[:, k]].reshape(3, -1) for k in (0, 1))
    each = _segment_to_box(start, end - start, np.repeat(box.half.T, len(EDGES), axis=1))
    return np.asarray(each.reshape(-1, len(EDGES)).min(axis=1))


def _segment_to_box(start: Floats, step: Floats, half: Floats) -> Floats:
    """Return the distances from the segments `start + t * step`, 0 ≤ t ≤ 1, to boxes.

    All arguments have shape (3, N) and are in the box's frame. The squared distance is convex in t,
    and its slope is linear between the points where the segment crosses the planes of the faces. So
    the minimum is found exactly, by interpolating between the last such point where the slope is
    negative and the first where it is not.
    """
    nonzero_step = np.where(np.abs(step) < 1e-12, 1e-12, step)
    ends = np.broadcast_to([[0.0], [1.0]], (2, start.shape[1]))
    # The segment's ends, and where it crosses the planes of the six faces.
    t = np.concatenate([ends, (half - start) / nonzero_step, (-half - start) / nonzero_step]).clip(
        0.0, 1.0
    )

    def outside(at: Floats) -> Floats:
        """Return the vector to the segment's point at `at` from the box's nearest point."""
        point = start + at * step
        return point - np.minimum(np.maximum(point, -half), half)

    slope = (outside(t[:, None]) * step).sum(axis=1)
    falling = slope < 0
    low, high = np.where(falling, t, 0.0).max(axis=0), np.where(falling, 1.0, t).min(axis=0)
    slope_low = np.where(falling, slope, slope[0]).max(axis=0)
    slope_high = np.where(falling, slope[1], slope).min(axis=0)
    fraction = np.divide(
        slope_low, slope_low - slope_high, out=np.zeros_like(low), where=slope_high > slope_low
    )
    nearest = low + fraction.clip(0, 1) * (high - low)
    return np.asarray(np.linalg.norm(outside(nearest), axis=0))
