"""The pytest plugin, with the fixture `simulated_bench`.

pytest loads it wherever gonio is installed, so it imports the rest of gonio only when it is used.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from gonio.acquisition.measurement import Measurement
    from gonio.config.presets import BenchLike
    from gonio.config.sample import Sample
    from gonio.config.scan import ScanLike
    from gonio.model.arrays import Floats
    from gonio.simulators.bench import SimulatedBench
    from gonio.storage.run import Run

__all__ = ["BenchUnderTest", "simulated_bench"]

_DAY_S = 86_400.0  # successive runs start a simulated day apart


class BenchUnderTest:
    """A simulated bench for one test, as the fixture `simulated_bench` makes it.

    Its runs share the hidden errors of the seed, as those of one real bench would, and each has
    fresh noise. Whatever it opens is closed when the test ends.

    Attributes:
        bench: The content of the bench file.
        simulator: The simulator behind the latest run or served bench; None before the first.
            `simulator.hidden` has its true distances, gains and angles.
    """

    def __init__(
        self,
        bench: "BenchLike",
        folder: Path,
        cleanup: ExitStack,
        seed: int,
        ideal: bool,
        faults: Sequence[str],
    ) -> None:
        from gonio.acquisition.simulating import Simulation, parse_faults
        from gonio.config.presets import load_bench

        self.bench = load_bench(bench)
        self._folder = folder
        self._cleanup = cleanup
        self._simulation = Simulation(seed, ideal)
        self._faults = [faults] if isinstance(faults, str) else list(faults)
        parse_faults(self.bench, self._faults)  # to refuse a bad one at once
        self._run_numbers = count()
        self._simulator_by_sample: dict[Sample, SimulatedBench] = {}
        self.simulator: SimulatedBench | None = None

    def begin(self, scan: "ScanLike") -> "Measurement":
        """Begin a run without moving anything, so that the test can drive, follow or stop it.

        Args:
            scan: A scan file, or its content as a dict.

        Returns:
            The measurement. Call its `run()`, or give its `plan()` to a RunEngine.

        Raises:
            RefusedError: The scan is not valid, or the bench cannot measure it.
        """
        from gonio.acquisition.checking import CheckedScan
        from gonio.acquisition.measurement import Measurement

        number = next(self._run_numbers)
        measurement = Measurement.begin(
            CheckedScan(scan, self.bench),
            self._folder / f"run-{number + 1}.h5",
            replace(self._simulation, start_s=number * _DAY_S, repetition=number),
        )
        self._cleanup.callback(measurement.close)
        self._register(measurement.session.simulated, measurement.checked.scan.sample)
        return measurement

    def run(self, scan: "ScanLike") -> "Run":
        """Measure a scan.

        Args:
            scan: A scan file, or its content as a dict.

        Returns:
            The finished run, whose file is in a temporary folder.

        Raises:
            RefusedError: The scan is not valid, or the bench cannot measure it.
            StoppedError: The run has ended early, as after an injected fault.
        """
        return self.begin(scan).run()

    def serve(self, scan: "ScanLike") -> Path:
        """Serve the simulated instruments on loopback ports, for any program, until the test ends.

        Args:
            scan: A scan file, or its content as a dict. The bench holds this scan's sample.

        Returns:
            The path of a bench file with the addresses of these instruments.
        """
        import tomli_w

        from gonio.acquisition import simulating
        from gonio.acquisition.checking import CheckedScan
        from gonio.simulators.server import Server

        number = next(self._run_numbers)
        simulation = replace(self._simulation, start_s=number * _DAY_S, repetition=number)
        checked = CheckedScan(scan, self.bench)
        simulator = simulating.simulated_bench(checked, simulation)
        self._register(simulator, checked.scan.sample)
        server = self._cleanup.enter_context(Server(simulator.hub, simulator.operate))
        path = self._folder / f"served-{number + 1}.toml"
        content = server.served_bench(simulating.movable_content(self.bench))
        path.write_text(tomli_w.dumps(content), encoding="utf-8")
        return path

    def truth(self, run: "Run") -> "Floats":
        """Return the true values that a run's results estimate.

        Args:
            run: A run of a sample that has been on this bench.

        Returns:
            A value for each point: a BRDF or BTDF in 1/sr, or a reflectance.

        Raises:
            RefusedError: The run's sample was never on this bench.
        """
        from gonio.errors import RefusedError

        if (
            run.scan is None
            or (simulator := self._simulator_by_sample.get(run.scan.sample)) is None
        ):
            raise RefusedError(f"{run.path}: its sample was never on this bench")
        points, settings = run.results.points, run.scan.scan
        state = settings.polarization.replace("stokes", "unpolarized")
        return simulator.truth(points.angles_deg, points.wavelength_nm, state, settings.quantity)

    def _register(self, simulator: "SimulatedBench | None", sample: "Sample") -> None:
        """Remember a new simulator for `truth`, and schedule the faults from its present time."""
        from gonio.acquisition.simulating import parse_faults

        if simulator is not None:
            self.simulator = self._simulator_by_sample[sample] = simulator
            hardware = simulator.hardware
            hardware.faults = parse_faults(self.bench, self._faults)
            for fault in hardware.faults:
                fault.start_s += hardware.clock.now_s()


@pytest.fixture
def simulated_bench(tmp_path_factory: Any) -> Iterator[Callable[..., BenchUnderTest]]:
    """A fixture that makes simulated benches.

    Call it as `simulated_bench(bench, *, seed=0, ideal=False, faults=())`. It returns a
    `BenchUnderTest`, which has `run`, `begin`, `serve` and `truth`.

    Args:
        bench: A bench file, or the name of a preset. Its addresses are not used.
        seed: The seed of the noise and the hidden errors.
        ideal: Whether to simulate without noise, drift and hidden errors.
        faults: Faults to inject, each as `KIND[:TARGET][@START_S][+DURATION_S]`. They occur in
            every run and served bench, at seconds counted from its beginning.
    """
    with ExitStack() as cleanup:

        def make(
            bench: "BenchLike", *, seed: int = 0, ideal: bool = False, faults: Sequence[str] = ()
        ) -> BenchUnderTest:
            folder = tmp_path_factory.mktemp("gonio")
            return BenchUnderTest(bench, folder, cleanup, seed, ideal, faults)

        yield make
