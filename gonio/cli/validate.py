"""gonio validate."""

import json
import os
from pathlib import Path
from typing import Annotated

from typer import Option

import gonio
from gonio.cli import options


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
    import numpy as np
    from rich.console import Console
    from rich.progress import Progress

    from gonio.cli.result_text import print_table, tell
    from gonio.report.coverage_plot import validation_figure
    from gonio.report.figures import require_plot_path, save_figure
    from gonio.report.wording import format_geometry, percent

    require_plot_path(out)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("benches", total=benches)
        jobs = (os.cpu_count() or 1) if jobs is None else jobs
        found = gonio.validate(
            bench, scan, benches, seed or 0, jobs, lambda n: bar.advance(task, n)
        )
    columns = {
        "geometry": [format_geometry(angles) for angles in found.points.angles_deg],
        "wavelength_nm": found.points.wavelength_nm.tolist(),
        "coverage": found.by_point.tolist(),
        "u_rel": np.median(found.u_rel, axis=0).tolist(),
        "rms_error_rel": np.sqrt(np.mean(found.error_rel**2, axis=0)).tolist(),
        "bias_rel": found.error_rel.mean(axis=0).tolist(),
    }
    rows = list(zip(*columns.values(), strict=True))
    if as_json:
        summary = {"benches": found.benches, "coverage": found.share, "verdict": found.verdict}
        points = [dict(zip(columns, row, strict=True)) for row in rows]
        print(
            json.dumps(summary | {"points": points, "not_evaluated": found.not_evaluated}, indent=1)
        )
    else:
        print(f"{found.sample} on {found.benches:,} simulated {found.bench} benches")
        header = ("geometry", "nm", "coverage", "stated u", "rms error", "bias")
        print_table(
            [
                header,
                *(
                    (g, f"{nm:g}", f"{100 * c:.1f} %", *map(percent, sizes))
                    for g, nm, c, *sizes in rows
                ),
            ]
        )
        low, high = (100 * end for end in found.by_chance)
        print(
            f"Coverage {100 * found.share:.1f} %. Chance gives a point {low:.1f} to {high:.1f} %."
        )
        print(f"The uncertainties are {found.verdict}.")
        print(f"Not evaluated: {', '.join(found.not_evaluated) or 'nothing'}")
    save_figure(validation_figure(found), out)
    tell(f"wrote {out}")
