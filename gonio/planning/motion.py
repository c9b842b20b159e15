"""From geometries to poses, and safe paths between poses."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gonio.config.bench import Bench
from gonio.config.sample import Sample
from gonio.errors import RefusedError
from gonio.geometry.angles import Floats, normalize
from gonio.geometry.ordering import open_tour
from gonio.model.quantities import DEFAULT_QUANTITY, quantity_named
from gonio.planning.mechanism import Mechanism, Pose, rows
from gonio.planning.placing import choose
from gonio.planning.routes import Routes
from gonio.planning.rules import refusals
from gonio.planning.workspace import HOME_RING_DEG, BoxShape, CapsuleShape, Workspace

__all__ = ["BoxShape", "CapsuleShape", "MotionPlanner", "NoPathError", "Pose"]


class NoPathError(RefusedError):
    """No safe way was found from one pose to another."""


class MotionPlanner:
    """Plans for one sample on one bench. The quantity decides how the sample is held."""

    def __init__(self, bench: Bench, sample: Sample, quantity: str = DEFAULT_QUANTITY.name) -> None:
        self.bench, self.sample, self.quantity = bench, sample, quantity
        self.measured = quantity_named(quantity)
        self._mechanism = Mechanism(bench, sample, self.measured.held_by_edge)
        self.home = Pose((0.0,) * (len(self._mechanism.names) - 1), HOME_RING_DEG)
        self._incidents: dict[bool, Pose] = {}

    @cached_property
    def _workspace(self) -> Workspace:
        return Workspace(self.bench, self.sample, self._mechanism, self.measured.held_by_edge)

    @cached_property
    def _routes(self) -> Routes:
        return Routes(self._workspace, self.home, self._hub)

    def place(
        self,
        angles_deg: ArrayLike,
        positions_mm: ArrayLike,
        *,
        auxiliary: bool = False,
        near: Pose | None = None,
    ) -> list[Pose | str]:
        """For each geometry (N, 4) and position (N, 2), a pose or the reason for refusing it.

        The points are placed together, on the ring side that serves most of them, or on the side
        and turns of `near`. Auxiliary points need not suit the quantity, and may lie 2° beyond
        the bench's angular limits.
        """
        with np.errstate(invalid="ignore"):
            angles = normalize(np.reshape(angles_deg, (-1, 4)))
        positions = np.broadcast_to(np.reshape(positions_mm, (-1, 2)), (len(angles), 2)) * 1.0
        placed: dict[int, Pose | str] = {
            **refusals(self.bench, self.sample, self.measured, angles, positions, auxiliary)
        }
        if rest := [point for point in range(len(angles)) if point not in placed]:
            poses = choose(self._workspace, angles[rest], positions[rest], near, self._unconnected)
            placed.update(zip(rest, poses, strict=True))
        return [placed[point] for point in range(len(angles))]

    def _unconnected(self, poses: list[Pose]) -> list[str | None]:
        try:
            pairs = [(pose, self._hub(pose)) for pose in poses]
        except RefusedError as error:
            return [str(error)] * len(poses)
        self._routes.remember(poses)
        return [
            f"the sample cannot be taken out of the beam from there; {route}"
            if isinstance(route, str)
            else None
            for route in self._routes.find(pairs, by_hub=False)
        ]

    def _hub(self, near: Pose) -> Pose:
        try:
            return self.incident(near)
        except RefusedError:
            if not self.bench.is_relative:
                raise
        # A relative bench need not be able to look into its beam.
        return self.park(None)

    def out_of_beam(self, ring_deg: float) -> Pose:
        """Sample, holder and arm below the light. Raises RefusedError if they cannot go there."""
        return Pose(self._workspace.stowed, float(ring_deg))

    def incident(self, near: Pose | None = None) -> Pose:
        """Out of the beam, with the detector looking into it from the nearer end of the ring."""
        negative = near is not None and near.ring_deg < 0
        if negative not in self._incidents:
            poses = [self.out_of_beam(ring) for ring in ((-180, 180) if negative else (180, -180))]
            ends, workspace = rows(poses), self._workspace
            shadows = workspace.light_faults(ends, on_sample=False)
            checks = zip(workspace.pose_faults(ends), shadows, strict=True)
            faults = [
                self._mechanism.fault(end) or solid or light
                for end, (solid, light) in zip(ends, checks, strict=True)
            ]
            if all(faults):
                raise RefusedError(f"the incident beam cannot be measured: {faults[0]}")
            self._incidents[negative] = poses[faults.index(None)]
            self._routes.remember([self._incidents[negative]])
        return self._incidents[negative]

    def park(self, near: Pose | None = None) -> Pose:
        """Out of the beam, for loading samples. The ring stays where it is."""
        ring_deg = (near or self.home).ring_deg
        return self.out_of_beam(np.clip(ring_deg, self._mechanism.low, self._mechanism.high)[-1])

    def path(self, start: Pose, end: Pose) -> list[Pose]:
        """The legs' ends after `start`. Each leg must be finished before the next begins."""
        route = self._routes.find([(start, end)])[0]
        if isinstance(route, str):
            raise NoPathError(route)
        return [*route[1:-1], end]

    def check_paths(self, pairs: Sequence[tuple[Pose, Pose]]) -> list[str | None]:
        """For each start and end, None, or why `path` would raise NoPathError."""
        return [route if isinstance(route, str) else None for route in self._routes.find(pairs)]

    def leg_s(self, start: Pose, end: Pose) -> float:
        return self._mechanism.route_s((start, end))

    def arm_s(self, start: Pose, end: Pose) -> float:
        """As `leg_s`, without the ring."""
        return self.leg_s(start, Pose(end.axes, start.ring_deg))

    def duration_s(self, start: Pose, end: Pose) -> float:
        return self._mechanism.route_s([start, *self.path(start, end)])

    def order(self, poses: Sequence[Pose], start: Pose) -> list[int]:
        """A quick order in which to visit the poses, judged by the direct legs."""
        mechanism = self._mechanism
        return open_tour(rows(poses), rows([start])[0], mechanism.leg_s, 1 / mechanism.speed)

    def reached(self, pose: Pose) -> tuple[Floats, Floats]:
        """The geometry and the position on the sample. At θ = 0, φ means nothing."""
        return self._mechanism.reached(pose)

    def shapes(self, pose: Pose) -> list[CapsuleShape | BoxShape]:
        """The cell's parts in the lab's frame. Several may share a name."""
        return self._workspace.shapes(rows([pose])[0])
