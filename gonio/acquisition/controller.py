"""A plan at the bench with its run file: what a scan and a characterization share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any, Self

from bluesky.preprocessors import subs_wrapper
from bluesky.utils import RunEngineControlException

from gonio.acquisition.documents import DocumentWriter, SafeCallback
from gonio.acquisition.engine import EngineController, cause_of
from gonio.acquisition.progress import Progress
from gonio.acquisition.session import Session
from gonio.devices.faults import EmergencyStopError, InterruptError
from gonio.devices.links.tasks import Task
from gonio.errors import GonioError, RefusedError
from gonio.model.blocks import Block
from gonio.model.log import LogEntry
from gonio.model.results import Results
from gonio.plans.stubs import Plan, Recorder, measuring_run
from gonio.storage.run import Run
from gonio.storage.runfile import read_run
from gonio.storage.setup import now_iso
from gonio.storage.writer import RunWriter, StorageError

_SAVE_EVERY_S = 600.0  # of the bench's clock: what a kill can cost the duration and lamp hours


class RunController(ABC):
    """Holds a session and a recording, and lets go of both when its plan ends."""

    PLAN_NAME = "measure"

    def __init__(
        self, session: Session, recording: RunWriter, durations_s: list[float], next_number: int = 0
    ) -> None:
        self.session = session
        self.path, self.rig, self.engine = (
            recording.path,
            session.rig,
            EngineController(session.rig),
        )
        self.setup, self.history = recording.setup, recording.history
        # Further callbacks for Bluesky's documents. They come after the journal, and one that
        # fails does not end the run.
        self.subscribers: list[Callable[[str, dict[str, Any]], None]] = []
        self._recording, self._recorder = recording, Recorder(self.rig, next_number)
        self._doubts: list[str] | None = None  # for the operator, if the run is resumed
        self._timed_s: float | None = None  # up to when the duration counts the time
        self._used = False
        self.first: Callable[[], Task[None]] | None = None  # a job before anything moves
        self.progress = Progress(durations_s, session.clock)

    def run(self, watch: Callable[[Self], None] | None = None) -> Run:
        """`watch` is called several times a second. Raises StoppedError if the run ends early."""
        self._require_unused()
        try:
            self.engine.run(self.plan(), lambda: watch(self) if watch else None)
        except RefusedError:
            if self.progress.ready_s is None:
                raise
            raise self._stopped(self.history.reason) from None
        except GonioError as error:
            raise self._stopped(str(error)) from None
        return read_run(self.path)

    def plan(self) -> Plan[None]:
        self._require_unused()
        self._used, failure = True, None
        metadata = {
            "plan_name": self.PLAN_NAME,
            "sample": self.setup.sample,
            "run_id": self.setup.run_id,
            "run_file": str(self.path),
            "simulated": self.setup.simulated,
            "bench_file": self.setup.bench.text,
            "scan_file": self.setup.scan.text if self.setup.scan else "",
        }
        writer = DocumentWriter(self._recording, self._on_block)
        self._recorder.require_stored = writer.require_stored
        sources = self._sources() if self.progress.share < 1 else ()
        try:
            self.history.status, self.history.reason, self.history.ended = "running", "", ""
            plan = measuring_run(
                self._recorder, sources, self._timed(), metadata, self._doubts, self.first
            )
            others = [SafeCallback(each, self.rig.note) for each in self.subscribers]
            yield from subs_wrapper(plan, [writer, *others])
        except BaseException as error:
            failure = cause_of(error)
            raise
        finally:
            self._finish(failure)

    def close(self) -> None:
        """Let go of a measurement that was never run. It can be resumed."""
        if not self._used:
            self._used = True
            self._finish(InterruptError("stopped before it began"))

    def _require_unused(self) -> None:
        if self._used:
            raise RefusedError(f"{self.path}: a measurement runs once; go on with gonio.resume")

    @abstractmethod
    def _sources(self) -> Sequence[str]: ...

    @abstractmethod
    def _body(self) -> Plan[None]: ...

    @abstractmethod
    def _results(self) -> Results | None: ...

    @abstractmethod
    def _stopped(self, reason: str) -> GonioError: ...

    def _timed(self) -> Plan[None]:
        self.history.emergency = False
        self._recording.save_history()
        self.progress.begin()
        self._timed_s = self.progress.ready_s
        yield from self._body()

    def _on_block(self, block: Block) -> None:
        self.progress.add(block)
        if self._timed_s is not None and block.time_s[-1] > self._timed_s + _SAVE_EVERY_S:
            self._count_time()
            self._recording.save_history()
            self.session.save_lamp_hours()

    def _count_time(self) -> None:
        if self._timed_s is not None:
            now_s = self.session.clock.now_s()
            self.history.duration_s += now_s - self._timed_s
            self._timed_s = now_s

    def _finish(self, failure: BaseException | None) -> None:
        history = self.history
        self._count_time()
        history.status, history.reason, history.ended = "complete", "", now_iso()
        with ExitStack() as last:
            last.callback(self._recording.close)
            last.callback(self.session.close)
            if failure is not None:
                history.status, history.reason = "stopped", _reason(failure)
                history.emergency |= isinstance(failure, EmergencyStopError)
                self.rig.events.append(
                    LogEntry(self.session.clock.now_s(), f"ended: {history.reason}")
                )
                with suppress(StorageError):  # lamps take a minute to go out
                    self._recording.save_history()
            self.session.close()
            try:
                for event in self.rig.events:
                    self._recording.note(event)
                self.path = self._recording.finish(self._results())
            except StorageError as error:
                if failure is None or isinstance(failure, StorageError):
                    raise
                raise StorageError(f"{history.reason}\n{error}") from None


def _reason(failure: BaseException) -> str:
    if isinstance(failure, RunEngineControlException | GeneratorExit):
        return f"stopped from the RunEngine ({type(failure).__name__})"
    return str(failure) if isinstance(failure, GonioError) else repr(failure)
