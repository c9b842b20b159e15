"""Moves by hand and a live signal, for alignment, under the checks that a scan is under."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from ophyd.status import StatusBase
from ophyd.utils import WaitTimeoutError

from gonio.acquisition.session import Session
from gonio.acquisition.simulating import Simulation, parse_faults, sample_surface
from gonio.clock import VirtualClock
from gonio.config.bench import Bench
from gonio.config.scan import Scan
from gonio.devices.links.tasks import Task
from gonio.devices.operator import Operator
from gonio.errors import RefusedError
from gonio.planning.checks import light_paths
from gonio.planning.motion import MotionPlanner, Pose
from gonio.planning.steps import AcquisitionStep
from gonio.simulators.bench import SimulatedBench

_READINGS = 3  # so few that a signal which jumps under the operator's hand is no fault
_LOOK_S = 0.05


class Signal(NamedTuple):
    """As the detector gives it: no dark is taken off, and no monitor divides it."""

    time_s: float
    value: float
    unit: str


class ManualControl:
    """Holds the bench for one sample until it is closed. Each `aim` is a scan of one point.

    All but `stop` block, and are for one thread.
    """

    def __init__(
        self, bench: Bench, aim: Scan, simulation: Simulation | None, operator: Operator
    ) -> None:
        light_paths(bench, aim)
        self.bench, self.sample, self.quantity = bench, aim.sample, aim.scan.quantity
        self._motion, simulated = MotionPlanner(bench, aim.sample, self.quantity), None
        if simulation:
            simulated = SimulatedBench(
                bench, aim.sample, sample_surface(aim, []),
                by_edge=aim.scan.measured.held_by_edge,
                seed=simulation.seed, ideal=simulation.ideal,
                clock=VirtualClock(simulation.start_s, simulation.speedup),
                faults=parse_faults(bench, simulation.faults),
            )  # fmt: skip
        self.session = Session(
            bench, {"sample": self._motion}, simulated=simulated, operator=operator
        )
        self.rig = self.session.rig
        self._stand: tuple[str, Pose] | None = None  # the role of a reading there, and the pose
        self._take: AcquisitionStep | None = None
        self._lit = False  # the shutter may be open

    def suits(self, aim: Scan) -> bool:
        return (aim.sample, aim.scan.quantity) == (self.sample, self.quantity)

    def ask_for_sample(self) -> None:
        by_edge = " by its edge" if self._motion.measured.held_by_edge else ""
        text = f"See that the sample {self.sample.name!r} is mounted{by_edge}, then leave the cell"
        self._wait(self.rig.prepare())
        self._wait(self.rig.start(partial(self.rig.ask, text, mount="sample")))

    def move(self, aim: Scan) -> None:
        light_paths(self.bench, aim)
        try:
            pose = self.rig.goniometer.place(aim.angles_deg[0].tolist(), aim.scan.positions_mm[0])
        except RefusedError as error:
            raise aim.files.refuse(("scan", "geometries"), str(error)) from None
        self._go("reflected", pose)

    def face_beam(self) -> None:
        """The sample out of the way, and the detector in the incident beam."""
        if self.bench.is_relative:
            raise RefusedError(f"{self.bench.name} is relative: its detector cannot take the beam")
        self._go("incident", self._motion.incident(self.rig.goniometer.target))

    def park(self) -> None:
        self._stand = self._take = None
        self._wait(self.rig.prepare())
        self._wait(self.rig.start(self.rig.park))

    def read(self, aim: Scan, enough: Callable[[], bool] = bool) -> Signal | None:
        """At the aim's wavelength. None if `enough` ended the wait, as for a lamp or the door."""
        if self._stand is None:
            # Parked, the detector may look into the full beam without its attenuator.
            raise RefusedError("move to a geometry or into the incident beam first")
        path, wavelength_nm = light_paths(self.bench, aim)[0], aim.scan.wavelengths_nm[0]
        channel = self.bench.detector_kind(path.detector).channel(wavelength_nm)
        take = AcquisitionStep(
            *self._stand, path, wavelength_nm if channel is None else math.nan, _READINGS
        )
        if take != self._take:
            if self.session.simulated:
                sample_surface(aim, [])
            self._take = None
            if not self._wait(self.rig.set(take), enough):
                return None
            self._take = take
        self._lit = True
        found: list[Signal] = []
        self._wait(self.rig.start(partial(self._read, take, channel, found)), enough)
        return found[0] if found else None

    def darken(self) -> None:
        if self._lit:
            self._lit = False
            self._wait(self.rig.start(partial(self.rig.source.shutter, False)))

    def stop(self, reason: str) -> None:
        """From any thread. Nothing but `close` works afterwards."""
        self.rig.abort(reason)

    def close(self) -> None:
        try:
            self.rig.stop()
        finally:
            self.session.close()

    def _go(self, role: str, pose: Pose) -> None:
        rig = self.rig

        def job() -> Task[None]:
            yield from rig.source.shutter(False)
            yield from rig.environment.verify()
            yield from rig.goniometer.go(pose)

        self._stand = self._take = None
        self._wait(rig.prepare())
        self._wait(rig.start(job))
        self._stand = role, pose

    def _read(self, take: AcquisitionStep, channel: int | None, found: list[Signal]) -> Task[None]:
        rig = self.rig
        yield from rig.environment.verify()
        yield from rig.goniometer.confirm()
        yield from rig.source.shutter(True)
        block = yield from rig.environment.watching(rig.detector.read_light(take))
        value = float(np.mean(block.signal if channel is None else block.signal[:, channel]))
        unit = "W/(sr m² nm)" if channel is not None else "A"
        if not math.isnan(block.gain_v_per_a):
            value /= block.gain_v_per_a
        elif "chopper" in rig.instruments:
            unit = "V"
        found.append(Signal(float(block.time_s[-1]), value, unit))
        rig.events.clear()  # listeners have had them, and no run keeps them

    def _wait(self, status: StatusBase, enough: Callable[[], bool] = bool) -> bool:
        """Whether the job ran to its end."""
        whole = True
        while not status.done:
            if whole and enough():
                whole = False
                self.rig.scheduler.cancel()
            with suppress(WaitTimeoutError):
                status.exception(_LOOK_S)
        if error := status.exception():
            raise error
        return whole
