"""The command `gonio validate`, which tests an uncertainty budget on simulated benches."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gonio
from gonio.cli import options
from gonio.cli.output import print_message, print_table


def validate(
    bench: options.BenchName,
    scan: Annotated[
        Path | None, Option("--scan", metavar="SCAN", help="By default, PTFE in and out of plane.")
    ] = None,
    benches: Annotated[int, Option(metavar="N", help="How many benches to draw.")] = 400,
    seed: options.Seed = None,
    jobs: Annotated[int | None, Option(help="Processes; by default, one for each core.")] = None,
    out: Annotated[Path, Option(metavar="FILE", help="The plot: PNG, SVG or PDF.")] = Path(
        "validation.png"
    ),
    as_json: options.Json = False,
) -> None:
    """Test a bench file's budget: how often does the 95 % interval hold the simulated truth?"""
    from rich.console import Console
    from rich.progress import Progress

    from gonio.report.coverage_plot import validation_figure
    from gonio.report.figures import require_plot_path, save_figure

    require_plot_path(out)
    if jobs is None:
        jobs = os.cpu_count() or 1
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("benches", total=benches)
        coverage = gonio.validate(
            bench, scan, benches, seed or 0, jobs, lambda count: bar.advance(task, count)
        )
    if as_json:
        _print_coverage_as_json(coverage)
    else:
        _print_coverage(coverage)
    save_figure(validation_figure(coverage), out)
    print_message(f"wrote {out}")


def _point_statistics(coverage: "gonio.Coverage") -> list[dict[str, Any]]:
    """Return the statistics of each point over all benches, with the keys that `--json` prints."""
    import numpy as np

    from gonio.report.wording import format_geometry

    columns = {
        "geometry": [format_geometry(angles) for angles in coverage.points.angles_deg],
        "wavelength_nm": coverage.points.wavelength_nm.tolist(),
        "coverage": coverage.by_point.tolist(),
        "u_rel": np.median(coverage.u_rel, axis=0).tolist(),
        "rms_error_rel": np.sqrt(np.mean(coverage.error_rel**2, axis=0)).tolist(),
        "bias_rel": coverage.error_rel.mean(axis=0).tolist(),
        "flagged": coverage.flagged.mean(axis=0).tolist(),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _print_coverage_as_json(coverage: "gonio.Coverage") -> None:
    summary = {
        "benches": coverage.benches,
        "coverage": coverage.share,
        "verdict": coverage.verdict,
        "points": _point_statistics(coverage),
        "not_evaluated": coverage.not_evaluated,
    }
    print(json.dumps(summary, indent=1))


def _print_coverage(coverage: "gonio.Coverage") -> None:
    from gonio.report.wording import percent

    print(f"{coverage.sample} on {coverage.benches:,} simulated {coverage.bench} benches")
    header = ("geometry", "nm", "coverage", "stated u", "rms error", "bias", "")
    rows = [
        (
            point["geometry"],
            f"{point['wavelength_nm']:g}",
            f"{100 * point['coverage']:.1f} %",
            percent(point["u_rel"]),
            percent(point["rms_error_rel"]),
            percent(point["bias_rel"]),
            "flagged" if point["flagged"] > 0.5 else "",
        )
        for point in _point_statistics(coverage)
    ]
    print_table([header, *rows])
    low, high = (100 * end for end in coverage.by_chance)
    print(f"Coverage {100 * coverage.share:.1f} %. Chance gives a point {low:.1f} to {high:.1f} %.")
    print(f"The uncertainties are {coverage.verdict}.")
    if coverage.flagged.any():
        print(
            "A flagged result says itself that its interval may not hold; `gonio check` says why."
        )
    print(f"Not evaluated: {', '.join(coverage.not_evaluated) or 'nothing'}")
