"""The command `gonio demo`, which measures two built-in scans on a simulated bench."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gonio
from gonio.errors import RefusedError

_SAMPLE = {"size_mm": 50, "thickness_mm": 10, "uniformity_rel": 7e-4}
_SCANS: dict[str, dict[str, Any]] = {
    "spectrum": {
        "sample": {"name": "Red ceramic tile", "simulate": "red-ceramic", **_SAMPLE},
        "scan": {"geometries": ["0:45"], "wavelengths_nm": {"start": 400, "stop": 800, "step": 20}},
    },
    "cut": {
        "sample": {"name": "PTFE", "simulate": "ptfe", **_SAMPLE},
        "scan": {
            "geometries": [f"60,0:50,{phi}" for phi in range(0, 181, 10)],
            "wavelengths_nm": [550],
        },
    },
}
_BUDGET_POINT = 9  # of the cut: 60,0:50,90, the farthest out of plane


def demo(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the runs and the plot; gonio-demo by default.")
    ] = None,
) -> None:
    """Measure a spectrum and an out-of-plane cut on a simulated bench."""
    from gonio.cli.progress_display import run_with_progress
    from gonio.cli.result_text import print_budget, print_results
    from gonio.report.figures import save_figure
    from gonio.report.plots import side_by_side
    from gonio.storage.runfile import require_new

    folder = out or _unused_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RefusedError(f"{folder}: cannot be created: {error.strerror}") from None
    for name in _SCANS:
        require_new(folder / f"{name}.h5")
    runs = []
    for name, scan in _SCANS.items():
        measurement = gonio.begin(scan, "rosi", folder / f"{name}.h5", simulate=True)
        runs.append(run_with_progress(measurement, show_results=False))
        print_results(runs[-1])
        print()
    print_budget(runs[-1], _BUDGET_POINT)
    save_figure(side_by_side(runs), folder / "demo.png")
    print(
        f"\nThe runs and the plot demo.png are in {folder}. Next: gonio init mybench --bench rosi"
    )


def _unused_folder() -> Path:
    """Return the first of gonio-demo, gonio-demo-2, and so on, that does not exist."""
    folder, number = Path("gonio-demo"), 1
    while folder.exists():
        number += 1
        folder = Path(f"gonio-demo-{number}")
    return folder
