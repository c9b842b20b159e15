"""gonio demo."""

from itertools import count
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
_BUDGET_POINT = 9


def demo(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the runs and the plot; gonio-demo by default.")
    ] = None,
) -> None:
    """Measure a spectrum and an out-of-plane cut on a simulated bench."""
    from gonio.cli.progress_display import run_watched
    from gonio.cli.result_text import print_budget, print_results
    from gonio.report.figures import save_figure
    from gonio.report.plots import side_by_side
    from gonio.storage.runfile import require_new

    names = (Path("gonio-demo" if number == 1 else f"gonio-demo-{number}") for number in count(1))
    folder = out or next(name for name in names if not name.exists())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RefusedError(f"{folder}: cannot be created: {error.strerror}") from None
    for name in _SCANS:
        require_new(folder / f"{name}.h5")
    runs = []
    for name, scan in _SCANS.items():
        measurement = gonio.begin(scan, "rosi", folder / f"{name}.h5", simulate=True)
        runs.append(run_watched(measurement, results=False))
        print_results(runs[-1])
        print()
    print_budget(runs[-1], _BUDGET_POINT)
    save_figure(side_by_side(runs), folder / "demo.png")
    print(
        f"\nThe runs and the plot demo.png are in {folder}. Next: gonio init mybench --bench rosi"
    )
