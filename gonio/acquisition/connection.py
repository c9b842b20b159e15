"""A bench's devices for a script or a notebook, with no scan and no run file."""

import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeAlias

from gonio.acquisition.checking import planners_for
from gonio.acquisition.own_plan import OwnPlan
from gonio.acquisition.session import Session
from gonio.acquisition.simulating import Simulation, load_surface, simulation_from, simulator_for
from gonio.config.bench import Bench, require_real_records
from gonio.config.files import Files
from gonio.config.presets import BenchLike, load_bench
from gonio.config.scan import Scan, files_of_dict
from gonio.devices.axes import Arm, Axis, Polarizer
from gonio.devices.coordinates import Coordinates
from gonio.devices.detector import Detector
from gonio.devices.goniometer import Goniometer
from gonio.devices.interlocks import Door, Thermometer
from gonio.devices.lamp import Lamp
from gonio.devices.links.tasks import Task
from gonio.devices.meters import Chopper
from gonio.devices.monochromator import Monochromator, Shutter
from gonio.devices.operator import Operator
from gonio.devices.source import Wavelength, usual_wavelength_nm
from gonio.devices.supervisor import Job
from gonio.errors import RefusedError
from gonio.evaluation.standard_loading import load_standard
from gonio.planning.checks import light_paths
from gonio.plans.readings import Recording
from gonio.plans.stubs import Plan
from gonio.simulators.bench import SimulatedBench
from gonio.storage.run import Run
from gonio.storage.runfile import read_run, require_new

SampleLike: TypeAlias = str | PathLike[str] | Mapping[str, Any]

_LOG = logging.getLogger("gonio")


class Connection:
    """A connected bench, as `gonio.connect` gives it. Close it, or use it in a `with` block.

    A device that the bench does not have is None.

    Attributes:
        goniometer: The geometry, with the positioners `theta_i`, `phi_i`, `theta_r`, `phi_r`,
            `x` and `y`.
        wavelength: The wavelength in nanometres, as a positioner.
        detector: The net signal.
        polarizer: The polarizer in the incident beam.
        retarder: The rotating retarder of the polarization analyzer.
        shutter: The shutter.
        monochromator: The monochromator.
        chopper: The chopper.
        arm: The robot arm.
        ring: The axis that carries the detector or the lamp around the sample.
        thermometer: The room's thermometer.
        door: The switch on the cell's door.
        axes: Every axis of the bench file's `[axes]`, by name.
        lamps: The lamps that gonio switches, by the name of their source.
        instruments: Every entry of the bench file's `[instruments]`, by name.
        simulator: With `simulate`, the simulator. Its `truth` gives the sample's true values.
    """

    def __init__(
        self,
        bench: Bench,
        sample: SampleLike,
        simulation: Simulation | None,
        operator: Operator | None,
    ) -> None:
        self._simulation, self._notes = simulation, list(bench.files.notes)
        self._scan, has_wavelengths = _scan_with_defaults(bench, sample)
        self.simulator: SimulatedBench | None = None
        if simulation is not None:
            self.simulator = self._simulate(bench, simulation)
        elif not bench.simulated:
            require_real_records(bench)
        with ExitStack() as undo:
            self._session = Session(
                bench,
                planners := planners_for(bench, self._scan),
                scan=self._scan,
                simulated=self.simulator,
                operator=operator,
                interactive=True,
            )
            undo.callback(self.close)
            self._planners, self._rig = planners, self._session.rig
            self._name_devices()
            self._rig.supervisor.log.listeners.append(lambda entry: _LOG.warning(entry.text))
            for warning in self._session.warnings:
                _LOG.warning(warning)
            self._rig.supervisor.start(Job(self._read_bench)).wait()
            self._start_from_hardware(has_wavelengths)
            undo.pop_all()

    def __repr__(self) -> str:
        state = ", closed" if self._rig.supervisor.closed else ""
        return f"Connection({self._rig.bench.name!r}, sample={self._scan.sample.name!r}{state})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def record(self, plan: Callable[[Recording], Plan[Any]], out: str | PathLike[str]) -> Plan[Run]:
        """Wrap a plan of your own in a run, which leaves a run file with results and budgets.

        Args:
            plan: A generator function that takes a `Recording`, and measures with the stubs of
                `gonio.plans`. It may use any other Bluesky stub too, but opens no run.
            out: The run file, which must not exist.

        Returns:
            A plan for a RunEngine. It returns the finished `Run`.

        Raises:
            RefusedError: If the file exists, or the readings could not be evaluated.
        """
        try:
            inspect.signature(plan).bind("recording")
        except (TypeError, ValueError):
            raise RefusedError(
                f"record: needs a generator function that takes the recording, not {plan!r}"
            ) from None
        require_new(Path(out))
        OwnPlan.check(self._rig.bench, self._scan)
        return self._recorded(plan, Path(out))

    def stop(self) -> None:
        """Halt all motion and close the shutter. Any thread may call this."""
        self._rig.stop()

    def close(self) -> None:
        """Stop, put out the lamps that were lit from here, and disconnect. Nothing is parked."""
        try:
            self._session.rig.stop()
        finally:
            self._session.close()

    def _recorded(self, plan: Callable[[Recording], Plan[Any]], out: Path) -> Plan[Run]:
        own = OwnPlan(
            plan, out, self._session, self._scan, self._planners, self._simulation, self._notes
        )
        yield from own.plan()
        return read_run(own.path)

    def _simulate(self, bench: Bench, simulation: Simulation) -> SimulatedBench:
        scan, standard = self._scan, None
        if scan.reference is not None:
            standard = load_standard(scan, scan.angles_deg, [])
        surface = load_surface(scan, self._notes)
        return simulator_for(bench, scan, simulation, self._notes, standard, surface)

    def _name_devices(self) -> None:
        rig = self._rig
        self.goniometer: Goniometer = rig.goniometer
        self.wavelength: Wavelength = rig.source.wavelength
        self.detector: Detector = rig.detector
        self.polarizer: Polarizer | None = rig.instruments.get("polarizer")
        self.retarder: Polarizer | None = rig.instruments.get("retarder")
        self.shutter: Shutter | None = rig.source.shutter
        self.monochromator: Monochromator | None = rig.source.monochromator
        self.chopper: Chopper | None = rig.instruments.get("chopper")
        self.arm: Arm | None = rig.goniometer.mechanics.arm
        self.ring: Axis = rig.axes["ring"]
        self.thermometer: Thermometer | None = rig.instruments.get("thermometer")
        self.door: Door | None = rig.interlocks.door
        self.axes: dict[str, Axis] = dict(rig.axes)
        self.lamps: dict[str, Lamp] = dict(rig.lamps)
        self.instruments: dict[str, Any] = dict(rig.instruments)

    def _read_bench(self) -> Task[None]:
        self.goniometer.holder.update("sample")  # whoever connects says that it is mounted
        self.goniometer.wanted_on_holder = "sample"
        yield from self._rig.poll()

    def _start_from_hardware(self, has_wavelengths: bool) -> None:
        """Choose the geometry and the wavelength that hold until the user sets them."""
        source, settings = self._rig.source, self._scan.scan
        first = [*self._scan.angles_deg[0].tolist(), *settings.positions_mm[0]]
        self.goniometer.assume(Coordinates._make(first))
        self.goniometer.assume_read_back()
        if self.simulator is not None:  # a sample's table is never extrapolated
            low_nm, high_nm = self.simulator.surface.range_nm
            limits_nm = self.wavelength.limits
            source.limit_wavelengths((max(low_nm, limits_nm[0]), min(high_nm, limits_nm[1])))
        source.uses_analyzer = settings.polarization == "stokes"
        if "readings" in settings.model_fields_set:
            self.detector.readings.update(settings.readings)
        source.assume(settings.wavelengths_nm[0])
        if not has_wavelengths:
            source.assume_read_back()
        chain = self.detector.chains[source.for_present_pose().path.detector]
        self.detector.use_units_of(chain)
        if not chain.kind.needs_monochromator:
            self.wavelength.report(self.wavelength.setpoint.last)


