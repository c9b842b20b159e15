"""The bench as the console holds it: who has it, what it asks and says, and where it was left."""

import datetime
import math
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from gonio.acquisition.sequences import mounting_key, put_out_lamps
from gonio.acquisition.session import Session
from gonio.acquisition.simulating import Simulation
from gonio.config.bench import Bench
from gonio.config.mechanics import GONIOMETER_AXES
from gonio.config.scan import Scan
from gonio.devices.faults import InterruptError
from gonio.devices.operator import OperatorRequest
from gonio.errors import GonioError, RefusedError
from gonio.model.log import LogEntry

UNSURE = "unsure"  # of what is mounted, so that the next job asks
_MOST_LINES = 200
_CARRIED = ("arm", *GONIOMETER_AXES["stages"])


class Line(NamedTuple):
    number: int
    time: str
    text: str
    tone: str  # "", "warning" or "fault"


class Prompt(NamedTuple):
    number: int
    text: str
    answer: "Future[None]"


def load_of(scan: Scan) -> Hashable:
    """What a scan leaves on the holder. With a standard, that may be either."""
    return mounting_key(scan), scan.reference is not None


class Hold:
    def __init__(self, bench: Bench, simulation: Simulation | None) -> None:
        self.bench, self._simulation = bench, simulation
        self.speedup = (simulation.speedup or math.inf) if simulation else None
        self.session: Session | None = None  # the present one, or else the last
        self.in_use = False
        self.mounted: Hashable = None  # on the holder; at first, whatever the operator says
        self.burning: set[str] = set()  # the lamps that were left on for the next scan
        self.stop_reason = ""  # since `arm`
        self.log: deque[Line] = deque(maxlen=_MOST_LINES)
        self._numbers = count()
        self._prompt: Prompt | None = None
        self._halt: Callable[[str], None] | None = None
        self._lock = threading.Lock()

    @property
    def prompt(self) -> Prompt | None:
        prompt = self._prompt
        return prompt if prompt and not prompt.answer.done() else None

    def say(self, text: str, tone: str = "") -> None:
        self.log.append(Line(next(self._numbers), f"{datetime.datetime.now():%X}", text, tone))

    def operator(self, request: OperatorRequest) -> "Future[None]":
        answer: Future[None] = Future()
        self._prompt = Prompt(next(self._numbers), request.text, answer)
        self._pace()
        answer.add_done_callback(lambda _: self._pace())
        return answer

    def confirm(self, number: int) -> None:
        """By number: a late click on another page must not answer the next question."""
        if (prompt := self.prompt) and prompt.number == number:
            with suppress(InvalidStateError):  # a pause has just taken it back
                prompt.answer.set_result(None)
                self.say(f"confirmed: {prompt.text}")

    def set_speedup(self, speedup: float) -> None:
        if self.speedup is not None and speedup > 0:
            self.speedup = speedup
            self._pace()

    def simulation(self) -> Simulation | None:
        """The same instrument each time, with its clock going on, so that the noise is new."""
        start_s = math.ceil(self.session.clock.now_s()) if self.session else 0.0
        return self._simulation and replace(self._simulation, start_s=start_s)

    def arm(self) -> None:
        """Forget an earlier stop."""
        self.stop_reason = ""

    def note_stop(self, reason: str) -> Callable[[], None]:
        """Nothing begins after this. The answer sends the stop to whatever has begun."""
        with self._lock:
            self.stop_reason = reason = self.stop_reason or reason
            halt = self._halt
        return lambda: halt(reason) if halt else None

    def require_go(self) -> None:
        if self.stop_reason:
            raise InterruptError(self.stop_reason)

    def must_ask_for(self, scan: Scan) -> bool:
        return self.mounted not in (None, load_of(scan))

    def put_out(self, names: set[str]) -> None:
        self.burning = self.burning - names
        if warnings := put_out_lamps(self.bench, self._simulation, names):
            raise GonioError("\n".join(warnings))

    @contextmanager
    def using(self, session: Session, halt: Callable[[str], None]) -> Iterator[None]:
        if self.session:
            _carry_over(self.session, session)
        session.rig.supervisor.log.listeners.append(self._on_event)
        for warning in session.warnings:
            self.say(warning, "warning")
        with self._lock:
            self.session, self._halt, self.in_use = session, halt, True
        self._pace()
        try:
            if self.stop_reason:
                halt(self.stop_reason)
            yield
        finally:
            self._halt, self.in_use = None, False

    def _on_event(self, event: LogEntry) -> None:
        if not event.text.startswith("the operator has confirmed"):  # `confirm` has said so
            calm = event.text.startswith(("warming up", "going on", "resumed"))
            self.say(event.text, "" if calm else "warning")

    def _pace(self) -> None:
        """A simulated bench waits for a person in real time."""
        if simulated := self.session and self.session.simulated:
            speedup = None if self.speedup == math.inf else self.speedup
            simulated.hardware.clock.speedup = 1.0 if self.prompt else speedup


def _carry_over(before: Session, after: Session) -> None:
    """A new simulated bench stands where the last was left, as a real one would."""
    left, goniometer = before.rig.goniometer.estimated_pose(), after.rig.goniometer
    if not (before.simulated and after.simulated and left):
        return
    try:
        goniometer.planner.path(left, goniometer.planner.park(left))
    except RefusedError:
        return  # it starts from home: nobody can free a simulated arm by its own controls
    old, new = before.simulated.hardware, after.simulated.hardware
    for name in old.movers.keys() & _CARRIED:
        new.movers[name].start = new.movers[name].target = old.movers[name].at(old.clock.now_s())
    new.changed()
    goniometer.mechanics.pose = left
