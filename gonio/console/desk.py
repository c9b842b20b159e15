"""The console's whole state, outside its pages: a page only shows it and calls it.

One thread of its own drives the bench. No call from a page waits for that thread.
"""

import logging
import threading
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.engine import EngineController
from gonio.acquisition.measurement import Measurement
from gonio.acquisition.sequences import ask_for_sample, begun_run
from gonio.acquisition.simulating import Simulation
from gonio.config.bench import Bench
from gonio.console.aligning import Aligner, Goal
from gonio.console.archive import Archive
from gonio.console.draft import Draft
from gonio.console.folder import DataFolder
from gonio.console.following import Followed
from gonio.console.hold import UNSURE, Hold, load_of
from gonio.devices.faults import InterruptError
from gonio.errors import GonioError, RefusedError
from gonio.storage.writer import is_finished

MOST_QUEUED = 100
STOPPED, ABORTED = "stopped by the operator", "aborted by the operator"
_LOOK_S = 0.05


class Queued(NamedTuple):
    number: int
    checked: CheckedScan


class _Job(NamedTuple):
    kind: str  # "scan", "manual" or "finishing"
    do: Callable[[], None]


class Desk:
    def __init__(self, bench: Bench, data: Path, simulation: Simulation | None = None) -> None:
        self.bench, self.folder, self.hold = bench, DataFolder(data), Hold(bench, simulation)
        self.draft = Draft(bench, self.folder, simulation is not None)
        self.aligner = Aligner(self.hold, self.draft, self.folder)
        self.archive = Archive(self.folder)
        self.queue: tuple[Queued, ...] = ()
        self.held = True  # the queue
        self.followed: Followed | None = None
        self.alert = ""  # why the last job ended early, until it is dismissed or another begins
        self._job: _Job | None = None
        self._next: _Job | None = None
        self._engine: EngineController | None = None
        self._closing = self._alert_is_the_runs = False
        self._numbers = count()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, name="gonio-desk", daemon=True)
        self._thread.start()

    @property
    def state(self) -> str:
        job, engine = self._next or self._job, self._engine
        if job is None:
            return "moving" if self.aligner.moving else "idle"
        if job.kind == "finishing":
            return "finishing"
        if self.hold.stop_reason and not self._next:
            return "stopping"
        if self.hold.prompt:
            return "prompting"
        if job.kind == "manual":
            return "moving" if self.aligner.moving else "manual"
        if engine is None:
            return "starting"
        return "paused" if engine.paused else "running"

    @property
    def free(self) -> bool:
        """Whether a scan or a move can begin."""
        return self.state in ("idle", "manual")

    @property
    def scanning(self) -> bool:
        job = self._next or self._job
        return job is not None and job.kind == "scan"

    @property
    def can_pause(self) -> bool:
        return self._engine is not None and self.state in ("running", "prompting")

    @property
    def resumable(self) -> str:
        """The name of the run that the alert is about, if it can go on now."""
        run = self.followed
        if run and run.outcome == "stopped" and self._alert_is_the_runs and self.free:
            return run.path.relative_to(self.folder.root).as_posix()
        return ""

    def start(self) -> None:
        self._begin(partial(self._scan, None, self.draft.ready()))

    def resume_run(self, name: str) -> None:
        self._begin(partial(self._resume, self.folder.run_path(name)))

    def move(self, goal: Goal) -> None:
        with self._changed:
            self._require_free()
            if self.aligner.order(goal):
                self.alert, self.held = "", True
                self._changed.notify()

    def enqueue(self) -> None:
        """Behind a scan that is going, it follows by itself; otherwise it waits to be run."""
        checked = self.draft.ready()
        with self._changed:
            if len(self.queue) == MOST_QUEUED:
                raise RefusedError(f"the queue holds at most {MOST_QUEUED} scans")
            if not self.queue:
                self.held = not self.scanning or self.state == "stopping"
            self.queue += (Queued(next(self._numbers), checked),)

    def dequeue(self, number: int) -> None:
        with self._changed:
            self.queue = tuple(each for each in self.queue if each.number != number)

    def advance(self, number: int) -> None:
        """Move a queued scan one place up."""
        with self._changed:
            queue = list(self.queue)
            if at := next((at for at, each in enumerate(queue) if each.number == number), 0):
                queue[at - 1], queue[at] = queue[at], queue[at - 1]
            self.queue = tuple(queue)

    def hold_queue(self, held: bool) -> None:
        with self._changed:
            if not (held or self.scanning):
                self._require_free()
                self.aligner.release()
            self.held = held
            self._changed.notify()

    def pause(self) -> None:
        if engine := self._engine:
            threading.Thread(target=engine.pause, daemon=True).start()
            self.hold.say("paused")

    def go_on(self) -> None:
        if (engine := self._engine) and engine.paused:
            engine.resume()
            self.hold.say("going on")

    def abort(self) -> None:
        """End this scan only. The queue goes on, once the operator has confirmed the sample."""
        with self._changed:
            if self.scanning:
                self._halt(ABORTED)

    def stop(self, reason: str = STOPPED) -> None:
        """Stop whatever moves or is about to, and hold the queue."""
        with self._changed:
            self.held = True
            self._halt(reason)

    def close(self, reason: str = "the console was ended") -> None:
        """Stop, and wait until the bench is safe and the run is on disk."""
        with self._changed:
            self._closing = True
            self.stop(reason)
            self._changed.notify()
        while self._thread.is_alive():
            self._thread.join(_LOOK_S)

    def _halt(self, reason: str) -> None:
        self._next = None
        self.aligner.forget()
        # A thread of its own: a pool may be busy, and a dead link must not hold up the pages.
        threading.Thread(target=self.hold.note_stop(reason), name="gonio-stop").start()

    def _require_free(self) -> None:
        if not self.free or self._closing:
            raise RefusedError("the bench is busy")

    def _begin(self, job: Callable[[], None]) -> None:
        with self._changed:
            self._require_free()
            self._next = _Job("scan", job)
            self.aligner.release()
            self._changed.notify()

    def _wanted(self) -> _Job | None:
        follows = self.queue[0] if self.queue and not (self.held or self._next) else None
        if spare := self.hold.burning - set(follows.checked.schedule.sources if follows else ()):
            return _Job("finishing", partial(self.hold.put_out, spare))
        if self._closing:
            return None
        job, self._next = self._next, None
        if job is None and self.aligner.moving:
            job = _Job("manual", self.aligner.serve)
        elif follows:
            job, self.queue = _Job("scan", partial(self._scan, *follows)), self.queue[1:]
        if job:
            self.hold.arm()
            self.alert, self._alert_is_the_runs = "", False
        return job

    def _work(self) -> None:
        while True:
            with self._changed:
                while (job := self._wanted()) is None:
                    self._job = None
                    if self._closing:
                        return
                    self._changed.wait()
                self._job = job
            try:
                job.do()
            except Exception as error:
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        hold, text = self.hold, str(error).split("\nNothing is lost")[0]
        if isinstance(error, InterruptError):
            text = "\n".join(
                [hold.stop_reason, *(hold.session.rig.supervisor.unsafe if hold.session else ())]
            )
        elif not isinstance(error, GonioError):
            logging.getLogger(__name__).error("the console's job failed", exc_info=error)
            text = f"failed: {error!r}"
        hold.say(text := self.folder.shorten(text), "fault")
        with self._changed:
            self.alert = f"{self.alert}\n{text}".strip()
            if text != ABORTED:
                self.held, self._next = True, None

    def _scan(self, number: int | None, checked: CheckedScan) -> None:
        hold, path = self.hold, self.folder.new_run_path(checked.scan.sample.name)
        try:
            measurement = Measurement.begin(checked, path, hold.simulation(), hold.operator)
        except Exception:
            if number is not None:
                with self._changed:  # it never began, so it keeps its place
                    self.queue = (Queued(number, checked), *self.queue)
            raise
        self._measure(measurement)

    def _resume(self, path: Path) -> None:
        if is_finished(path):
            raise RefusedError(f"{path} is complete already")
        run = begun_run(path, None, self.hold.simulation())
        if run and run.bench.name != self.bench.name:
            raise RefusedError(f"{path} was begun on {run.bench.name}, not on {self.bench.name}")
        with self.archive.looking:
            measurement = Measurement.resume(path, self.bench, self.hold.operator)
        self._measure(measurement)

    def _measure(self, measurement: Measurement) -> None:
        hold, checked, session = self.hold, measurement.checked, measurement.session
        followed = self.followed = Followed(measurement)
        hold.say(f"measuring {measurement.path.name}")
        for note in dict.fromkeys([*checked.notes, *checked.warnings]):
            hold.say(note, "warning" if note in checked.warnings else "")
        if asks := hold.must_ask_for(checked.scan):
            ask_for_sample(measurement)
        session.keep_lamps = True  # the next scan may need them
        try:
            with hold.using(session, measurement.engine.stop):
                self._engine = measurement.engine
                run = measurement.run(followed.watch)
            followed.end(run.results, complete=True)
            hold.say(f"finished {run.path.name}")
        except BaseException:
            self._alert_is_the_runs = True
            followed.end(measurement.live.final(), complete=False)
            raise
        finally:
            self._engine, followed.path = None, measurement.path
            followed.outcome = followed.outcome or "stopped"
            hold.burning |= {name for name, x in session.rig.lamps.items() if x.lit_here}
            unanswered = asks and measurement.progress.ready_s is None
            unattended = hold.stop_reason == ABORTED and self.queue and not self.held
            hold.mounted = UNSURE if unanswered or unattended else load_of(checked.scan)
