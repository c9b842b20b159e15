"""Helpers for measuring several runs in a row, as campaigns, the queue and the console do.

They find a run that was begun earlier, have the sample changed between runs, and put out the
lamps that were kept burning.
"""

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
    """Return the run at `path`, finished or not, or None if none was begun there.

    Raises:
        RefusedError: The run is simulated and `simulation` is None, or the reverse. Or a `scan`
            is given, and the run measures another.
    """
    if not (path.exists() or journal_path(path).exists()):
        return None
    run = read_any(path)
    # A run is resumed as it was begun, so a real one would move the robot despite --simulate.
    if (run.setup.seed is None) != (simulation is None):
        cause = "with" if simulation is None else "without"
        raise RefusedError(f"{path}: was begun {cause} --simulate")
    if scan is not None and not _is_same_scan(run.scan, scan):
        raise RefusedError(f"{path}: is a run of another scan, and nothing overwrites a run")
    return run


def _is_same_scan(stored: Scan | None, scan: Scan) -> bool:
    return (
        stored is not None
        and stored.model_dump() == scan.model_dump()
        # The geometries may come from a table, of which the dump holds only the name.
        and stored.angles_deg.tolist() == scan.angles_deg.tolist()
    )


def put_out_lamps(bench: Bench, simulation: Simulation | None, names: set[str]) -> list[str]:
    """Put out the lamps of the named sources, which earlier runs have left burning.

    Returns:
        A warning for each lamp that may still be burning.
    """
    if not names:
        return []
    try:
        session = idle_session(bench, Simulation() if simulation else None)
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
                lamp.lit_here = True  # so that closing the session puts it out
    return warnings + supervisor.unsafe


def mounting_key(scan: Scan) -> Hashable:
    """Return a key that is equal for scans between which the sample can stay on the holder."""
    sample = scan.sample
    by_edge = scan.scan.measured.held_by_edge
    return sample.name, sample.size_mm, sample.thickness_mm, sample.wedge_deg, by_edge


def ask_for_sample(measurement: Measurement, again: bool = False) -> None:
    """Make a measurement begin by asking the operator to mount its sample.

    The request comes before the first move, since paths are checked for collisions with this
    run's sample only. With `again`, the operator is asked to take it off and mount it anew.
    """
    rig, scan = measurement.rig, measurement.checked.scan
    sample = f"the sample {scan.sample.name!r}"
    if scan.reference:  # the run itself asks for standard and sample in turn
        mount, text = "nothing", "Take off whatever is on the holder"
    elif again:
        mount, text = "sample", f"Take {sample} off and mount it again"
    else:
        by_edge = " by its edge" if scan.scan.measured.held_by_edge else ""
        mount, text = "sample", f"See that {sample} is mounted{by_edge}"

    def ask() -> Task[None]:
        yield from rig.ask(f"{text}, then leave the cell", mount=mount)
        measurement.log.add(f"the operator has confirmed: {text}")

    measurement.first = ask