def connect(
    bench: BenchLike,
    sample: SampleLike,
    simulate: bool = False,
    seed: int = 0,
    ideal: bool = False,
    *,
    faults: Sequence[str] = (),
    speedup: float | None = None,
    operator: Operator | None = None,
) -> Connection:
    """Connect to a bench and return its ophyd devices.

    The instruments get their settings, and the shutter is closed. The goniometer does not move.

    Args:
        bench: A bench file, or the name of a preset.
        sample: The sample that is mounted, whose size and thickness the collision check needs:
            the `[sample]` table as a dict, a scan file, or a scan file's content as a dict. A
            scan also gives its `[reference]`, `quantity`, `source`, `detector`, `bandwidth_nm`
            and `readings`. Its other settings apply to the plans given to `record`.
        simulate: Whether to drive a simulated bench instead of the hardware.
        seed: Chooses a simulated bench's hidden errors and noise.
        ideal: Turns a simulated bench's errors, drift and noise off.
        faults: Faults to inject into a simulated bench, written as for `--fault`.
        speedup: How many times faster than real time a simulated bench runs. By default it runs
            as fast as it can.
        operator: Is asked to exchange samples or set manual stages. By default a real bench asks
            at the terminal.

    Raises:
        RefusedError: If the files are wrong, or another program is driving the bench.
        GonioError: If an instrument does not answer.
    """
    simulation = simulation_from(simulate, seed or None, ideal, faults, speedup)
    return Connection(load_bench(bench), sample, simulation, operator)


def _scan_with_defaults(bench: Bench, sample: SampleLike) -> tuple[Scan, bool]:
    """The sample as a whole scan, and whether that names wavelengths of its own."""
    if isinstance(sample, Mapping):
        files = files_of_dict(dict(sample) if "sample" in sample else {"sample": dict(sample)})
    elif isinstance(sample, str | PathLike):
        files = Files.open(Path(sample))
    else:
        raise RefusedError(
            f"sample: give the [sample] table as a dict or a scan file, not {sample!r}"
        )
    content = files.toml()
    given = content.get("scan", {})
    defaults = {"geometries": ["0:45"], "wavelengths_nm": [usual_wavelength_nm(bench)]}
    if "scan" not in content:  # appended, so that a refusal still names the right line
        files.text += "\n" + files_of_dict({"scan": defaults}).text
    elif isinstance(given, dict) and not given.keys() >= defaults.keys():
        files.text = files_of_dict(content | {"scan": defaults | given}).text
    scan = Scan.from_files(files)
    light_paths(bench, scan)
    return scan, "wavelengths_nm" in given
