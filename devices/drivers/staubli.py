"""A Stäubli CS8 or CS9 controller that runs ROS-Industrial's VAL3 server."""

import math

from gonio.config.bench import Bench
from gonio.config.fields import Section, Text
from gonio.devices.drivers import simple_message
from gonio.devices.drivers.arms import Joints, WatchedArm
from gonio.devices.drivers.motion import RELEASE_STOP
from gonio.devices.drivers.simple_message import STOP_SEQUENCE, JointPosition, Status
from gonio.devices.faults import EmergencyStopError, FaultError
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task
from gonio.devices.links.transports import host_and_port

_FEEDBACK_PORT = 11002
_FEEDBACK_STARTS_S = 1.0  # after the connection; an earlier move is acknowledged and then lost
# With no velocity, a server that failed to see a stop in this would refuse it as a move.
_STOP = simple_message.trajectory_point(STOP_SEQUENCE, [0.0] * 6, 0.0, 0.0)


class Staubli(WatchedArm):
    class Options(Section):
        feedback_address: Text | None = None

    EXAMPLE_ADDRESS = "tcp://192.0.2.10:11000"
    IF_SILENT = (
        "The VAL3 application ros_server must be running, with both of its TCP servers defined: "
        "Motion on port 11000 and the second socket, Feedback, on 11002. It sends nothing until "
        "both are connected, and serves one client at a time."
    )
    IF_STALLED = (
        "Check that nothing blocks it, that the pendant's Move key was pressed and that its speed "
        "override is not near zero; then resume the run"
    )

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        address = self.options.feedback_address
        if address is None and self.entry.address:
            host = host_and_port(self.entry.address)[0]
            address = f"tcp://{f'[{host}]' if ':' in host else host}:{_FEEDBACK_PORT}"
        self.feedback = scheduler.link(f"{name}.feedback", address, self.SERIAL)
        self.links.append(self.feedback)
        self._unfinished = b""
        self._joints: Joints = ()
        self._status = Status(*[-1] * 7)
        self._was_stopped = False

    @property
    def rounding_deg(self) -> float:
        return 2e-5  # of radians in a float32

    def identify(self) -> Task[str]:
        self._unfinished = b""
        yield _FEEDBACK_STARTS_S
        self._listen(JointPosition, Status)
        return "Stäubli VAL3 server (simple_message reports no model or serial number)"

    def prepare(self) -> Task[None]:
        """The protocol cannot power the arm. A stop shows that the motion socket answers."""
        self._request(_STOP, STOP_SEQUENCE)
        yield from self.verify()

    def reconnect(self) -> Task[None]:
        # Closing either socket stops the arm, and a new one holds no old replies.
        yield from self.connect()
        yield from self.prepare()

    def halt(self) -> None:
        self.link.write_urgently(_STOP)

    def read_joints(self) -> Joints:
        self._listen(JointPosition)
        return self._joints

    def check_ready(self) -> None:
        self._listen(JointPosition, Status)
        status, was_stopped, self._was_stopped = self._status, self._was_stopped, False
        if was_stopped:
            raise EmergencyStopError(f"{self.name}: emergency stop. {RELEASE_STOP}")
        if status.drives_powered == 0:
            raise FaultError(f"{self.name}: the arm has no power. Switch it on at the pendant")
        if status.in_error == 1 or status.motion_possible == 0:
            raise FaultError(
                f"{self.name}: the controller cannot move the arm (error {status.error_code}). "
                "Read the pendant, and restart the application ros_server"
            )

    def start(self, target: Joints) -> None:
        radians = [math.radians(joint) for joint in target]
        # Always sequence 0: in later points the server may replace the velocity.
        point = simple_message.trajectory_point(0, radians, self.bench.goniometer.speed_rel, 0.0)
        if not self._request(point, 0):
            raise FaultError(
                f"{self.name}: the controller refused the move to "
                f"{', '.join(f'{joint:.3f}' for joint in target)}. Compare its joint limits with "
                "the bench's, and check that no other program is filling its queue"
            )

    def poll(self) -> Task[tuple[Joints, bool]]:
        yield from self.verify()
        return self._joints, self._status.in_motion == 1

    def _request(self, frame: bytes, sequence: int) -> bool:
        link, timeout_s = self.link, self.entry.timeout_s
        with link.lock:
            link.write(frame)
            while True:
                try:
                    length = simple_message.reply_length(link.read_exactly(4, timeout_s))
                    echo, accepted = simple_message.read_reply(link.read_exactly(length, timeout_s))
                except ValueError as error:
                    link.fail(f"sent {error}")
                if echo == sequence:
                    return accepted
                if echo != STOP_SEQUENCE:  # `halt` leaves its reply unread
                    link.fail(f"answered point {sequence} as point {echo}")

    def _listen(self, *kinds: type) -> None:
        """Wait for a new frame of each kind: what had piled up may be from a dead stream."""
        link, timeout_s = self.feedback, self.entry.timeout_s
        with link.lock:
            self._take(link.read_available())
            awaited, deadline_s = set(kinds), self.clock.now_s() + timeout_s
            while awaited:
                if self.clock.now_s() > deadline_s:
                    link.fail(f"no complete feedback within {timeout_s:.3g} s")
                awaited -= self._take(link.read_exactly(1, timeout_s) + link.read_available())

    def _take(self, data: bytes) -> set[type]:
        try:
            frames, self._unfinished = simple_message.read_feedback(self._unfinished + data)
        except ValueError as error:
            self.feedback.fail(f"sent {error}")
        for frame in frames:
            if isinstance(frame, Status):
                self._status = frame
                # Kept until reported, because the button may be released before anyone asks.
                self._was_stopped |= frame.e_stopped == 1
            else:
                self._joints = tuple(map(math.degrees, frame.joints_rad))
        return set(map(type, frames))
