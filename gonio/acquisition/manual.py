"""Moves by hand and a live signal for the console's Align view, under the checks of a scan."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ophyd.status import StatusBase
from ophyd.utils import WaitTimeoutError

from gonio.acquisition.session import Session
from gonio.acquisition.simulating import Simulation, sample_surface, simulator_for
from gonio.config.bench import Bench
from gonio.config.scan import Scan
from gonio.devices.block_checks import net_signal
from gonio.devices.coordinates import Coordinates
from gonio.devices.detector import no_earlier_dark
from gonio.devices.links.tasks import Task, never
from gonio.devices.operator import Operator
from gonio.devices.supervisor import Job
from gonio.errors import RefusedError
from gonio.planning.checks import light_paths
from gonio.planning.motion import MotionPlanner
from gonio.planning.steps import AcquisitionStep

_READINGS = 3  # so few that a signal which jumps under the operator's hand is no fault
_CHECK_EVERY_S = 0.05


class LiveReading(NamedTuple):
    """The detector's signal, with no dark subtracted and not divided by a monitor."""

    time_s: float
    value: float
    unit: str


class ManualControl:
    """Holds the bench for one sample until it is closed. A `point` is a scan of one point.

    All methods but `stop` block, and are for one thread.
    """

    def __init__(
        self, bench: Bench, point: Scan, simulation: Simulation | None, operator: Operator
    ) -> None:
        light_paths(bench, point)
        self.bench, self.sample, self._quantity = bench, point.sample, point.scan.measured
        planners = {"sample": MotionPlanner(bench, point.sample, point.scan.quantity)}
        simulated = simulator_for(bench, point, simulation, []) if simulation else None
        self.session = Session(bench, planners, simulated=simulated, operator=operator)
        self.rig = self.session.rig
        self._supervisor = self.rig.supervisor
        self._beam: str | None = None  # what the detector sees where the last move has ended
        self._last_step: AcquisitionStep | None = None

    def suits(self, point: Scan) -> bool:
        """Whether a scan is of the sample that this holds the bench for, mounted the same way."""
        return (point.sample, point.scan.measured) == (self.sample, self._quantity)

    def ask_for_sample(self) -> None:
        """Have the operator confirm that the sample is mounted."""
        by_edge = " by its edge" if self._quantity.held_by_edge else ""
        text = f"See that the sample {self.sample.name!r} is mounted{by_edge}, then leave the cell"
        self._wait(self._supervisor.start(Job(partial(self.rig.ask, text, mount="sample"))))

    def move(self, point: Scan) -> None:
        """Go to a point's geometry and position."""
        light_paths(self.bench, point)
        coordinates = Coordinates._make(
            [*point.angles_deg[0].tolist(), *point.scan.positions_mm[0]]
        )
        try:
            pose = self.rig.goniometer.place(coordinates)
        except RefusedError as error:
            raise point.files.refuse(("scan", "geometries"), str(error)) from None
        self._end_move(self.rig.goniometer.set(pose), "reflected")

    def face_beam(self) -> None:
        """Take the sample out of the way, and turn the detector into the incident beam."""
        self._end_move(self.rig.goniometer.set("incident"), "incident")

    def park(self) -> None:
        """Take the sample out of the beam."""
        self._end_move(self.rig.goniometer.set("park"), None)

    def read(self, point: Scan, give_up: Callable[[], bool] = never) -> LiveReading | None:
        """Read at a point's wavelength, and leave the shutter open.

        Returns None if `give_up` has ended a wait, such as that for a lamp or the door.
        """
        pose = self.rig.goniometer.mechanics.target
        if self._beam is None or pose is None:
            # Parked, the detector may look into the full beam without its attenuator.
            raise RefusedError("move to a geometry or into the incident beam first")
        path, wavelength_nm = light_paths(self.bench, point)[0], point.scan.wavelengths_nm[0]
        is_tuned = self.bench.detector_kind(path.detector).needs_monochromator
        tuned_nm = wavelength_nm if is_tuned else math.nan
        step = AcquisitionStep(self._beam, pose, path, tuned_nm, _READINGS)
        if step != self._last_step and self.session.simulated:
            sample_surface(point, [])  # refuses a wavelength outside the sample's table
        self._last_step = step
        found: list[LiveReading] = []
        job = Job(partial(self._read, step, wavelength_nm, found))
        self._wait(self._supervisor.start(job), give_up)
        return found[0] if found else None

    def close_shutter(self) -> None:
        """Close the shutter, if reading has left it open."""
        shutter = self.rig.source.shutter
        if shutter is not None and self._last_step and shutter.known_state is not False:
            self._wait(shutter.set("close"))

    def stop(self, reason: str) -> None:
        """Halt all motion, from any thread. Nothing but `close` works afterwards."""
        self._supervisor.abort(reason)

    def close(self) -> None:
        """Stop safely, and release the bench."""
        try:
            self.rig.stop()
        finally:
            self.session.close()

    def _end_move(self, status: StatusBase, beam: str | None) -> None:
        self._beam = None
        self._wait(status)
        self._beam = beam

    def _read(
        self, step: AcquisitionStep, wavelength_nm: float, found: list[LiveReading]
    ) -> Task[None]:
        detector = self.rig.detector
        chain = detector.chains[step.path.detector]
        yield from self.rig.goniometer.confirm()
        yield from detector.set_optics_for(step)
        yield from chain.preset(step)
        block = yield from detector.reader.read_light(step, no_earlier_dark)
        level = net_signal(block, None, chain.kind, wavelength_nm)
        found.append(LiveReading(float(block.time_s[-1]), level.value, chain.unit))
        self._supervisor.log.unsaved.clear()  # listeners have had them, and no run keeps them

    def _wait(self, status: StatusBase, give_up: Callable[[], bool] = never) -> None:
        while not status.done:
            if give_up():
                self._supervisor.stop(success=True)
            with suppress(WaitTimeoutError):
                status.exception(_CHECK_EVERY_S)
        if error := status.exception():
            raise error
