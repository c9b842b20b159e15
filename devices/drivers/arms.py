"""One move of an arm whose controller accepts a target and must then be watched."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from gonio.devices.drivers.kinds import Arm
from gonio.devices.drivers.motion import Watch, gap, or_else
from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task
from gonio.errors import RefusedError
from gonio.geometry.arms import ARMS

Joints = tuple[float, ...]


class WatchedArm(Arm):
    IF_STALLED: ClassVar[str]
    _reached: Joints | None = None

    @property
    def lacks_j4(self) -> bool:
        """Whether the bench's arm is one with five axes."""
        arm = ARMS.get(self.bench.goniometer.kind)
        return arm is not None and not arm.has_j4

    @property
    @abstractmethod
    def rounding_deg(self) -> float:
        """How far a reported joint can be from a target that was reached exactly."""

    @abstractmethod
    def read_joints(self) -> Joints: ...

    @abstractmethod
    def check_ready(self) -> None:
        """Raise a fault unless the arm is powered and free to move."""

    @abstractmethod
    def start(self, target: Joints) -> None: ...

    @abstractmethod
    def poll(self) -> Task[tuple[Joints, bool]]:
        """The joints, and whether they are moving. Raises as `check_ready` does."""

    def inspect(self) -> Task[list[str]]:
        try:
            self.check_ready()
        except FaultError as error:
            if self.link.failure or self.links[-1].failure:
                raise
            return [str(error).removeprefix(f"{self.name}: ")]
        yield from ()
        return []

    def verify(self) -> Task[None]:
        yield from ()
        self.check_ready()

    def joints_deg(self) -> Task[Joints]:
        yield from ()
        joints = self.read_joints()
        if self._reached and gap(joints, self._reached) <= self.rounding_deg:
            return self._reached
        return joints

    def move(self, joints_deg: Sequence[float], expected_s: float) -> Task[None]:
        target = tuple(float(joint) for joint in joints_deg)
        if len(target) != 6 or not all(abs(joint) <= 360 for joint in target):
            raise RefusedError(f"{self.name}: a target is six angles within ±360°, not {target}")
        if self.lacks_j4 and target[3] != 0:
            raise RefusedError(f"{self.name}: has five axes, so J4 must be 0, not {target[3]:g}")
        tolerance_deg = self.bench.goniometer.tolerance_deg
        if target == self._reached and gap(self.read_joints(), target) <= tolerance_deg:
            return
        self.check_ready()
        self._reached = None
        with or_else(self.halt):
            self.start(target)
            # The pendant's override can slow a move many times over.
            watch = Watch(self.clock, f"{self.name}: the arm", expected_s, 20 * expected_s + 30)
            while True:
                yield watch.pause_s()
                joints, moving = yield from self.poll()
                if not moving and gap(joints, target) <= tolerance_deg:
                    break
                watch.still_going(joints, tolerance_deg, self.IF_STALLED)
        self._reached = target
