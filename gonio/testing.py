"""A pytest plugin, with the fixture `simulated_bench`. It loads nothing else until that is used."""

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

_DAY_S = 86_400.0


class BenchUnderTest:
    """One instrument: its runs share the hidden errors of the seed, and each has fresh noise.

    The `faults` strike in every run and served bench, at times counted from its beginning.
    """

    def __init__(
        self,
        bench: "BenchLike",
        folder: Path,
        held: ExitStack,
        seed: int,
        ideal: bool,
        faults: Sequence[str],
    ) -> None:
        from gonio.acquisition.simulating import Simulation, parse_faults
        from gonio.config.presets import load_bench

        self.bench, self._folder, self._held = load_bench(bench), folder, held
        self._simulation = Simulation(seed, ideal)
        self._faults = [faults] if isinstance(faults, str) else list(faults)
        parse_faults(self.bench, self._faults)
        self._numbers = count()
        self._by_sample: dict[Sample, SimulatedBench] = {}
        self.simulator: SimulatedBench | None = None  # behind the latest run or served bench

    def begin(self, scan: "ScanLike") -> "Measurement":
        """For a RunEngine of the test's own, or to follow or stop the run."""
        from gonio.acquisition.checking import CheckedScan
        from gonio.acquisition.measurement import Measurement

        number = next(self._numbers)
        measurement = Measurement.begin(
            CheckedScan(scan, self.bench),
            self._folder / f"run-{number + 1}.h5",
            replace(self._simulation, start_s=number * _DAY_S, repetition=number),
        )
        self._held.callback(measurement.close)
        self._adopt(measurement.session.simulated, measurement.checked.scan.sample)
        return measurement

    def run(self, scan: "ScanLike") -> "Run":
        return self.begin(scan).run()

    def serve(self, scan: "ScanLike") -> Path:
        """A bench file for instruments on loopback that hold the scan's sample, for any program."""
        import tomli_w

        from gonio.acquisition import simulating
        from gonio.acquisition.checking import CheckedScan
        from gonio.simulators.server import Server

        number = next(self._numbers)
        simulation = replace(self._simulation, start_s=number * _DAY_S, repetition=number)
        simulator = simulating.simulated_bench(checked := CheckedScan(scan, self.bench), simulation)
        self._adopt(simulator, checked.scan.sample)
        server = self._held.enter_context(Server(simulator.hub, simulator.operate))
        path = self._folder / f"served-{number + 1}.toml"
        content = server.served_bench(simulating.movable_content(self.bench))
        path.write_text(tomli_w.dumps(content), encoding="utf-8")
        return path

    def truth(self, run: "Run") -> "Floats":
        """The true value of each of a run's results, in 1/sr or as a reflectance."""
        from gonio.errors import RefusedError

        if run.scan is None or (simulator := self._by_sample.get(run.scan.sample)) is None:
            raise RefusedError(f"{run.path}: its sample was never on this bench")
        points, settings = run.results.points, run.scan.scan
        state = settings.polarization.replace("stokes", "unpolarized")
        return simulator.truth(points.angles_deg, points.wavelength_nm, state, settings.quantity)

    def _adopt(self, simulator: "SimulatedBench | None", sample: "Sample") -> None:
        from gonio.acquisition.simulating import parse_faults

        if simulator is not None:
            self.simulator = self._by_sample[sample] = simulator
            hardware = simulator.hardware
            hardware.faults = parse_faults(self.bench, self._faults)
            for fault in hardware.faults:
                fault.start_s += hardware.clock.now_s()


@pytest.fixture
def simulated_bench(tmp_path_factory: Any) -> Iterator[Callable[..., BenchUnderTest]]:
    """Call it as `simulated_bench(bench, seed=0, ideal=False, faults=())`, with a preset's name or
    a bench file. The answer has `run`, `begin`, `serve` and `truth`."""
    with ExitStack() as held:

        def make(
            bench: "BenchLike", *, seed: int = 0, ideal: bool = False, faults: Sequence[str] = ()
        ) -> BenchUnderTest:
            folder = tmp_path_factory.mktemp("gonio")
            return BenchUnderTest(bench, folder, held, seed, ideal, faults)

        yield make
