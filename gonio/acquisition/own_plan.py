"""A user's own plan on a connected bench, recorded into a run file whose points grow as it goes."""

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.controller import RunController
from gonio.acquisition.measurement import setup_of
from gonio.acquisition.result_feed import LiveResultFeed
from gonio.acquisition.session import Session
from gonio.acquisition.simulating import Simulation
from gonio.config.bench import Bench
from gonio.config.files import RefusedKeyError
from gonio.config.lightpaths import LightPath
from gonio.config.scan import Scan
from gonio.errors import RefusedError
from gonio.evaluation.context import Context
from gonio.evaluation.context_loading import context_for
from gonio.evaluation.live import LiveEvaluator
from gonio.geometry.angles import Geometry
from gonio.model.blocks import Block
from gonio.model.flags import Flag
from gonio.model.points import Points
from gonio.model.results import Results, is_statistical
from gonio.planning.checks import calibration_warnings
from gonio.planning.motion import MotionPlanner
from gonio.planning.schedule import Schedule
from gonio.plans.readings import Geometries, Recording, Result, Wavelengths
from gonio.plans.stubs import Plan
from gonio.storage.writer import RunWriter

_SCAN_REMARK = "# The settings of a plan written in Python. Its points are in /entry/points.\n"
_MAX_CACHED_SCANS = 100


class OwnPlan(RunController):
    """Runs a plan that measures through the stubs of `gonio.plans`. The bench stays connected."""

    PLAN_NAME = "record"

    def __init__(
        self,
        plan: Callable[[Recording], Plan[Any]],
        out: Path,
        session: Session,
        scan: Scan,
        planners: Mapping[str, MotionPlanner],
        simulation: Simulation | None,
        notes: Sequence[str],
    ) -> None:
        self._plan, self._scan, self._planners = plan, scan, planners
        self._bench = bench = planners["sample"].bench
        self._checked: dict[str, CheckedScan] = {}  # by the text of a scan, for repeated points
        self._bands: dict[LightPath, int] = {}
        notes = [*notes, *scan.notes, *calibration_warnings(bench, None, datetime.date.today())]
        context = self.check(bench, scan, notes)
        context = replace(context, points=context.points.take(slice(0)))
        setup = setup_of(scan, context, simulation, [*notes, *session.warnings], kind="plan")
        stored_scan = replace(scan.files, text=_SCAN_REMARK + scan.files.text)
        super().__init__(session, RunWriter.create(out, replace(setup, scan=stored_scan)), [])
        self.log.unsaved.clear()  # from before this run
        self.rig.supervisor.drivers.prepared.clear()  # a run applies every setting anew
        self._points, self._live = context.points, LiveEvaluator(context)
        self._recorder.results = LiveResultFeed(self._live, scan.scan.measured)

    @staticmethod
    def check(bench: Bench, scan: Scan, notes: list[str] | None = None) -> Context:
        """Refuse now whatever would keep the readings from being evaluated."""
        if scan.scan.slopes == "measure":
            cause = "a plan of your own measures only the points that it names"
            raise scan.files.refuse(("scan", "slopes"), cause)
        first = scan.with_points(geometries=[scan.angles_deg[0].tolist()], probes=False)
        checked = CheckedScan(first, bench)
        if notes is not None:
            notes += checked.notes
        return checked.context

    def schedule_for(self, geometries: Geometries, wavelengths_nm: Wavelengths) -> Schedule:
        """Check some points as a scan's are checked, and lay out their brackets."""
        coordinates = self.rig.goniometer.position
        if wavelengths_nm is None:
            wavelengths_nm = self.rig.source.wavelength.setpoint.last
        listed: Any = coordinates[:4] if geometries is None else geometries
        if isinstance(listed, Iterable) and all(isinstance(each, Real) for each in listed):
            listed = [listed]  # one geometry, as four angles
        try:
            scan = self._scan.with_points(
                geometries=listed,
                wavelengths_nm=wavelengths_nm,
                positions_mm=[coordinates[4:]],
                probes=False,  # a plan of one's own measures only the points that it names
            )
            return self._check(scan).schedule
        except RefusedKeyError as refusal:  # without the line of a file that the user never saw
            place = ".".join(key for key in refusal.key_path[1:] if isinstance(key, str))
            raise RefusedError(f"the plan's {place or 'points'}: {refusal.cause}") from None

    def add_points(self, schedule: Schedule) -> range:
        """Add a schedule's points to the run, and return their numbers."""
        checked = next(each for each in self._checked.values() if each.schedule is schedule)
        old, new = self._points, checked.context.points
        bands = [self._bands.setdefault(path, len(self._bands)) for path in checked.paths]
        first_view = old.view[-1] + 1 if len(old) else 0
        new = replace(new, view=new.view + first_view, band=np.resize(bands, len(new)))
        points = Points.concatenate([old, new])
        context = context_for(self._bench, self._scan, points, self._scan.scan.quantity, [])
        self._writer.add_points(new)
        self._points = points
        self._live.extend(context)
        return range(len(old), len(points))

    def results_of(self, points: Sequence[int]) -> list[Result]:
        """Evaluate the readings so far, and return the results of these points."""
        results = self._live.final()
        budget, u_noise = results.budget, results.budget.u_from(is_statistical)
        return [
            Result(
                point,
                Geometry(*results.points.angles_deg[point].tolist()),
                float(results.points.wavelength_nm[point]),
                float(budget.value[point]),
                float(budget.u[point]),
                float(u_noise[point]),
                float(results.time_s[point]),
                Flag(int(results.flags[point])).words,
            )
            for point in points
        ]

    def _check(self, scan: Scan) -> CheckedScan:
        if (key := scan.files.text) not in self._checked:
            checked = CheckedScan(scan, self._bench, self._planners)
            checked.require_ok()
            for wavelength_nm in scan.scan.wavelengths_nm:
                self.rig.source.wavelength.readback.check_value(wavelength_nm)
            if len(self._checked) == _MAX_CACHED_SCANS:
                self._checked.clear()
            self._checked[key] = checked
        return self._checked[key]

    def _sources(self) -> Sequence[str]:
        return ()  # each bracket lights the lamp that it needs

    def _body(self) -> Plan[None]:
        recording = Recording(self._recorder, self)
        plan = self._plan(recording)
        if not isinstance(plan, Iterable):
            raise RefusedError(f"record: {self._plan!r} is no plan; use `yield from` in it")
        yield from plan
        yield from recording._finish_points()

    def _on_block(self, block: Block) -> None:
        self._live.add(block)
        super()._on_block(block)

    def _results(self) -> Results | None:
        return self._live.final() if len(self._points) else None

    def _release_bench(self) -> None:
        self.session.save_lamp_hours()
