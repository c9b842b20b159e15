"""The commands `gonio check`, `gonio run` and `gonio resume`, which check and measure a scan."""

import json
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import gonio
from gonio.cli import options
from gonio.cli.output import print_message, print_notes
from gonio.cli.services import TiledUrl, open_tiled_feed
from gonio.errors import RefusedError


def check(
    scan: options.ScanFile,
    bench: options.BenchName,
    as_json: options.Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the coverage and the cell: PNG, SVG or PDF.")
    ] = None,
) -> None:
    """Check a scan without connecting: refused points, the duration, and the budget's gaps."""
    checked = gonio.check(scan, bench)
    print_notes(checked.notes, checked.warnings)
    if plot is not None:
        _save_coverage_plot(checked, plot)
    if as_json:
        _print_check_as_json(checked)
    else:
        _print_check(checked)
    if not checked.ok:
        raise Exit(RefusedError.exit_status)


def _save_coverage_plot(checked: "gonio.CheckedScan", path: Path) -> None:
    """Draw the cell, and the requested geometries among those that the bench can reach."""
    from gonio.report.cell_plot import coverage_figure
    from gonio.report.figures import save_figure

    views = checked.views
    requested = slice(views.requested_count)
    motion = checked.planners["sample"]
    save_figure(coverage_figure(motion, views.angles_deg[requested], views.placed[requested]), path)


def _print_check_as_json(checked: "gonio.CheckedScan") -> None:
    from gonio.report.forecast_text import cures_of

    refused = [
        {"geometry": str(each.geometry), "position_mm": each.position_mm, "reason": each.reason}
        for each in checked.refused
    ]
    summary = {
        "ok": checked.ok,
        "points": checked.points,
        "duration_s": checked.duration_s,
        "refused": refused,
        "warnings": checked.warnings,
        **checked.forecast._asdict(),
        "cures": cures_of(checked.forecast),
    }
    print(json.dumps(summary, indent=1))


def _print_check(checked: "gonio.CheckedScan") -> None:
    from gonio.report.forecast_text import forecast_lines, forecast_warnings
    from gonio.report.wording import format_duration, format_point_count

    for refusal in checked.refused:
        print(f"refused {refusal}")
    for warning in forecast_warnings(checked.forecast):
        print(warning)
    # A refusal is that of a view, and every view has the same number of points.
    refused_points = len(checked.refused) * checked.points // checked.views.requested_count
    qualifier = "at least" if checked.scan.scan.target_u_rel else "about"
    duration = f"{qualifier} {format_duration(checked.duration_s)}"
    if any(checked.bench.sources[name].lamp for name in checked.schedule.sources):
        duration += " once the lamps are warm"
    print(
        f"{format_point_count(checked.points)} on {checked.bench.name}, "
        f"{refused_points:,} of them refused; {duration}"
    )
    for line in forecast_lines(checked.forecast):
        print(line)
    if not checked.ok and refused_points < checked.points:
        print('To measure the others, put refused = "skip" under [scan].')


def run(
    scan: options.ScanFile,
    bench: options.BenchName,
    out: Annotated[Path, Option(metavar="RUN.h5", help="The run file to create.")],
    simulate: options.Simulate = False,
    seed: options.Seed = None,
    ideal: options.Ideal = False,
    fault: options.Faults = None,
    speedup: options.Speedup = None,
    tiled: TiledUrl = None,
) -> None:
    """Measure a scan."""
    with open_tiled_feed(tiled) as feed:
        measurement = gonio.begin(
            scan,
            bench,
            out,
            simulate=simulate,
            seed=seed,
            ideal=ideal,
            faults=fault or (),
            speedup=speedup,
        )
        with feed.streaming(measurement):
            _run_and_print(measurement)


def resume(
    path: options.RunFile,
    bench: options.OtherBench = None,
    fault: options.Faults = None,
    speedup: options.Speedup = None,
    tiled: TiledUrl = None,
) -> None:
    """Finish a run that was stopped or cut off."""
    from gonio.storage.writer import is_finished

    with open_tiled_feed(tiled) as feed:
        if is_finished(path):
            print_message(f"{path} is complete already")
            feed.send_later(path)
            return
        measurement = gonio.Measurement.resume(path, bench, None, fault or (), speedup)
        with feed.streaming(measurement):
            _run_and_print(measurement)


def _run_and_print(measurement: "gonio.Measurement") -> None:
    """Run a measurement with a progress display, and print its results."""
    from gonio.cli.progress_display import run_with_progress
    from gonio.cli.result_text import print_results
    from gonio.report.wording import format_duration

    finished = run_with_progress(measurement)
    print_results(finished)
    duration = format_duration(finished.history.duration_s)
    print_message(f"wrote {finished.path}, after {duration} of bench time")
