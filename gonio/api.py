"""The functions that scripts call as `gonio.run` and so on. The command line uses them too."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from gonio.acquisition.checking import CheckedScan
from gonio.config.presets import BenchLike
from gonio.config.scan import ScanLike
from gonio.evaluation import offline
from gonio.formats.export import write_export
from gonio.storage.run import Run
from gonio.storage.runfile import require_new
from gonio.storage.writer import is_finished

if TYPE_CHECKING:
    from gonio.acquisition.measurement import Measurement
    from gonio.campaign.summary import CampaignSummary
    from gonio.devices.operator import Operator

PathLikeStr: TypeAlias = str | PathLike[str]
Watch: TypeAlias = "Callable[[Measurement], None]"


def check(scan: ScanLike, bench: BenchLike) -> CheckedScan:
    """Check whether a bench can measure a scan, without connecting to anything.

    Args:
        scan: A scan file, or its content as a dict.
        bench: A bench file, or the name of a preset.

    Returns:
        The outcome: `ok`, the number of `points`, the expected `duration_s` in seconds, the
            `refused` geometries with their reasons, and `notes` and `warnings`.

    Raises:
        RefusedError: A file cannot be read, or is not valid.
    """
    return CheckedScan(scan, bench)


def begin(
    scan: ScanLike,
    bench: BenchLike,
    out: PathLikeStr,
    *,
    simulate: bool = False,
    seed: int | None = None,
    ideal: bool = False,
    faults: Sequence[str] = (),
    speedup: float | None = None,
    operator: "Operator | None" = None,
) -> "Measurement":
    """Check a scan, reserve the bench and create the run file. Nothing moves yet.

    Args:
        scan: A scan file, or its content as a dict.
        bench: A bench file, or the name of a preset.
        out: The run file to create. It must not exist.
        simulate: Whether to use a simulated bench in place of the instruments. The other options of
            a simulation are refused without it.
        seed: The seed of the simulation's noise and hidden errors. By default 0.
        ideal: Whether to simulate without noise, drift and hidden errors.
        faults: Faults to inject into the simulation, each as
            `KIND[:TARGET][@START_S][+DURATION_S]`, such as "garbled:picoammeter@100+5".
        speedup: How many simulated seconds pass in one real second. By default the simulation runs
            as fast as it can.
        operator: A function that is called with an `OperatorRequest` when something must be done by
            hand, and returns a `Future` that completes once it is done. By default a real bench
            asks at the terminal.

    Returns:
        The measurement. Call its `run()`, or give its `plan()` to a RunEngine of your own.

    Raises:
        RefusedError: The input is bad, or the bench or the file is in use. Nothing has moved.
    """
    from gonio.acquisition.simulating import simulation_from

    simulation = simulation_from(simulate, seed, ideal, faults, speedup)
    require_new(Path(out))
    checked = CheckedScan(scan, bench)
    checked.require_ok()
    from gonio.acquisition.measurement import Measurement  # a slow import, so refuse first

    return Measurement.begin(checked, out, simulation, operator)


def run(
    scan: ScanLike,
    bench: BenchLike,
    out: PathLikeStr,
    *,
    simulate: bool = False,
    seed: int | None = None,
    ideal: bool = False,
    faults: Sequence[str] = (),
    operator: "Operator | None" = None,
    watch: "Watch | None" = None,
) -> Run:
    """Measure a scan, and evaluate it into a run file.

    Args:
        scan: A scan file, or its content as a dict.
        bench: A bench file, or the name of a preset.
        out: The run file to create. It must not exist.
        simulate: Whether to use a simulated bench in place of the instruments. The other options of
            a simulation are refused without it.
        seed: The seed of the simulation's noise and hidden errors. By default 0.
        ideal: Whether to simulate without noise, drift and hidden errors.
        faults: Faults to inject into the simulation, each as
            `KIND[:TARGET][@START_S][+DURATION_S]`, such as "garbled:picoammeter@100+5".
        operator: A function that is called with an `OperatorRequest` when something must be done by
            hand, and returns a `Future` that completes once it is done. By default a real bench
            asks at the terminal.
        watch: A function that is called with the `Measurement` several times a second.

    Returns:
        The finished run, with its results.

    Raises:
        RefusedError: The input is bad, or the bench or the file is in use. Nothing has moved.
        StoppedError: The run has ended early. `resume` can finish it.
    """
    return begin(
        scan,
        bench,
        out,
        simulate=simulate,
        seed=seed,
        ideal=ideal,
        faults=faults,
        operator=operator,
    ).run(watch)


def resume(
    path: PathLikeStr,
    bench: PathLikeStr | None = None,
    *,
    faults: Sequence[str] = (),
    operator: "Operator | None" = None,
    watch: "Watch | None" = None,
) -> Run:
    """Finish a run that was stopped or cut off. A complete one is only opened.

    A simulated run goes on in simulation, with the same hidden errors.

    Args:
        path: The run file.
        bench: The bench file, which must not have changed. It is needed for a lab's own drivers,
            since these are imported only from a file that you name.
        faults: Faults to inject into the simulation, each as
            `KIND[:TARGET][@START_S][+DURATION_S]`, such as "garbled:picoammeter@100+5".
        operator: A function that is called with an `OperatorRequest` when something must be done by
            hand, and returns a `Future` that completes once it is done. By default a real bench
            asks at the terminal.
        watch: A function that is called with the `Measurement` several times a second.

    Returns:
        The finished run, with its results.

    Raises:
        RefusedError: The input is bad, or the bench or the file is in use. Nothing has moved.
        StoppedError: The run has ended early again, and can be resumed again.
    """
    from gonio.acquisition.measurement import Measurement

    if is_finished(Path(path)):
        return open_run(path)
    return Measurement.resume(path, bench, operator, faults).run(watch)


def run_campaign(
    path: PathLikeStr,
    *,
    simulate: bool = False,
    seed: int | None = None,
    ideal: bool = False,
    faults: Sequence[str] = (),
    operator: "Operator | None" = None,
    watch: "Watch | None" = None,
) -> "CampaignSummary":
    """Measure the scans of a campaign file, or go on with those that are not finished.

    Args:
        path: The campaign file.
        simulate: Whether to use a simulated bench in place of the instruments. The other options of
            a simulation are refused without it.
        seed: The seed of the simulation's noise and hidden errors. By default 0.
        ideal: Whether to simulate without noise, drift and hidden errors.
        faults: Faults to inject into the simulation, each as
            `KIND[:TARGET][@START_S][+DURATION_S]`, such as "garbled:picoammeter@100+5".
        operator: A function that is called with an `OperatorRequest` when something must be done by
            hand, and returns a `Future` that completes once it is done. By default a real bench
            asks at the terminal.
        watch: A function that is called with the `Measurement` several times a second.

    Returns:
        The summary, which can be printed. It has `results`, `runs` and `checks`, each by name.

    Raises:
        RefusedError: The input is bad, or the bench is in use.
        StoppedError: A run has ended early. Call this again to go on.
    """
    from gonio.acquisition.simulating import simulation_from
    from gonio.campaign.layout import CampaignLayout
    from gonio.campaign.runner import CampaignRunner
    from gonio.config.campaign import Campaign

    layout = CampaignLayout(Campaign.load(path), simulation_from(simulate, seed, ideal, faults))
    return CampaignRunner(layout, operator, lambda measurement: measurement.run(watch)).run()


def open_run(path: PathLikeStr) -> Run:
    """Open a run file.

    Args:
        path: The run file. The run may be unfinished, or still being measured.

    Returns:
        The run. An unfinished one has its results so far.

    Raises:
        RefusedError: The file is missing or damaged, is no run, or has a newer format.
    """
    return offline.open_run(Path(path))


def evaluate(
    source: PathLikeStr,
    out: PathLikeStr,
    *,
    bench: BenchLike | None = None,
    scan: PathLikeStr | None = None,
    quantity: str | None = None,
    monte_carlo: int | None = None,
) -> Run:
    """Evaluate a run again, or a table of readings from other software, into a new run file.

    Args:
        source: A run file, or a table of readings. It is not changed.
        out: The run file to create. It must not exist.
        bench: A bench file or a preset's name, such as a bench with newer calibrations. A table
            needs one; a run has its own by default.
        scan: A scan file whose `[sample]` and `[reference]` are to apply. It does not change which
            points were measured.
        quantity: What a table's readings measure: "brdf", "btdf" or "specular". By default the scan
            file or the table says, or else it is a BRDF, or a BTDF if every θr is above 90°.
        monte_carlo: The number of draws for a Monte Carlo evaluation, from 1,000 to 10,000,000. By
            default there is none.

    Returns:
        The new run.

    Raises:
        RefusedError: A file is not valid or does not fit the readings, or `out` exists.
    """
    scan_path = None if scan is None else Path(scan)
    return offline.evaluate(Path(source), Path(out), bench, scan_path, quantity, monte_carlo)


def export(run: Run | PathLikeStr, format: str, out: PathLikeStr) -> None:
    """Write a run in another format.

    Args:
        run: A run, or the path of a run file.
        format: A format of `gonio export`, such as "results", "budget" or "bird"; or "report" for
            the run's report.
        out: The file to write. An existing file is replaced, unless it is a run.

    Raises:
        RefusedError: The format is unknown or cannot hold this run, or `out` cannot be written.
    """
    opened = run if isinstance(run, Run) else open_run(run)
    if format == "report":
        from gonio.report.certificate import write_report

        write_report(opened, Path(out))
    else:
        write_export(opened, format, Path(out))
