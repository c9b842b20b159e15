"""A Mitsubishi MELFA controller, over its R3 protocol."""

import re
from typing import Annotated, NamedTuple

from pydantic import Field

from gonio.config.bench import Bench
from gonio.config.fields import NonNegative, Positive, Section
from gonio.devices.drivers.arms import Joints, WatchedArm
from gonio.devices.drivers.instrument import NUMBER
from gonio.devices.drivers.motion import RELEASE_STOP, Interruptible, Powered
from gonio.devices.faults import EmergencyStopError, FaultError
from gonio.devices.links.link import SerialSettings
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task

_SLOT = "1;1;"
_SERVO_S = 10.0
_TAIL = r"[ -~]*"
_STATE = r"(?P<run>[0-9A-F]{2})(?P<stop>[0-9A-F]{2})(?P<error>\d+);\d+;\d+;?"
_IDENTITY = rf"(?:[ -:<-~]*;){{6}}(?P<names>(?:[ -:<-~]*;){{2}}MELFA;[\d-]+;[\w. ]+);{_TAIL}"
_JOINTS = ("J1", "J2", "J3", "J4", "J5", "J6")


class _State(NamedTuple):
    locked: bool  # the controller reports moves that it does not make
    servo: bool
    running: bool


class Melfa(Interruptible, Powered, WatchedArm):
    class Options(Section):
        decimals: Annotated[int, Field(ge=2, le=6)] = 4  # in commands
        resolution_deg: Positive = 0.01  # of the joints that it reports
        interval_s: NonNegative = 0.1  # between requests while the arm moves

    SERIAL = SerialSettings(9600, 8, "E", 2)
    EXAMPLE_ADDRESS = "tcp://192.0.2.10:10001"
    IF_SILENT = (
        "The controller's port must use the non-procedural protocol and end its replies with CR. "
        "Close RT ToolBox, which holds the port. On RS-232 the usual setting is 9600 baud, 8E2."
    )
    IF_STALLED = "Check that nothing blocks it and read the controller's panel; then resume the run"
    STOP = f"{_SLOT}STOP"
    MARK = f"{_SLOT}OVRD"
    MARK_REPLY = r"(?i:QoK)\d+"

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        percent = 100 * bench.goniometer.speed_rel
        self._override = round(percent)
        if abs(percent - self._override) > 1e-9 or not self._override:
            place = ("goniometer", "speed_rel")
            raise bench.files.refuse(place, "a MELFA controller takes only whole percents")
        absent = {"J4": r"|\*{4}"} if self.lacks_j4 else {}
        self._position = "".join(f"{j};(?P<{j}>{NUMBER}{absent.get(j, '')});" for j in _JOINTS)

    @property
    def rounding_deg(self) -> float:
        return float(self.options.resolution_deg + 10.0**-self.options.decimals) / 2 + 1e-9

    def identify(self) -> Task[str]:
        yield from ()
        return self._command("OPEN=GONIO", _IDENTITY)["names"].replace(";", " ")

    def inspect(self) -> Task[list[str]]:
        findings = yield from super().inspect()
        return [finding for finding in findings if "servos are off" not in finding]

    def doubts(self) -> Task[list[str]]:
        yield from ()
        if self._state().servo:
            return []
        return [f"the servos of {self.name} have gone off, and will be switched on"]

    def prepare(self) -> Task[None]:
        state = self._state()
        self._command("CNTLON")
        if state.running:  # a move that a lost link could not stop
            self._command("STOP")
        self._command(f"OVRD={self._override}", r"\d*")
        if (override := int(self._command("OVRD", r"\d+")[1])) != self._override:
            raise FaultError(
                f"{self.name}: its override is {override} %, not {self._override} %. "
                "Give the computer the operation right at the controller's panel"
            )
        if self.may_power and not state.servo:
            self._command("SRVON")
        deadline_s = self.clock.now_s() + _SERVO_S
        while self.clock.now_s() < deadline_s:
            state = self._state()
            # It refuses a move until the servos hold and a stopped move has come to rest.
            if (state.servo or not self.may_power) and not state.running:
                break
            yield 0.5
        self.check_ready()
        self.was_powered = True

    def read_joints(self) -> Joints:
        match = self._command("JPOSF", self._position + _TAIL)
        return tuple(0.0 if match[joint] == "****" else float(match[joint]) for joint in _JOINTS)

    def check_ready(self) -> None:
        self._is_running()

    def start(self, target: Joints) -> None:
        joints = ",".join(f"{joint:z.{self.options.decimals}f}" for joint in target)
        self._command(f"EXECJCOSIROP=({joints})")
        self._command("EXECMOV JCOSIROP")

    def poll(self) -> Task[tuple[Joints, bool]]:
        yield self.options.interval_s
        if running := self._is_running():
            yield self.options.interval_s
        return self.read_joints(), running

    def _is_running(self) -> bool:
        state = self._state()
        if state.locked:
            raise FaultError(f"{self.name}: machine lock is on. Switch it off at the controller")
        if not state.servo:
            raise FaultError(
                f"{self.name}: the servos are off. Find out why; resuming the run switches them on"
            )
        return state.running

    def _state(self) -> _State:
        match = self._command("DSTATE", _STATE)
        if int(match["stop"], 16) & 1:
            raise EmergencyStopError(f"{self.name}: emergency stop. {RELEASE_STOP}")
        if alarm := int(match["error"]):
            raise FaultError(
                f"{self.name}: alarm {alarm:04d}. Remove its cause and reset it at the controller"
            )
        run = int(match["run"], 16)
        return _State(locked=bool(run & 4), servo=bool(run & 32), running=bool(run & 64))

    def _command(self, command: str, data: str = "") -> re.Match[str]:
        match = self.ask(_SLOT + command, rf"(?i:QoK)({data})|(?i:QeR)(?P<refusal>\d+){_TAIL}")
        if match["refusal"]:
            if command != "DSTATE":
                self._state()  # an emergency stop explains more than its consequence
            raise FaultError(
                f"{self.name}: refused {command!r} with error {match['refusal'][:4]}. Look that "
                "number up in the controller's manual, and check that it is in automatic mode"
            )
        return match
