"""What campaigns and queues share: going on with a run, and a change of sample between two."""

from collections.abc import Hashable
from pathlib import Path

from gonio.acquisition.doctor import idle_session
from gonio.acquisition.measurement import Measurement
from gonio.acquisition.simulating import Simulation
from gonio.config.bench import Bench
from gonio.config.scan import Scan
from gonio.devices.links.tasks import Task
from gonio.errors import GonioError, RefusedError
from gonio.storage.run import Run
from gonio.storage.runfile import journal_path
from gonio.storage.writer import read_any


def begun_run(path: Path, scan: Scan | None, simulation: Simulation | None) -> Run | None:
    """The run of that name, if there is one. It is refused unless it is the one that is meant."""
    if not (path.exists() or journal_path(path).exists()):
        return None
    run = read_any(path)
    # Resuming follows the run, and a real one must not move a robot where all should be simulated.
    if (run.setup.seed is None) != (simulation is None):
        cause = "with" if simulation is None else "without"
        raise RefusedError(f"{path}: was begun {cause} --simulate")
    if scan is not None and not (
        (stored := run.scan) is not None
        and stored.model_dump() == scan.model_dump()
        and stored.angles_deg.tolist() == scan.angles_deg.tolist()
    ):
        raise RefusedError(f"{path}: is a run of another scan, and nothing overwrites a run")
    return run


def put_out_lamps(bench: Bench, simulation: Simulation | None, names: set[str]) -> list[str]:
    """Those that earlier runs left burning. Returns a warning for each that may still burn."""
    if not names:
        return []
    try:
        session = idle_session(bench, simulation and Simulation())
    except GonioError as error:
        return [f"the lamps may still be burning: {error}"]
    warnings, supervisor = [], session.rig.supervisor
    with session:
        for name in sorted(names):
            lamp = session.rig.lamps[name]
            try:
                supervisor.scheduler.run(supervisor.drivers[lamp.entry.supply].connect())
            except GonioError as error:
                warnings.append(f"the lamp {name!r} may still be burning: {error}")
            else:
                lamp.lit_here = True
    return warnings + supervisor.unsafe


def mounting_key(scan: Scan) -> Hashable:
    """Equal for scans between which the sample can stay where it is."""
    sample = scan.sample
    by_edge = scan.scan.measured.held_by_edge
    return sample.name, sample.size_mm, sample.thickness_mm, sample.wedge_deg, by_edge


def ask_for_sample(measurement: Measurement, again: bool = False) -> None:
    """Asks before the first move, since paths are checked for this run's sample alone."""
    rig, scan = measurement.rig, measurement.checked.scan
    what = f"the sample {scan.sample.name!r}"
    mount, text = "sample", f"Take {what} off and mount it again"
    if scan.reference:  # the run itself asks for standard and sample in turn
        mount, text = "nothing", "Take off whatever is on the holder"
    elif not again:
        by_edge = " by its edge" if scan.scan.measured.held_by_edge else ""
        text = f"See that {what} is mounted{by_edge}"

    def job() -> Task[None]:
        yield from rig.ask(f"{text}, then leave the cell", mount=mount)
        measurement.log.add(f"the operator has confirmed: {text}")

    measurement.first = job
