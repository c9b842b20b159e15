"""Measuring a campaign: its runs in order, its check standards, and the means of repetitions.

The run files are the only record of progress. A campaign that is started again skips the finished
runs, resumes the unfinished one, and carries on. Lamps stay lit from one run to the next, and are
put out as soon as no later entry needs them.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.interrupts import termination_as_interrupt
from gonio.acquisition.measurement import Measurement
from gonio.acquisition.sequences import ask_for_sample, begun_run, mounting_key, put_out_lamps
from gonio.acquisition.simulating import Simulation
from gonio.campaign.check_standards import CheckStandard
from gonio.campaign.layout import CampaignLayout, PlannedEntry, PlannedRun
from gonio.campaign.summary import CampaignSummary
from gonio.devices.operator import Operator
from gonio.errors import GonioError, RefusedError, StoppedError
from gonio.evaluation.combining import Repetition, combine
from gonio.formats.export import write_output
from gonio.storage.run import Run
from gonio.storage.runfile import read_run, write_new
from gonio.storage.setup import RunHistory, Setup
from gonio.storage.writer import is_finished

_SIMULATED_GAP_S = 60.0  # from the last reading of one simulated run to the start of the next


class CampaignRunner:
    """Measures the runs of a campaign that are not finished yet.

    Args:
        layout: The campaign.
        operator: Who is asked to change the sample. By default, a real bench asks at the terminal.
        measure: Runs one measurement to its end. A front end shows its progress here.
        notify: Called with each message for the user.
        on_combined: Called with the path of each mean of repetitions, once it is written.

    Attributes:
        summary: What has been done so far. It is also valid after a stop.
    """

    def __init__(
        self,
        layout: CampaignLayout,
        operator: Operator | None = None,
        measure: Callable[[Measurement], Run] = Measurement.run,
        notify: Callable[[str], None] = lambda text: None,
        on_combined: Callable[[Path], None] = lambda path: None,
    ) -> None:
        self.summary = CampaignSummary(layout)
        self._layout = layout
        self._operator = operator
        self._measure = measure
        self._notify = notify
        self._on_combined = on_combined
        self._last_begun: PlannedRun | None = None  # by this runner, so its sample is mounted
        self._previous_run: Run | None = None
        self._lit_lamps: set[str] = set()
        # After a kill, this file tells the next start which lamps were left burning.
        self._lit_lamps_path = layout.folder / "lamps-burning.txt"
        # The file and the mounting of each scan's first run, for checks with `first = true`.
        self._first_runs: dict[CheckedScan, tuple[Path, int]] = {}

    def run(self) -> CampaignSummary:
        """Measure the campaign, write `summary.txt`, and return the summary.

        Raises:
            RefusedError: The campaign cannot begin. Nothing has moved.
            StoppedError: It has ended early, and goes on when it is started again.
        """
        summary = self.summary
        # Between runs no RunEngine handles SIGTERM, which would leave the lamps burning.
        with self._layout.claim_folder(), termination_as_interrupt():
            self._load_lit_lamps()
            try:
                self._measure_entries()
            except (GonioError, KeyboardInterrupt) as error:
                if isinstance(error, RefusedError) and self._last_begun is None:
                    raise
                # Without the advice to resume one run, since a campaign has its own.
                reason = error.reason if isinstance(error, StoppedError) else str(error)
                summary.reason = reason or "stopped by a signal"
            finally:
                self._put_out(self._lit_lamps)
            try:
                write_output([f"{summary}\n"], summary.path)
            except RefusedError as error:  # such as the full disk that has stopped the campaign
                self._warn(str(error))
        if summary.reason:
            advice = f"Nothing is lost. To go on, start {self._layout.campaign.files.name} again"
            raise StoppedError("\n".join([summary.reason, *summary.warnings]), advice)
        return summary

    def _measure_entries(self) -> None:
        entries = self._layout.entries
        for index, entry in enumerate(entries):
            self._put_out(self._lit_lamps - _lamps_of_entries(entries[index:]))
            runs = [self._accepted_run(planned, entry.check_standard) for planned in entry.runs]
            result = self._combined_run(entry, runs) if len(runs) > 1 else runs[0]
            self.summary.add_result(entry.name, result)

    def _combined_run(self, entry: PlannedEntry, runs: list[Run]) -> Run:
        """Return the mean of an entry's repetitions, after writing it if it does not exist."""
        path = self._layout.folder / f"{entry.name}.h5"
        if not path.exists():
            _write_combined(path, runs, [planned.mounting for planned in entry.runs])
            self._on_combined(path)
        return read_run(path)

    def _accepted_run(self, planned: PlannedRun, standard: CheckStandard | None) -> Run:
        """Return the finished run that counts for `planned`, after measuring it if need be.

        A failed check with `on_failure = "stop"` stops the campaign. Its file is kept, and the
        next start measures the standard again as `NAME-again-1`, then `NAME-again-2`, and so on.
        """
        name, attempt = planned.name, 0
        while True:
            path = self._layout.folder / f"{name}.h5"
            run = begun_run(path, planned.checked.scan, self._layout.simulation)
            measured_now = False
            if run is None or not is_finished(path):
                run = self._measure_run(planned, path, unfinished=run)
                measured_now = True
            self._previous_run = run
            self.summary.add_run(run)
            self._first_runs.setdefault(planned.checked, (path, planned.mounting))
            failure = self._apply_check(standard, planned, path, run) if standard else None
            if failure is None:
                return run
            if measured_now:
                raise StoppedError(f"FAILED {failure}. Find the cause; it will be measured again")
            attempt += 1
            name = f"{planned.name}-again-{attempt}"

    def _apply_check(
        self, standard: CheckStandard, planned: PlannedRun, path: Path, run: Run
    ) -> str | None:
        """Judge a run of a check standard, and add the verdict to the summary.

        Returns:
            A description of the failure if the run must be measured again, and otherwise None.
        """
        first_path, first_mounting = self._first_runs[planned.checked]
        is_first = first_path == path
        if standard.check.first and is_first:
            return None  # this run defines the expected values
        first = read_run(first_path) if standard.check.first else run
        verdict = standard.judge(
            Repetition(run.results, planned.mounting), Repetition(first.results, first_mounting)
        )
        self.summary.checks[path.stem] = verdict
        description = f"the check standard {run.sample!r} in {path.name}: {verdict.text}"
        if verdict.passed:
            self._notify(f"passed {description}")
            return None
        if standard.check.on_failure == "warn":
            self._notify(f"warning: FAILED {description}")
            return None
        if is_first:  # later runs must not be compared with one that has failed
            del self._first_runs[planned.checked]
        return description

    def _measure_run(self, planned: PlannedRun, path: Path, unfinished: Run | None) -> Run:
        """Measure a new run or finish an unfinished one, asking for the sample if it changes."""
        scan, last = planned.checked.scan, self._last_begun
        is_mounted = last is not None and mounting_key(last.checked.scan) == mounting_key(scan)
        has_readings = unfinished is not None and next(unfinished.blocks(), None) is not None
        measurement = self._begin(planned, path) if unfinished is None else self._resume(path)
        with closing(measurement):
            self._last_begun = planned
            self._save_lit_lamps(self._lit_lamps | _lamps_of_scan(planned.checked))
            measurement.session.keep_lamps = True
            if planned.remount or not is_mounted:
                # All readings of one run must come from one mounting.
                ask_for_sample(measurement, again=planned.remount and not has_readings)
            self._notify(f"{path.name}: {scan.sample.name}")
            run = self._measure(measurement)
        if measurement.engine.stopping:  # a request to stop came just as the run was ending
            self.summary.add_run(run)
            raise KeyboardInterrupt
        return run

    def _begin(self, planned: PlannedRun, path: Path) -> Measurement:
        return Measurement.begin(planned.checked, path, self._simulation(planned), self._operator)

    def _resume(self, path: Path) -> Measurement:
        simulation = self._layout.simulation
        faults = simulation.faults if simulation else ()
        return Measurement.resume(path, self._layout.bench_name, self._operator, faults)

    def _simulation(self, planned: PlannedRun) -> Simulation | None:
        """Return the simulator's settings for a new run, whose clock continues the last run's."""
        if self._layout.simulation is None:
            return None
        start_s = 0.0
        if self._previous_run is not None:
            last_blocks = deque(self._previous_run.blocks(), maxlen=1)
            if last_blocks:
                start_s = math.ceil(last_blocks[0].time_s[-1] + _SIMULATED_GAP_S)
        return replace(
            self._layout.simulation,
            start_s=start_s,
            mounting=planned.mounting - 1,
            repetition=len(self.summary.runs),
        )

    def _put_out(self, lamps: set[str]) -> None:
        """Put out lamps, including any that a killed campaign has left burning."""
        for warning in put_out_lamps(self._layout.bench, self._layout.simulation, lamps):
            self._warn(warning)
        self._save_lit_lamps(self._lit_lamps - lamps)

    def _load_lit_lamps(self) -> None:
        with suppress(OSError, ValueError):
            listed = self._lit_lamps_path.read_text(encoding="utf-8").splitlines()
            self._lit_lamps = set(listed) & _lamps_of_entries(self._layout.entries)

    def _save_lit_lamps(self, lamps: set[str]) -> None:
        self._lit_lamps = lamps
        with suppress(OSError):
            if lamps:
                self._lit_lamps_path.write_text("\n".join(sorted(lamps)), encoding="utf-8")
            else:
                self._lit_lamps_path.unlink(missing_ok=True)

    def _warn(self, text: str) -> None:
        self.summary.warnings.append(text)
        self._notify(f"warning: {text}")


