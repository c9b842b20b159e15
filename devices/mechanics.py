"""The arm or the stages together with the ring, moved from pose to pose by checked paths."""

from collections.abc import Mapping
from typing import NamedTuple

from gonio.config.mechanics import STAGES
from gonio.devices.axes import Arm, Axis
from gonio.devices.faults import FaultError
from gonio.devices.interlocks import Interlocks
from gonio.devices.links.tasks import Task, together
from gonio.devices.operator import Operator, ask
from gonio.devices.supervisor import Supervisor
from gonio.planning.motion import MotionPlanner, NoPathError, Pose

_REST_CHECK_S, _MAX_COASTING_S = 0.5, 120.0


class Leg(NamedTuple):
    """A straight move in the axes' coordinates that is in progress."""

    start: Pose
    end: Pose
    started_s: float


class Mechanics:
    """The only code that sends moves to the arm, the ring and the sample's stages.

    Attributes:
        pose: The axes as last read back, or None before the first reading.
        target: The pose that the last move has reached. None during a move, and after one that
            was cut short.
        leg: The part of a path that is being travelled, if any.
        moves: The number of moves so far. Blocks with the same number share their angular errors.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        arm: Arm | None,
        axes: Mapping[str, Axis],
        interlocks: Interlocks,
        operator: Operator,
    ) -> None:
        self._bench, self._clock = supervisor.bench, supervisor.clock
        self.arm = arm
        self.axes = {name: axes[name] for name in self._bench.goniometer.driven_axes}
        self._interlocks, self._operator = interlocks, operator
        self._is_manual = self._bench.goniometer.kind == "manual"
        self._set_by_hand: tuple[float, ...] | None = None
        self._stopped_near: Pose | None = None  # after a move was cut short, until it is read back
        self.pose: Pose | None = None
        self.target: Pose | None = None
        self.leg: Leg | None = None
        self.moves = 0

    @property
    def was_cut_short(self) -> bool:
        """Whether a move was stopped on its way, so that `pose` is not where it stands."""
        return self._stopped_near is not None

    def estimated_pose(self, planner: MotionPlanner) -> Pose | None:
        """The pose for a display. During and after an unfinished move it is an estimate."""
        leg = self.leg
        if leg is None:
            return self._stopped_near or self.pose
        start, end, started_s = leg
        elapsed_s = self._clock.now_s() - started_s
        spans_s = planner.arm_s(start, end), planner.leg_s(start, Pose(start.axes, end.ring_deg))
        arm, ring = (elapsed_s / span_s if span_s > elapsed_s else 1.0 for span_s in spans_s)
        axes = tuple(a + arm * (b - a) for a, b in zip(start.axes, end.axes, strict=True))
        return Pose(axes, start.ring_deg + ring * (end.ring_deg - start.ring_deg))

    def read_pose(self) -> Task[Pose]:
        """The task that reads every axis back."""
        found = {}
        for name, axis in self.axes.items():
            yield from axis.poll()
            found[name] = axis.readback.last
        if self.arm is not None:
            axes = yield from self.arm._read_joints()
        else:
            axes = self._set_by_hand or tuple(found.get(name, 0.0) for name in STAGES)
        self.pose, self._stopped_near = Pose(axes, found["ring"]), None
        return self.pose

    def confirm(self) -> Task[None]:
        """The task that reads the pose back, and fails if it has changed without a command."""
        pose = yield from self.read_pose()
        if self.target is not None and not self._agree(pose, self.target):
            self.target = None
            raise FaultError(
                "goniometer: has left its pose without a command. Find out what moved it, "
                "clear the cell, then resume the run"
            )

    def move(self, planner: MotionPlanner, pose: Pose) -> Task[None]:
        """The task that goes to a pose by a path that the planner has checked."""
        start = yield from self.resting_pose()
        if pose == self.target:
            return
        try:
            stops = planner.path(start, pose)
        except NoPathError as error:
            raise FaultError(
                f"goniometer: no safe path from where it stands: {error}. Move it clear with its "
                "own controls, then resume the run"
            ) from None
        self.target = None
        self.moves += 1
        for end in stops:
            yield from self._travel(planner, start, end)
            start = end
        self.target = pose
        yield from self.confirm()

    def resting_pose(self) -> Task[Pose]:
        """The task that finds where a move starts from, waiting for the axes to come to rest."""
        if (target := self.target) is not None:
            yield from self.confirm()
            return target
        deadline_s = self._clock.now_s() + _MAX_COASTING_S
        before = yield from self.read_pose()
        while self._clock.now_s() < deadline_s:
            yield _REST_CHECK_S
            pose = yield from self.read_pose()
            if self._agree(before, pose):
                return pose
            before = pose
        raise FaultError("goniometer: keeps moving without a command. Stop it, then resume the run")

    def _travel(self, planner: MotionPlanner, start: Pose, end: Pose) -> Task[None]:
        if self._is_manual and end.axes != self._set_by_hand:
            yield from self._have_stages_set(end.axes)
        targets = dict(zip(STAGES, end.axes, strict=False)) | {"ring": end.ring_deg}
        moves = [axis._drive(targets[name]) for name, axis in self.axes.items()]
        if self.arm is not None:
            moves.append(self.arm._drive(end.axes, planner.arm_s(start, end)))
        self.leg = Leg(start, end, self._clock.now_s())
        try:
            yield from self._interlocks.watching_door(together(self._clock, *moves))
        except BaseException:
            self._stopped_near = self.estimated_pose(planner)
            raise
        finally:
            self.leg = None

    def _have_stages_set(self, positions: tuple[float, ...]) -> Task[None]:
        axes = dict(zip(STAGES, positions, strict=True))
        # Adding 0.0 turns −0.0 into 0.0.
        angles = ", ".join(f"{name} {axes[name] + 0.0:.2f}°" for name in STAGES[:3])
        text = f"Set the sample's stages to {angles} and lift {axes['lift'] + 0.0:.1f} mm"
        self._set_by_hand = None
        yield from ask(self._operator, text, axes=axes)
        self._set_by_hand = positions

    def _agree(self, a: Pose, b: Pose) -> bool:
        """Whether two poses are the same within each axis's tolerance."""
        names = ["joint"] * len(a.axes) if self.arm else list(STAGES)
        tolerances = [
            self._bench.axes[name].tolerance
            if name in self.axes
            else self._bench.goniometer.tolerance_deg
            for name in (*names, "ring")
        ]
        pairs = zip((*a.axes, a.ring_deg), (*b.axes, b.ring_deg), tolerances, strict=True)
        return all(abs(x - y) <= tolerance for x, y, tolerance in pairs)
