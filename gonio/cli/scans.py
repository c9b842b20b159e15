"""gonio check, run and resume."""

import json
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import gonio
from gonio.cli import options
from gonio.cli.services import TiledUrl, streaming
from gonio.errors import RefusedError


def check(
    scan: options.ScanFile,
    bench: options.BenchName,
    as_json: options.Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the coverage and the cell: PNG, SVG or PDF.")
    ] = None,
) -> None:
    """Check a scan without connecting: refused points, and the duration."""
    from gonio.cli.result_text import tell_notes
    from gonio.report.wording import format_duration, format_point_count

    checked = gonio.check(scan, bench)
    tell_notes(checked.notes, checked.warnings)
    if plot is not None:
        from gonio.report.cell_plot import coverage_figure
        from gonio.report.figures import save_figure

        views = checked.views
        asked = slice(views.requested)
        motion = checked.motions["sample"]
        save_figure(coverage_figure(motion, views.angles_deg[asked], views.placed[asked]), plot)
    if as_json:
        refused = [
            {"geometry": str(each.geometry), "position_mm": each.position_mm, "reason": each.reason}
            for each in checked.refused
        ]
        summary = {"ok": checked.ok, "points": checked.points, "duration_s": checked.duration_s}
        print(json.dumps(summary | {"refused": refused, "warnings": checked.warnings}, indent=1))
    else:
        for refusal in checked.refused:
            print(f"refused {refusal}")
        views_count, lamps = checked.views.requested, checked.bench.sources
        lost = len(checked.refused) * checked.points // views_count
        warm_up = any(lamps[name].lamp for name in checked.schedule.sources)
        least = "at least" if checked.scan.scan.target_u_rel else "about"
        print(
            f"{format_point_count(checked.points)} on {checked.bench.name}, "
            f"{lost:,} of them refused; "
            f"{least} {format_duration(checked.duration_s)}{' once the lamps are warm' * warm_up}"
        )
        if not checked.ok and lost < checked.points:
            print('To measure the others, put refused = "skip" under [scan].')
    if not checked.ok:
        raise Exit(RefusedError.exit_status)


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
    with streaming(tiled) as feed:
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
        with feed.following(measurement):
            _finish(measurement)


def resume(
    path: options.RunFile,
    bench: options.OtherBench = None,
    fault: options.Faults = None,
    speedup: options.Speedup = None,
    tiled: TiledUrl = None,
) -> None:
    """Finish a run that was stopped or cut off."""
    from gonio.cli.result_text import tell
    from gonio.storage.writer import is_finished

    with streaming(tiled) as feed:
        if is_finished(path):
            tell(f"{path} is complete already")
            feed.send_later(path)
            return
        measurement = gonio.Measurement.resume(path, bench, None, fault or (), speedup)
        with feed.following(measurement):
            _finish(measurement)


def _finish(measurement: "gonio.Measurement") -> None:
    from gonio.cli.progress_display import run_watched
    from gonio.cli.result_text import print_results, tell
    from gonio.report.wording import format_duration

    finished = run_watched(measurement)
    print_results(finished)
    tell(
        f"wrote {finished.path}, after {format_duration(finished.history.duration_s)} of bench time"
    )
