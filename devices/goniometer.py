"""Arm or stages together with the ring: from a geometry to checked moves, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ophyd.status import StatusBase

from gonio.config.mechanics import STAGES
from gonio.devices.base import Instruments, Role
from gonio.devices.drivers.kinds import Arm, Controller
from gonio.devices.faults import FaultError, LinkError
from gonio.devices.links.tasks import Task, together
from gonio.devices.operator import Operator, ask
from gonio.errors import RefusedError
from gonio.geometry.angles import Geometry, parse_geometry
from gonio.planning.motion import MotionPlanner, NoPathError, Pose

_REST_S, _MAX_REST_S = 0.5, 120.0
_KEYS = ("theta_i", "phi_i", "theta_r", "phi_r", "x_mm", "y_mm")


class Goniometer(Role):
    """`motions` holds a planner for each thing that can be mounted, "sample" among them."""

    def __init__(
        self,
        instruments: Instruments,
        motions: Mapping[str, MotionPlanner],
        operator: Operator,
        labels: Mapping[str, str],
        watching: Callable[[Task[Any]], Task[Any]] = lambda task: task,
    ) -> None:
        super().__init__("goniometer", instruments)
        self._motions, self._operator, self._labels = motions, operator, labels
        self._watching = watching
        self._cut_short = False  # a move, so that `pose` is not where it stands
        self._left_at: Pose | None = None  # by that move, roughly
        mechanics = self.bench.goniometer
        self._arm: Arm | None = instruments.of("arm", Arm) if mechanics.is_arm else None
        self._controllers: dict[str, Controller] = {
            axis: instruments.of(self.bench.axes[axis].controller, Controller)
            for axis in mechanics.driven_axes
        }
        self._by_hand = mechanics.kind == "manual"
        self._hand_axes: tuple[float, ...] | None = None
        self.target: Pose | None = None  # None until a move has ended
        self.pose: Pose | None = None  # as last read back
        self._reached: tuple[Pose | None, tuple[float, ...]] = None, (math.nan,) * 6
        self.moves = 0
        self.leg: tuple[Pose, Pose, float] | None = (
            None  # start, end and starting time, while moving
        )
        # Where samples are exchanged, a run cannot know which one it finds.
        self.mounted: str | None = None if len(motions) > 1 else "sample"

    @property
    def motion(self) -> MotionPlanner:
        """With an unknown sample on the holder, that of the thickest."""
        if self.mounted and self.mounted in self._motions:
            return self._motions[self.mounted]
        return max(self._motions.values(), key=lambda motion: motion.sample.thickness_mm)

    def set(
        self, geometry: str | Sequence[float], position_mm: Sequence[float] = (0.0, 0.0)
    ) -> StatusBase:
        """Go to a geometry by a checked path. One that the bench cannot take is refused."""
        pose = self.place(geometry, position_mm)
        return self.launch(lambda: self.go(pose))

    def place(
        self, geometry: str | Sequence[float], position_mm: Sequence[float] = (0.0, 0.0)
    ) -> Pose:
        try:
            angles = parse_geometry(geometry) if isinstance(geometry, str) else Geometry(*geometry)
        except (TypeError, ValueError) as error:
            raise RefusedError(f"goniometer: {error}") from None
        (placed,) = self.motion.place([angles], [position_mm], near=self.target)
        if isinstance(placed, str):
            raise RefusedError(f"{angles}: {placed}")
        return placed

    def stop(self, *, success: bool = False) -> None:
        super().stop(success=success)
        for mover in filter(None, [self._arm, *self._controllers.values()]):
            with suppress(LinkError):
                mover.halt()

    def state(self) -> dict[str, Any]:
        if self._cut_short:
            return dict.fromkeys(_KEYS, math.nan)
        return dict(zip(_KEYS, self.reached(), strict=True))

    def reached(self) -> tuple[float, ...]:
        """The four angles and the position on the sample, from the axes as last read back."""
        pose, known = self.pose, self._reached  # a display asks too, from a thread of its own
        if pose is not None and pose != known[0]:
            angles_deg, position_mm = self.motion.reached(pose)
            known = self._reached = pose, (*angles_deg.tolist(), *position_mm.tolist())
        return known[1]

    def whereabouts(self) -> Pose | None:
        """For a picture: during a move, and after one was cut short, reckoned from the time."""
        if (leg := self.leg) is None:
            return self._left_at if self._cut_short else self.pose
        start, end, started_s = leg
        motion, elapsed_s = self.motion, self.clock.now_s() - started_s
        spans_s = motion.arm_s(start, end), motion.leg_s(start, Pose(start.axes, end.ring_deg))
        arm, ring = (elapsed_s / span_s if span_s > elapsed_s else 1.0 for span_s in spans_s)
        axes = tuple(a + arm * (b - a) for a, b in zip(start.axes, end.axes, strict=True))
        return Pose(axes, start.ring_deg + ring * (end.ring_deg - start.ring_deg))

    def locate(self) -> Task[Pose]:
        found = {}
        for axis, controller in self._controllers.items():
            found[axis] = yield from controller.position(axis)
        axes = self._hand_axes or tuple(found.get(axis, 0.0) for axis in STAGES)
        if self._arm:
            axes = yield from self._arm.joints_deg()
        self.pose, self._cut_short = Pose(tuple(axes), found["ring"]), False
        return self.pose

    def confirm(self) -> Task[None]:
        """Fails if something has moved it since it arrived."""
        pose = yield from self.locate()
        if self.target is not None and not self._agree(pose, self.target):
            self.target = None
            raise FaultError(
                "goniometer: has left its pose without a command. Find out what moved it, "
                "clear the cell, then resume the run"
            )

    def go(self, pose: Pose) -> Task[None]:
        if pose == self.target:
            return
        start = yield from self._start()
        try:
            legs = self.motion.path(start, pose)
        except NoPathError as error:
            raise FaultError(
                f"goniometer: no safe path from where it stands: {error}. Move it clear with its "
                "own controls, then resume the run"
            ) from None
        self.target = None
        self.moves += 1
        for end in legs:
            yield from self._leg(start, end)
            start = end
        self.target = pose
        yield from self.confirm()

    def park(self) -> Task[None]:
        yield from self.go(self.motion.park(self.target or (yield from self.locate())))

    def mount(self, what: str) -> Task[None]:
        """To be called with the shutter closed."""
        yield from self.park()
        self.mounted, self._reached = None, (None, self._reached[1])
        label = self._labels.get(what, what)
        yield from ask(self._operator, f"Mount {label}, then leave the cell", mount=what)
        self.mounted = what

    def _start(self) -> Task[Pose]:
        """After a move that was cut short, the path is planned anew from where it came to rest."""
        if self.target is not None:
            target = self.target
            yield from self.confirm()
            return target
        deadline_s = self.clock.now_s() + _MAX_REST_S
        before = yield from self.locate()
        while self.clock.now_s() < deadline_s:
            yield _REST_S
            if self._agree(before, pose := (yield from self.locate())):
                return pose
            before = pose
        raise FaultError("goniometer: keeps moving without a command. Stop it, then resume the run")

    def _leg(self, start: Pose, end: Pose) -> Task[None]:
        if self._by_hand and end.axes != self._hand_axes:
            axes = dict(zip(STAGES, end.axes, strict=True))
            angles = ", ".join(f"{axis} {axes[axis] + 0.0:.2f}°" for axis in STAGES[:3])
            text = f"Set the sample's stages to {angles} and lift {axes['lift'] + 0.0:.1f} mm"
            self._hand_axes = None
            yield from ask(self._operator, text, axes=axes)
            self._hand_axes = end.axes
        targets = dict(zip(STAGES, end.axes, strict=False)) | {"ring": end.ring_deg}
        moves = [each.move(axis, targets[axis]) for axis, each in self._controllers.items()]
        if self._arm:
            moves.append(self._arm.move(end.axes, self.motion.arm_s(start, end)))
        self.leg = start, end, self.clock.now_s()
        try:
            yield from self._watching(together(self.clock, *moves))
        except BaseException:
            self._left_at, self._cut_short = self.whereabouts(), True
            raise
        finally:
            self.leg = None

    def _agree(self, a: Pose, b: Pose) -> bool:
        axes, least = self.bench.axes, self.bench.goniometer.tolerance_deg
        names = () if self._arm else STAGES
        limits = [axes[name].tolerance if name in self._controllers else least for name in names]
        limits = [*(limits or [least] * len(a.axes)), axes["ring"].tolerance]
        pairs = zip((*a.axes, a.ring_deg), (*b.axes, b.ring_deg), limits, strict=True)
        return all(abs(x - y) <= limit for x, y, limit in pairs)
