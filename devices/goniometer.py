"""The goniometer as a device whose coordinates are the measurement geometry."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from ophyd import Component
from ophyd.status import StatusBase

from gonio.config.mechanics import STAGES
from gonio.devices.base import BenchDevice, Positioner
from gonio.devices.coordinates import Coordinates, named_coordinates, without_noise, written_like
from gonio.devices.links.tasks import Task
from gonio.devices.mechanics import Mechanics
from gonio.devices.operator import Operator, ask
from gonio.devices.signals import Setting
from gonio.devices.supervisor import Job, Supervisor
from gonio.errors import RefusedError, suggest
from gonio.geometry.angles import Geometry
from gonio.planning.motion import MotionPlanner, Pose

_FACES_BEAM_DEG = 10.0  # of the ring, from the straight-through direction
_GRAZING_DEG = 89.5
_STOWED_WITHIN = 0.1  # degrees or millimetres


class Mount(NamedTuple):
    """A plan's request to have "sample" or "reference" on the holder for its next steps."""

    what: str


# Poses and mounts come from gonio's own plans, and leave the user's setpoints as they are.
Target: TypeAlias = str | Sequence[float] | Mapping[str, float] | Pose | Mount


class Goniometer(BenchDevice):
    """The arm or stages together with the ring, in the coordinates of a measurement.

    Every move is checked like those of a scan: against the bench's limits, for collisions along
    the whole path, and for the door. The shutter is closed first. Coordinates that are set in one
    step of a Bluesky plan such as `scan` are combined into one move.

    The setpoint is the six coordinates that the user last asked for. `mechanics.target` is the
    pose at which the last move ended, whoever asked for it, and `mechanics.pose` is the read-back.

    Attributes:
        theta_i: The polar angle of incidence in degrees. Like the next five, a positioner.
        phi_i: The azimuth of incidence in degrees.
        theta_r: The polar angle of viewing in degrees.
        phi_r: The azimuth of viewing in degrees. The specular direction is φr = φi + 180°.
        x: The measured position on the sample along its x axis, in millimetres.
        y: The same along its y axis.
        holder: What is mounted, "sample" or "reference"; "" if that is not known. Setting it
            parks the goniometer and asks the operator.
    """

    theta_i = Component(Positioner)
    phi_i = Component(Positioner)
    theta_r = Component(Positioner)
    phi_r = Component(Positioner)
    x = Component(Positioner, egu="mm")
    y = Component(Positioner, egu="mm")
    holder = Component(Setting, value="", kind="config")

    # With these and `pseudo_positioners`, Bluesky treats it as an ophyd PseudoPositioner.
    RealPosition = Pose
    real_positioners = ()

    def __init__(
        self,
        supervisor: Supervisor,
        mechanics: Mechanics,
        planners: Mapping[str, MotionPlanner],
        operator: Operator,
        labels: Mapping[str, str],
    ) -> None:
        """`planners` and `labels` are by what can be mounted, "sample" among them."""
        super().__init__(supervisor, name="goniometer")
        self.mechanics = mechanics
        self._planners, self._operator, self._labels = planners, operator, labels
        self.pseudo_positioners = [getattr(self, name) for name in Coordinates._fields]
        self.x.rename("goniometer_x_mm")
        self.y.rename("goniometer_y_mm")
        self._set_limits()
        self._route_moves_through_checks()
        # Where samples are exchanged, a run cannot know which one it finds.
        self.holder.update("" if len(planners) > 1 else "sample")
        # What a move to a geometry asks the operator to mount first, if it is not on the holder.
        self.wanted_on_holder: str | None = None
        self._user_pose: Pose | None = None  # where the user's last move has ended
        self._scanned: tuple[str, ...] = ()  # the coordinates' names, for `hints`
        self._setpoint = Coordinates()
        self._setpoint_pose: Pose | None = None  # once a move has reached the setpoint
        # The last result of `reached`, after the pose that it was computed from.
        self._reached: tuple[Pose | None, tuple[float, ...]] = None, (math.nan,) * 6
        self.assume(Coordinates())

    @property
    def planner(self) -> MotionPlanner:
        """The planner for what is mounted. While that is not known, for the thickest."""
        if self.holder.last in self._planners:
            return self._planners[self.holder.last]
        return max(self._planners.values(), key=lambda planner: planner.sample.thickness_mm)

    @property
    def position(self) -> Coordinates:
        """The coordinates that it was last sent to. Setting one of them keeps the others."""
        return self._setpoint

    @property
    def beam(self) -> str:
        """What the detector sees: the "reflected" or the "incident" beam, or "none"."""
        pose = self.mechanics.pose
        if pose is None:
            return "none"
        if self._is_at_setpoint:
            return "reflected"
        # Elsewhere nothing has checked that the sample shields the detector from the beam.
        if abs(abs(pose.ring_deg) - 180) < _FACES_BEAM_DEG:
            return "incident"
        theta_i, _, theta_r, _, x_mm, y_mm = self.reached()
        grazes = theta_i > _GRAZING_DEG or abs(theta_r - 90) < 90 - _GRAZING_DEG
        is_on_sample = math.hypot(x_mm, y_mm) < math.hypot(*self.planner.sample.size_mm) / 2
        return "none" if grazes or not is_on_sample or self.is_stowed(pose) else "reflected"

    @property
    def hints(self) -> dict[str, list[str]]:
        """The coordinates that the present plan scans, or else the four angles."""
        names = self._scanned or Coordinates._fields[:4]
        return {"fields": [getattr(self, name).name for name in names]}

    def locate(self) -> dict[str, Coordinates]:
        """Return all six coordinates, as `setpoint` and as `readback`."""
        self.refresh()
        readback = Coordinates._make(each.readback.last for each in self.pseudo_positioners)
        return {"setpoint": self._setpoint, "readback": readback}

    def stage(self) -> list[object]:
        self._scanned = ()
        return super().stage()

    def unstage(self) -> list[object]:
        self._scanned = ()
        return super().unstage()

    def set(self, geometry: Target, position_mm: Sequence[float] = (0.0, 0.0)) -> StatusBase:
        """Start a move by a checked path.

        Args:
            geometry: A text such as "0:45" or "45,0:45,90"; four angles in degrees; all six
                coordinates; or some coordinates by name, as in `{"theta_r": 30}`. "incident"
                takes the sample out of the beam and turns the detector into it. "park" only
                takes the sample out.
            position_mm: With a text or four angles, the position (x, y) on the sample.

        Returns:
            A status that fails if the move fails or is stopped.

        Raises:
            RefusedError: If the bench cannot take this geometry. Nothing has moved.
        """
        job = self._job_for(geometry, position_mm)
        # Bluesky reads the whole device in a scan of several coordinates, and plots its hints.
        if isinstance(geometry, Mapping) and self in self.supervisor.staged:
            self._scanned = tuple(geometry)
        return self.supervisor.start(job)

    def check_value(self, geometry: Target) -> None:
        """Raise RefusedError if the bench cannot take a geometry.

        Args:
            geometry: As for `set`.
        """
        self._job_for(geometry, (0.0, 0.0))

    def is_at(self, target: Pose | Mount) -> bool:
        """Whether its last move has ended at a pose, or the holder carries what is asked for."""
        if isinstance(target, Mount):
            return bool(self.holder.last == target.what)
        return target == self.mechanics.target

    def require_as_user_left_it(self) -> None:
        """Before a user's reading, refuse the wrong thing on the holder and log a wrong place."""
        mounted, wanted = self.holder.last, self.wanted_on_holder
        if wanted not in (None, mounted):
            raise RefusedError(
                f"the holder carries {self._labels.get(mounted, 'something unknown')}, not "
                f"{self._labels.get(str(wanted))}. Move the goniometer to a geometry first"
            )
        if self.beam == "none":
            self.supervisor.log.add("the detector sees neither the sample nor the incident beam")
        elif self.mechanics.moves and (self._user_pose is None or not self.is_at(self._user_pose)):
            self.supervisor.log.add(
                f"the goniometer is not where you last sent it; it gives the {self.beam} beam"
            )

    def estimated_pose(self) -> Pose | None:
        """The pose for a display. For an unfinished move it is estimated from the time taken."""
        return self.mechanics.estimated_pose(self.planner)

    def is_stowed(self, pose: Pose) -> bool:
        """Whether the sample is out of the beam at a pose."""
        try:
            parked = self.planner.park(pose)
        except RefusedError:
            return False
        return bool(np.allclose(pose.axes, parked.axes, atol=_STOWED_WITHIN))

    def place(self, coordinates: Coordinates) -> Pose:
        """Return the pose for some coordinates. Raises RefusedError if there is none."""
        angles_deg, position_mm = coordinates[:4], coordinates[4:]
        (placed,) = self.planner.place([angles_deg], [position_mm], near=self.mechanics.target)
        if isinstance(placed, str):
            raise RefusedError(f"{Geometry(*angles_deg)}: {placed}")
        return placed

    def reached(self) -> tuple[float, ...]:
        """Return the four angles and the position on the sample, from the last read-back pose."""
        pose, known = self.mechanics.pose, self._reached  # a display asks from its own thread
        if pose is not None and pose != known[0]:
            angles_deg, position_mm = self.planner.reached(pose)
            known = self._reached = pose, (*angles_deg.tolist(), *position_mm.tolist())
        return known[1]

    def assume(self, coordinates: Coordinates) -> None:
        """Take these as the coordinates that a move of only some of them starts from."""
        self._setpoint, self._setpoint_pose = Coordinates._make(map(float, coordinates)), None
        for positioner, value in zip(self.pseudo_positioners, coordinates, strict=True):
            positioner.setpoint.update(float(value))

    def assume_read_back(self) -> None:
        """Start later moves from the read-back coordinates, if the bench could measure there."""
        theta_i, phi_i, theta_r, phi_r, x, y = self.reached()
        angles = [*without_noise(theta_i, phi_i), *without_noise(theta_r, phi_r)]
        found = Coordinates._make([*angles, round(x, 1) + 0.0, round(y, 1) + 0.0])
        if isinstance(self.planner.place([found[:4]], [found[4:]])[0], Pose):
            self.assume(found)

    def poll(self) -> Task[None]:
        yield from self.mechanics.read_pose()
        self._report()

    def confirm(self) -> Task[None]:
        """The task that reads the pose back, and fails if it has changed without a command."""
        yield from self.mechanics.confirm()
        self._report()

    def park(self) -> Task[None]:
        """The task that takes the sample out of the beam. The shutter must be closed."""
        near = self.mechanics.target or (yield from self.mechanics.read_pose())
        yield from self._move(self.planner.park(near))

    def _set_limits(self) -> None:
        limits = self.bench.limits
        theta_r_max_deg = 180.0 if limits.transmission else limits.theta_r_max_deg
        shift_mm = limits.max_translation_mm
        spans = (limits.theta_i_max_deg, 360.0, theta_r_max_deg, 360.0, shift_mm, shift_mm)
        for positioner, span in zip(self.pseudo_positioners, spans, strict=True):
            positioner.set_limits((0.0 - span, span))

    def _route_moves_through_checks(self) -> None:
        """Give every positioner that moves the goniometer its job from here."""
        for name, positioner in zip(Coordinates._fields, self.pseudo_positioners, strict=True):
            positioner.job_for = lambda value, name=name: self._job_for_coordinates({name: value})
        for name, axis in self.mechanics.axes.items():
            index = -1 if name == "ring" else STAGES.index(name)
            axis.job_for = partial(self._job_for_one_axis, index)
        if (arm := self.mechanics.arm) is not None:
            arm.job_for = lambda joints_deg: self._job_for_axes(dict(enumerate(joints_deg)))
            for index, joint in enumerate(arm.joints):
                joint.job_for = partial(self._job_for_one_axis, index)
        self.holder.job_for = self._job_for_holder

    def _job_for(self, target: Target, position_mm: Sequence[float]) -> Job:
        if isinstance(target, Mount):
            return Job(partial(self._mount, target.what), moves=lambda: not self.is_at(target))
        if isinstance(target, Pose):
            return Job(partial(self._move, target), moves=lambda: not self.is_at(target))
        if isinstance(target, str) and target in ("incident", "park"):
            return self._job_out_of_beam(target)
        return self._job_for_coordinates(named_coordinates(target, position_mm))

    def _job_for_coordinates(self, changes: Mapping[str, float]) -> Job:
        for name, value in changes.items():
            getattr(self, name).readback.check_value(value)
        # Behind another job the other coordinates are not known yet, so only the task checks.
        if not self.supervisor.busy:
            self.place(self._setpoint._replace(**changes))

        def task() -> Task[None]:
            if self.wanted_on_holder is not None:
                yield from self._mount(self.wanted_on_holder)
            coordinates = self._setpoint._replace(**changes)
            pose = self.mechanics.target
            if pose is None or pose != self._setpoint_pose or coordinates != self._setpoint:
                pose = self.place(coordinates)
            yield from self._move(pose)
            self.assume(coordinates)
            self._setpoint_pose = pose
            self._report()

        return self._user_move(task)

    def _job_for_one_axis(self, index: int, position: float) -> Job:
        return self._job_for_axes({index: position})

    def _job_for_axes(self, changes: Mapping[int, float]) -> Job:
        """A move of the arm's joints or the stages by their index; −1 is the ring."""

        def checked_end(start: Pose) -> Pose:
            row = [*start.axes, start.ring_deg]
            for index, position in changes.items():
                row[index] = position
            end = Pose(tuple(row[:-1]), row[-1])
            (fault,) = self.planner.check_paths([(start, end)])
            if fault:
                raise RefusedError(f"goniometer: cannot move there: {fault}")
            return end

        def task() -> Task[None]:
            yield from self._move(checked_end((yield from self.mechanics.resting_pose())))
            self.assume_read_back()

        start = self.mechanics.target or self.mechanics.pose
        if start is not None and not (self.supervisor.busy or self.mechanics.was_cut_short):
            checked_end(start)
        return self._user_move(task)

    def _job_out_of_beam(self, place: str) -> Job:
        if place == "park":
            return self._user_move(self.park)
        if self.bench.is_relative:
            raise RefusedError(f"{self.bench.name} is relative: its detector cannot take the beam")
        return self._user_move(partial(self._move, self.planner.incident(self.mechanics.target)))

    def _user_move(self, move: Callable[[], Task[None]]) -> Job:
        def task() -> Task[None]:
            yield from move()
            self._user_pose = self.mechanics.target

        return Job(task, moves=lambda: True)

    def _job_for_holder(self, what: str) -> Job:
        if what not in self._planners:
            raise RefusedError(
                f"holder: cannot take {what!r}; {suggest(str(what), self._planners)}"
            )

        def task() -> Task[None]:
            yield from self._mount(what)
            if self.wanted_on_holder is not None:
                self.wanted_on_holder = what

        return Job(task, moves=lambda: not self.holder.is_at(what))

    def _mount(self, what: str) -> Task[None]:
        if self.holder.is_at(what):
            return
        yield from self.park()
        self.holder.update("")
        self._reached = None, self._reached[1]  # it depends on the thickness of what is mounted
        label = self._labels.get(what, what)
        yield from ask(self._operator, f"Mount {label}, then leave the cell", mount=what)
        self.holder.update(what)

    def _move(self, pose: Pose) -> Task[None]:
        try:
            yield from self.mechanics.move(self.planner, pose)
        finally:
            self._report()

    @property
    def _is_at_setpoint(self) -> bool:
        return self._setpoint_pose is not None and self.is_at(self._setpoint_pose)

    def _report(self) -> None:
        """Put the read-back pose into the coordinates' signals."""
        values = (math.nan,) * 6 if self.mechanics.was_cut_short else self.reached()
        if self._is_at_setpoint:
            asked = self._setpoint
            incidence = written_like(values[0], values[1], asked.theta_i, asked.phi_i)
            viewing = written_like(values[2], values[3], asked.theta_r, asked.phi_r)
            values = (*incidence, *viewing, *values[4:])
        for positioner, value in zip(self.pseudo_positioners, values, strict=True):
            positioner.report(value)
