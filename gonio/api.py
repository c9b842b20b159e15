"""What scripts call. The command line is made of the same calls."""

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
    """Check a scan, given as a file or a dict, with nothing connected.

    The answer has `ok`, `points`, `duration_s`, `refused`, `notes` and `warnings`.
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
    """Check a scan and take hold of the bench and the run file. Nothing moves yet.

    Call `run()` on the answer, or give its `plan()` to a RunEngine of your own. Without an
    `operator`, a real bench asks at the terminal.
    """
    from gonio.acquisition.simulating import simulation_from

    simulation = simulation_from(simulate, seed, ideal, faults, speedup)
    require_new(Path(out))
    checked = CheckedScan(scan, bench)
    checked.require_ok()
    from gonio.acquisition.measurement import Measurement  # slow, so after what may be refused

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
    """Measure a scan. Raises RefusedError before anything moves, or StoppedError."""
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
    """Finish a run that was stopped or cut off. A complete one is only opened."""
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
    """Measure a campaign file's scans, or pick them up. Raises as `run` does.

    The answer has `results`, `runs` and `checks`, each by name, and prints as the summary.
    """
    from gonio.acquisition.simulating import simulation_from
    from gonio.campaign.layout import CampaignLayout
    from gonio.campaign.runner import CampaignRunner
    from gonio.config.campaign import Campaign

    layout = CampaignLayout(Campaign.load(path), simulation_from(simulate, seed, ideal, faults))
    return CampaignRunner(layout, operator, lambda measurement: measurement.run(watch)).run()


def open_run(path: PathLikeStr) -> Run:
    """An unfinished run gives its results as far as it got."""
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
    """Evaluate a run again, or a table of readings, into a new run file."""
    described = None if scan is None else Path(scan)
    return offline.evaluate(Path(source), Path(out), bench, described, quantity, monte_carlo)


def export(run: Run | PathLikeStr, format: str, out: PathLikeStr) -> None:
    """Write a run in one of the formats of `gonio export`, or with "report" its report."""
    opened = run if isinstance(run, Run) else open_run(run)
    if format == "report":
        from gonio.report.certificate import write_report

        write_report(opened, Path(out))
    else:
        write_export(opened, format, Path(out))