def _lamps_of_scan(checked: CheckedScan) -> set[str]:
    """Return the names of the scan's sources whose lamps gonio switches."""
    return {name for name in checked.schedule.sources if checked.bench.sources[name].lamp}


def _lamps_of_entries(entries: list[PlannedEntry]) -> set[str]:
    return {name for entry in entries for name in _lamps_of_scan(entry.checked)}


def _write_combined(path: Path, runs: list[Run], mountings: list[int]) -> None:
    """Write the mean of repeated runs, as a run file that has results but no readings."""
    results = combine([Repetition(run.results, m) for run, m in zip(runs, mountings, strict=True)])
    first = runs[0].setup
    sources = ", ".join(f"{run.path.name} ({run.setup.run_id})" for run in runs)
    notes = [note for run in runs for note in run.setup.notes]
    notes.append(f"the mean of {len(runs)} runs, which hold the readings: {sources}")
    setup = Setup(
        bench=first.bench,
        scan=first.scan,
        points=first.points,
        sample=first.sample,
        kind="combined",
        quantity=first.quantity,
        simulated=first.simulated,
        seed=first.seed,
        ideal=first.ideal,
        notes=tuple(dict.fromkeys(notes)),
        started=first.started,
    )
    history = RunHistory(
        status="complete",
        ended=runs[-1].history.ended,
        duration_s=sum(run.history.duration_s for run in runs),
        identities=runs[0].history.identities,
        log=[entry for run in runs for entry in run.history.log],
    )
    write_new(path, setup, history, (), results)
