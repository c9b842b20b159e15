"""The cell around one sample: which poses and legs are safe, and where light is blocked."""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gonio.config.bench import Bench
from gonio.config.sample import Sample
from gonio.geometry.angles import Floats
from gonio.planning import cell
from gonio.planning.clearance import Clearance, Mask
from gonio.planning.mechanism import Mechanism
from gonio.planning.shadows import Shadows

HOME_RING_DEG = 90.0
_STOWED_TRIES = 32


class CapsuleShape(NamedTuple):
    name: str
    start_mm: Floats
    end_mm: Floats
    radius_mm: float


class BoxShape(NamedTuple):
    name: str
    centre_mm: Floats
    size_mm: Floats
    rotation: Floats  # its columns are the box's axes


class Workspace:
    def __init__(self, bench: Bench, sample: Sample, mechanism: Mechanism, by_edge: bool) -> None:
        self.bench, self.mechanism, self._by_edge = bench, mechanism, by_edge
        self._parts, self._paths = cell.parts(bench, sample, by_edge), cell.light_paths(bench)
        pairs = cell.watched_pairs(self._parts, bench.goniometer.is_arm)
        self._solid = Clearance(mechanism, self._parts, pairs, bench.cell.clearance_mm)

    @cached_property
    def _shadows(self) -> Shadows:
        return Shadows(self.bench, self._parts, self.mechanism, self._by_edge)

    def pose_faults(self, rows: Floats) -> list[str | None]:
        return [fault and self._collision(*fault) for fault in self._solid.pose_faults(rows)]

    def leg_faults(self, starts: Floats, ends: Floats, escape: Mask | None = None) -> list[Any]:
        faults = self._solid.leg_faults(starts, ends, escape)
        return [fault and self._collision(*fault) for fault in faults]

    def light_faults(self, rows: Floats, on_sample: bool = True) -> list[str | None]:
        return self._shadows.faults(rows, on_sample)

    def _collision(self, one: str, other: str, gap_mm: float) -> str:
        if gap_mm <= 0:
            return f"the {other} would collide with the {one}"
        return (
            f"the {other} would come within {gap_mm:.1f} mm of the {one}, too close to be sure of "
            f"the clearance of {self.bench.cell.clearance_mm:g} mm"
        )

    @property
    def stowed(self) -> tuple[float, ...]:
        """Axes that keep arm, holder and sample below the light, wherever the ring stands."""
        if isinstance(self._stowed, str):
            cause = f"the sample cannot be taken out of the beam: {self._stowed}"
            raise self.bench.files.refuse((), cause)
        return self._stowed

    @cached_property
    def _stowed(self) -> tuple[float, ...] | str:
        mechanism, goniometer = self.mechanism, self.bench.goniometer
        below_mm = max(path.radius_mm for path in self._paths) + self.bench.cell.clearance_mm
        if mechanism.arm:
            usual = np.array([*mechanism.arm.folded_deg, HOME_RING_DEG])
        else:
            usual = np.array([0, 0, 0, -goniometer.retract_mm, HOME_RING_DEG])
        usual = usual.clip(mechanism.low, mechanism.high)
        found = self._best_stowed(usual[None], below_mm)
        if found is None and mechanism.arm:
            bends = np.arange(-140, 141, 10)
            grid = product(range(-135, 181, 45), bends, bends, [0], (20, 50, 80), [0], usual[-1:])
            others = np.array(list(grid))
            others = others[mechanism.allowed(others)]
            nearest = np.argsort(np.abs(others - usual).sum(axis=1), kind="stable")
            found = self._best_stowed(others[nearest], below_mm)
        if found is None:
            return self.pose_faults(usual[None])[0] or (
                f"lowered, its top is at {self._solid.top_mm(usual[None])[0]:.0f} mm, and must be "
                f"{below_mm:.0f} mm below the beam; see [goniometer] and the lift's limits"
            )
        return tuple(found[:-1].tolist())

    def _best_stowed(self, rows: Floats, below_mm: float) -> Floats | None:
        """The first that is clear; if possible, one that lets the ring travel all the way."""
        rows = rows[self._solid.top_mm(rows) <= -below_mm]
        rows = rows[[fault is None for fault in self.pose_faults(rows)]][:_STOWED_TRIES]
        if len(rows) > 1:
            starts, ends = rows.copy(), rows.copy()
            starts[:, -1], ends[:, -1] = self.mechanism.low[-1], self.mechanism.high[-1]
            rows = rows[np.argsort([bool(f) for f in self.leg_faults(starts, ends)], kind="stable")]
        return rows[0] if len(rows) else None

    def shapes(self, row: Floats) -> list[CapsuleShape | BoxShape]:
        shapes: list[CapsuleShape | BoxShape] = []
        for part, rotation, centre, half, radius in zip(
            self._parts, *self._solid.placed(row), strict=True
        ):
            if isinstance(part, cell.Box):
                shapes.append(BoxShape(part.name, centre, 2 * half, rotation))
            else:
                along = rotation @ half
                shapes.append(
                    CapsuleShape(part.name, centre - along, centre + along, float(radius))
                )
        return shapes
