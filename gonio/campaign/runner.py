"""A campaign from its first run to its summary. The run files say how far it has got."""

import math
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from gonio.acquisition.measurement import Measurement
from gonio.acquisition.sequences import ask_for_sample, begun_run, mounting_key, put_out_lamps
from gonio.campaign.layout import CampaignLayout, Series, Step
from gonio.campaign.summary import CampaignSummary
from gonio.devices.operator import Operator
from gonio.errors import GonioError, RefusedError, StoppedError
from gonio.evaluation.combining import Repetition, combine
from gonio.formats.export import write_output
from gonio.storage.run import Run
from gonio.storage.runfile import read_run, write_new
from gonio.storage.setup import RunHistory, Setup
from gonio.storage.writer import is_finished

_BETWEEN_S = 60.0  # of simulated time, from one run to the next


class CampaignRunner:
    """`measure` runs a measurement, `tell` takes news, and `made` gets each combined file."""

    def __init__(
        self,
        steps: CampaignLayout,
        operator: Operator | None = None,
        measure: Callable[[Measurement], Run] = Measurement.run,
        tell: Callable[[str], None] = lambda text: None,
        made: Callable[[Path], None] = lambda path: None,
    ) -> None:
        self._steps, self._operator = steps, operator
        self._measure, self._tell, self._made = measure, tell, made
        self.summary = CampaignSummary(steps)
        self._mounted: Step | None = None  # the last that was begun in this sitting
        self._lit: set[str] = set()
        self._lit_path = steps.folder / "lamps-burning.txt"  # outlasts a kill
        self._firsts: dict[object, tuple[Path, int]] = {}  # by scan: its first run and mounting
        self._previous: Run | None = None

    def run(self) -> CampaignSummary:
        """Raises RefusedError before anything moves, or StoppedError."""
        summary = self.summary
        with self._steps.claimed(), _termination_as_interrupt():
            with suppress(OSError, ValueError):
                noted = self._lit_path.read_text(encoding="utf-8").splitlines()
                self._lit = set(noted) & _lamps(self._steps.series)
            try:
                for number, series in enumerate(self._steps.series):
                    self._put_out(self._lit - _lamps(self._steps.series[number:]))
                    self._conduct(series)
            except (GonioError, KeyboardInterrupt) as error:
                if isinstance(error, RefusedError) and self._mounted is None:
                    raise
                # A run's own advice, to resume that run alone, is not the campaign's.
                reason = str(error).partition("\nNothing is lost")[0]
                summary.reason = reason or "stopped by a signal"
            finally:
                self._put_out(self._lit)
            try:
                write_output([f"{summary}\n"], summary.path)
            except RefusedError as error:  # such as the full disk that has stopped it
                self._warn(str(error))
        if summary.reason:
            advice = f"Nothing is lost. To go on, start {self._steps.campaign.files.name} again"
            raise StoppedError("\n".join([summary.reason, *summary.warnings, advice]))
        return summary

    def _conduct(self, series: Series) -> None:
        runs = [self._accepted(step, series) for step in series.steps]
        path = self._steps.folder / f"{series.name}.h5"
        if len(runs) > 1 and not path.exists():
            _write_combined(path, runs, [step.mounting for step in series.steps])
            self._made(path)
        self.summary.add_result(series.name, read_run(path) if len(runs) > 1 else runs[0])

    def _accepted(self, step: Step, series: Series) -> Run:
        """A check that has stopped the campaign is kept, and measured again on picking up."""
        for attempt in count():
            path = self._steps.folder / f"{step.name}{f'-again-{attempt}' * (attempt > 0)}.h5"
            begun = begun_run(path, step.checked.scan, self._steps.simulation)
            is_old = begun is not None and is_finished(path)
            run = self._previous = (
                begun if begun is not None and is_old else self._measured(step, path, begun)
            )
            self.summary.add_run(run)
            first_path, mounting = self._firsts.setdefault(step.checked, (path, step.mounting))
            if (expected := series.expectation) is None or (
                expected.check.first and first_path == path
            ):
                break
            first = read_run(first_path) if expected.check.first else run
            verdict = expected.judge(
                Repetition(run.results, step.mounting), Repetition(first.results, mounting)
            )
            self.summary.checks[path.stem] = verdict
            news = f"the check standard {run.sample!r} in {path.name}: {verdict.text}"
            if verdict.passed or expected.check.on_failure == "warn":
                self._tell(f"passed {news}" if verdict.passed else f"warning: FAILED {news}")
                break
            if first_path == path:  # it must not become what later runs are held to
                del self._firsts[step.checked]
            if not is_old:
                raise StoppedError(f"FAILED {news}. Find the cause; it will be measured again")
        return run

    def _measured(self, step: Step, path: Path, begun: Run | None) -> Run:
        before = self._mounted
        has_readings = begun is not None and next(begun.blocks(), None) is not None
        with closing(self._measurement(step, path, begun is not None)) as measurement:
            self._mounted = step
            self._note_lit(self._lit | _lamps_of(step))
            measurement.session.keep_lamps = True
            changed = before is None or mounting_key(before.checked.scan) != mounting_key(
                step.checked.scan
            )
            if changed or step.remount:
                ask_for_sample(measurement, again=step.remount and not has_readings)
            self._tell(f"{path.name}: {step.checked.scan.sample.name}")
            run = self._measure(measurement)
        if measurement.engine.stopping:  # the request came as the run was ending
            self.summary.add_run(run)
            raise KeyboardInterrupt
        return run

    def _measurement(self, step: Step, path: Path, begun: bool) -> Measurement:
        simulation = self._steps.simulation
        if begun:
            faults = simulation.faults if simulation else ()
            return Measurement.resume(path, self._steps.bench_name, self._operator, faults)
        if simulation:
            last = deque(() if self._previous is None else self._previous.blocks(), maxlen=1)
            start_s = math.ceil(last[0].time_s[-1] + _BETWEEN_S) if last else 0.0
            simulation = replace(
                simulation,
                start_s=start_s,
                mounting=step.mounting - 1,
                repetition=len(self.summary.runs),
            )
        return Measurement.begin(step.checked, path, simulation, self._operator)

    def _put_out(self, names: set[str]) -> None:
        """Whoever lit them: a campaign that was killed has left them burning."""
        for text in put_out_lamps(self._steps.bench, self._steps.simulation, names):
            self._warn(text)
        self._note_lit(self._lit - names)

    def _note_lit(self, names: set[str]) -> None:
        self._lit = names
        with suppress(OSError):
            if names:
                self._lit_path.write_text("\n".join(sorted(names)), encoding="utf-8")
            else:
                self._lit_path.unlink(missing_ok=True)

    def _warn(self, text: str) -> None:
        self.summary.warnings.append(text)
        self._tell(f"warning: {text}")


