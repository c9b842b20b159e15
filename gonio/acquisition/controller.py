"""Running a plan on a bench into a run file: what scans, characterizations and own plans share."""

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
from gonio.plans.recorder import Recorder
from gonio.plans.run import measuring_run
from gonio.plans.stubs import Plan
from gonio.storage.run import Run
from gonio.storage.runfile import read_run
from gonio.storage.setup import now_iso
from gonio.storage.writer import RunWriter, StorageError

_SAVE_EVERY_S = 600.0  # of the bench's clock: what a kill can cost the duration and lamp hours


class RunController(ABC):
    """Owns the connection to a bench and a run file, and closes both when its plan ends.

    Attributes:
        path: The run file.
        rig: The bench's devices.
        subscribers: Further callbacks for Bluesky's documents. They are called after the
            journal has been written, and one that fails is logged and does not end the run.
    """

    PLAN_NAME = "measure"

    def __init__(
        self, session: Session, writer: RunWriter, durations_s: list[float], next_number: int = 0
    ) -> None:
        self.session = session
        self.path, self.rig = writer.path, session.rig
        self.log = self.rig.supervisor.log
        self.engine = EngineController(self.rig.supervisor)
        self.setup, self.history = writer.setup, writer.history
        self.subscribers: list[Callable[[str, dict[str, Any]], None]] = []
        self.first: Callable[[], Task[None]] | None = None  # a task before anything moves
        self.progress = Progress(durations_s, session.clock)
        self._writer, self._recorder = writer, Recorder(self.rig, next_number)
        self._to_confirm: list[str] | None = None  # by the operator, if the run is resumed
        self._counted_until_s: float | None = None  # the duration holds the time up to here
        self._has_begun = False

    def run(self, watch: Callable[[Self], None] | None = None) -> Run:
        """Run the plan in a RunEngine of its own, which Ctrl-C stops safely.

        Args:
            watch: Called with this object several times a second, in the calling thread.

        Returns:
            The finished run.

        Raises:
            StoppedError: If the run ends early.
        """
        self._require_not_begun()
        try:
            self.engine.run(self.plan(), lambda: watch(self) if watch else None)
        except RefusedError:
            if self.progress.ready_s is None:
                raise
            raise self._stopped_error(self.history.reason) from None
        except GonioError as error:
            raise self._stopped_error(str(error)) from None
        return read_run(self.path)

    def plan(self) -> Plan[None]:
        """Return the Bluesky plan, for a RunEngine of your own. It can be run once."""
        self._require_not_begun()
        self._has_begun, failure = True, None
        documents = DocumentWriter(self._writer, self._on_block)
        self._recorder.require_stored = documents.require_stored
        sources = self._sources() if self.progress.share < 1 else ()
        try:
            self.history.status, self.history.reason, self.history.ended = "running", "", ""
            plan = measuring_run(
                self._recorder,
                sources,
                self._timed_body(),
                self._metadata(),
                self._to_confirm,
                self.first,
            )
            others = [SafeCallback(each, self.log.add) for each in self.subscribers]
            yield from subs_wrapper(plan, [documents, *others])
        except BaseException as error:
            failure = cause_of(error)
            raise
        finally:
            self._finish(failure)

    def close(self) -> None:
        """Release the bench and the run file, if the plan was never run. It can be resumed."""
        if not self._has_begun:
            self._has_begun = True
            self._finish(InterruptError("stopped before it began"))

    @abstractmethod
    def _sources(self) -> Sequence[str]:
        """The sources whose lamps are warmed up first."""

    @abstractmethod
    def _body(self) -> Plan[None]:
        """The plan that takes the readings."""

    @abstractmethod
    def _results(self) -> Results | None:
        """The results to store, if this kind of run has any."""

    def _stopped_error(self, reason: str) -> GonioError:
        """The error that tells the user that the run has ended early, and what to do."""
        return GonioError("\n".join([reason, *self.rig.supervisor.unsafe]))

    def _release_bench(self) -> None:
        self.session.close()

    def _require_not_begun(self) -> None:
        if self._has_begun:
            raise RefusedError(f"{self.path}: a measurement runs once; go on with gonio.resume")

    def _metadata(self) -> dict[str, Any]:
        return {
            "plan_name": self.PLAN_NAME,
            "sample": self.setup.sample,
            "run_id": self.setup.run_id,
            "run_file": str(self.path),
            "simulated": self.setup.simulated,
            "bench_file": self.setup.bench.text,
            "scan_file": self.setup.scan.text if self.setup.scan else "",
        }

    def _timed_body(self) -> Plan[None]:
        self.history.emergency = False
        self._writer.save_history()
        self.progress.begin()
        self._counted_until_s = self.progress.ready_s
        yield from self._body()

    def _on_block(self, block: Block) -> None:
        self.progress.add(block)
        counted_s = self._counted_until_s
        if counted_s is not None and block.time_s[-1] > counted_s + _SAVE_EVERY_S:
            self._count_time()
            self._writer.save_history()
            self.session.save_lamp_hours()

    def _count_time(self) -> None:
        if self._counted_until_s is not None:
            now_s = self.session.clock.now_s()
            self.history.duration_s += now_s - self._counted_until_s
            self._counted_until_s = now_s

    def _finish(self, failure: BaseException | None) -> None:
        """Record how the run has ended, release the bench, and write the run file whole."""
        history = self.history
        self._count_time()
        history.status, history.reason, history.ended = "complete", "", now_iso()
        with ExitStack() as in_any_case:
            in_any_case.callback(self._writer.close)
            in_any_case.callback(self._release_bench)
            if failure is not None:
                history.status, history.reason = "stopped", _reason(failure)
                history.emergency |= isinstance(failure, EmergencyStopError)
                ended = LogEntry(self.session.clock.now_s(), f"ended: {history.reason}")
                self.log.unsaved.append(ended)
                with suppress(StorageError):  # now, since the lamps take a minute to go out
                    self._writer.save_history()
            self._release_bench()
            try:
                for entry in self.log.unsaved:
                    self._writer.add_log_entry(entry)
                self.path = self._writer.finish(self._results())
            except StorageError as error:
                if failure is None or isinstance(failure, StorageError):
                    raise
                raise StorageError(f"{history.reason}\n{error}") from None


def _reason(failure: BaseException) -> str:
    if isinstance(failure, RunEngineControlException | GeneratorExit):
        return f"stopped from the RunEngine ({type(failure).__name__})"
    return str(failure) if isinstance(failure, GonioError) else repr(failure)
