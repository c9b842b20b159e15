"""What stands in the light's way, between the sample and either instrument."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from gonio.config.bench import Bench
from gonio.config.cell import footprint_mm
from gonio.geometry.angles import Floats
from gonio.geometry.distances import capsules, distance
from gonio.planning import cell
from gonio.planning.clearance import Clearance
from gonio.planning.mechanism import Mechanism

_POSES_AT_ONCE = 1000
# Where along the measured area's long axis the rays of the fan start.
_FAN = np.linspace(-1.0, 1.0, 9)


class Shadows:
    """Light ends on the sample and in its own instrument, and passes no holder behind it.

    An oblique beam draws the measured area out into an ellipse. The other instrument sees all of
    that ellipse, so its light path is checked as a fan.
    """

    def __init__(
        self, bench: Bench, solids: Sequence[cell.Part], mechanism: Mechanism, by_edge: bool
    ) -> None:
        paths = cell.light_paths(bench)
        parts = self._parts = [*solids, *paths]
        harmless = ("sample",) if by_edge else ("sample", "holder", "column")
        pairs = [
            (solid, path)
            for solid, path in product(range(len(solids)), range(len(solids), len(parts)))
            if parts[solid].name not in harmless
            and parts[path].name != f"light path of the {parts[solid].name}"
        ]
        self._mechanism, self._clearance = mechanism, Clearance(mechanism, parts, pairs, 0.0)
        self._solid, self._path = np.array(pairs).T
        self._radius_mm = footprint_mm(bench)
        narrow_on_ring = bench.reads_radiance != bench.source_on_ring
        self._narrow_link = cell.RING if narrow_on_ring else cell.FIXED
        self._fans = np.array([parts[path].link != self._narrow_link for path in self._path])
        self._length_mm = max(p.end_mm[0] for p in paths if p.link != self._narrow_link)

    def faults(self, rows: Floats, on_sample: bool = True) -> list[str | None]:
        faults: list[str | None] = []
        for first in range(0, len(rows), _POSES_AT_ONCE):
            spare = self._gaps(rows[first : first + _POSES_AT_ONCE], on_sample)
            spare -= self._clearance.needed_mm
            for row, pair in enumerate(spare.argmin(axis=1)):
                faults.append(self._words(pair) if spare[row, pair] < 0 else None)
        return faults

    def _gaps(self, rows: Floats, on_sample: bool) -> Floats:
        frames = self._mechanism.frames(rows)
        tips = self._tips_mm(frames[0]) * on_sample
        reach = self._clearance.needed_mm + np.linalg.norm(tips, axis=1)[:, None] * self._fans
        gaps = self._clearance.gaps(rows, reach)
        row, pair = np.nonzero((gaps < reach) & self._fans)
        solid, path = (self._clearance.at(p[pair], row, *frames) for p in (self._solid, self._path))
        ends = path.centre + np.multiply.outer([-1, 1], path.rotation[:, :, 2] * path.half[:, 2:])
        lean = (1 - np.linalg.norm(ends, axis=2, keepdims=True) / self._length_mm) * tips[row]
        for share in _FAN if len(row) else ():
            start, end = ends + share * lean
            ray = distance(solid, capsules(start, end, path.radius))
            gaps[row, pair] = np.minimum(gaps[row, pair], ray)
        return gaps

    def _tips_mm(self, rotations: Floats) -> Floats:
        """By how much the ellipse is longer than the beam's own circle, as a vector in the lab."""
        beam = rotations[:, self._narrow_link, :, 0]
        normal = rotations[:, cell.HOLDER] @ self._mechanism.wedge[:, 2]
        cosine = np.sum(beam * normal, axis=1, keepdims=True)
        along, cosine = beam - cosine * normal, np.abs(cosine).clip(1e-3, 1)
        # `along` has the length sin θ, and (1/cos θ − 1) / sin θ = tan(θ/2) / cos θ.
        return np.asarray(self._radius_mm * along * np.tan(np.arccos(cosine) / 2) / cosine)

    def _words(self, pair: int) -> str:
        solid, path = (self._parts[each[pair]].name for each in (self._solid, self._path))
        verb = "shadow" if solid in ("source", "detector") else "stand in"
        return f"the {solid} would {verb} the {path}"