def _lamps_of(step: Step) -> set[str]:
    checked = step.checked
    return {name for name in checked.schedule.sources if checked.bench.sources[name].lamp}


def _lamps(series: list[Series]) -> set[str]:
    return {name for each in series for name in _lamps_of(each.steps[0])}


def _write_combined(path: Path, runs: list[Run], mountings: list[int]) -> None:
    results = combine([Repetition(run.results, m) for run, m in zip(runs, mountings, strict=True)])
    first = runs[0].setup
    sources = ", ".join(f"{run.path.name} ({run.setup.run_id})" for run in runs)
    notes = [note for run in runs for note in run.setup.notes]
    notes.append(f"the mean of {len(runs)} runs, which hold the readings: {sources}")
    setup = Setup(
        first.bench, first.scan, first.points, first.sample, "combined", first.quantity,
        first.simulated, first.seed, first.ideal,
        notes=tuple(dict.fromkeys(notes)), started=first.started,
    )  # fmt: skip
    history = RunHistory(
        "complete",
        ended=runs[-1].history.ended,
        duration_s=sum(run.history.duration_s for run in runs),
        identities=runs[0].history.identities,
        log=[event for run in runs for event in run.history.log],
    )
    write_new(path, setup, history, (), results)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Between two runs no engine takes signals, and the lamps are burning."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    taken *= threading.current_thread() is threading.main_thread()
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
