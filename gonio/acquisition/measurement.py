"""A scan on a bench, from its first move to the finished run file."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Self

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.controller import RunController
from gonio.acquisition.resuming import resumable
from gonio.acquisition.session import Session
from gonio.acquisition.simulating import Simulation
from gonio.config.bench import require_real_records
from gonio.config.presets import BenchLike
from gonio.devices.operator import Operator
from gonio.errors import RefusedError, StoppedError
from gonio.evaluation.live import LiveEvaluator
from gonio.model.blocks import Block
from gonio.model.results import Results
from gonio.plans.scan import brackets
from gonio.plans.stubs import Plan
from gonio.storage.runfile import require_new
from gonio.storage.setup import Setup
from gonio.storage.writer import RunWriter, read_any, run_lock

_AWAY_S = 600.0  # of simulated time, between a stop and the resume


class Measurement(RunController):
    """Made by `begin` or `resume`, which hold the bench and the run file; then `run` it, or give
    its `plan()` to a RunEngine of your own. Either lets go of both when it ends.

    `engine` pauses, resumes and stops `run` from any thread; `live` gives the results so far.
    """

    def __init__(
        self,
        checked: CheckedScan,
        session: Session,
        recording: RunWriter,
        live: LiveEvaluator,
        next_number: int = 0,
    ) -> None:
        self.checked, self.live, self._done = checked, live, live.done()
        super().__init__(session, recording, checked.schedule.durations_s(self._done), next_number)

    @classmethod
    def begin(
        cls,
        checked: CheckedScan,
        out: str | PathLike[str],
        simulation: Simulation | None = None,
        operator: Operator | None = None,
    ) -> Self:
        checked.require_ok()
        require_new(Path(out))
        bench, scan, standard = checked.bench, checked.scan, checked.context.standard
        if not (simulation or bench.simulated):
            require_real_records(bench)
        with ExitStack() as undo:
            session = undo.enter_context(Session.for_scan(checked, simulation, operator))
            setup = Setup(
                bench.files,
                scan.files,
                checked.context.points,
                scan.sample.name,
                quantity=scan.scan.quantity,
                simulated=bool(simulation or bench.simulated or (standard and standard.simulated)),
                seed=simulation.seed if simulation else None,
                ideal=bool(simulation and simulation.ideal),
                mounting=simulation.mounting if simulation else 0,
                repetition=simulation.repetition if simulation else 0,
                notes=tuple(dict.fromkeys([*checked.notes, *checked.warnings, *session.warnings])),
                bench_path=str(Path(bench.files.name).resolve())
                if Path(bench.files.name).is_file()
                else "",
            )
            recording = RunWriter.create(Path(out), setup)
            undo.callback(recording.close)
            measurement = cls(checked, session, recording, LiveEvaluator(checked.context))
            undo.pop_all()
        return measurement

    @classmethod
    def resume(
        cls,
        path: str | PathLike[str],
        bench: BenchLike | None = None,
        operator: Operator | None = None,
        faults: Sequence[str] = (),
        speedup: float | None = None,
    ) -> Self:
        """A run that was simulated in process goes on so, with the same hidden errors."""
        with ExitStack() as undo, ExitStack() as held:
            held.enter_context(run_lock(Path(path)))
            run = read_any(Path(path))
            checked = resumable(run, bench)
            live, last, last_s = LiveEvaluator(checked.context), None, 0.0
            for last in run.blocks():
                live.add(last)
                last_s = float(last.time_s[-1])
            simulation = None
            if run.setup.seed is not None:
                start_s = math.ceil(max([last_s, *(e.time_s for e in run.history.log)]) + _AWAY_S)
                own = run.setup.mounting, run.setup.repetition
                simulation = Simulation(
                    run.setup.seed, run.setup.ideal, faults, speedup, start_s, *own
                )
            elif faults:
                raise RefusedError("faults can be injected only into a run made with --simulate")
            session = undo.enter_context(Session.for_scan(checked, simulation, operator))
            session.rig.goniometer.moves = last.move if last else 0
            recording = RunWriter.reopen(run, held)
            undo.callback(recording.close)
            measurement = cls(checked, session, recording, live, last.number + 1 if last else 0)
            measurement._take_over()
            undo.pop_all()
        return measurement

    def _take_over(self) -> None:
        self._doubts = ["it ended in an emergency stop"] if self.history.emergency else []
        was_cut_off = self.history.status == "running"
        self.rig.note("resumed after it was cut off" if was_cut_off else "resumed")
        for name, lamp in self.rig.source.lamps.items():
            lamp.lit_here |= was_cut_off and name in self.checked.schedule.sources

    def _sources(self) -> Sequence[str]:
        return self.checked.schedule.sources

    def _body(self) -> Plan[None]:
        return brackets(self._recorder, self.checked.schedule, self._done)

    def _on_block(self, block: Block) -> None:
        self.live.add(block)
        super()._on_block(block)

    def _results(self) -> Results | None:
        return self.live.final()

    def _stopped(self, reason: str) -> StoppedError:
        lines = [reason, *self.rig.unsafe]
        lines.append(f"Nothing is lost. To go on: gonio resume {self.path}")
        return StoppedError("\n".join(lines))
