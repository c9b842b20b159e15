"""Earlier runs: their list, their charts and their downloads."""

import json
import math
import os
from dataclasses import replace

import numpy as np
import pytest

import gonio
from gonio.console.archive import Archive
from gonio.console.charts import results_chart
from gonio.console.displayed_results import DisplayedResults
from gonio.console.folder import DataFolder
from gonio.errors import RefusedError

from helpers.running import scan_of, simulate


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    scan = scan_of("ptfe", ["0:45", "85:0", "45,0:45,90"], (500, 550, 600), refused="skip")
    return simulate(tmp_path_factory.mktemp("runs"), scan)[0]


def test_the_list_tells_each_runs_state(tmp_path, run):
    archive = Archive(DataFolder(tmp_path))
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "whole.h5").write_bytes(run.path.read_bytes())
    (tmp_path / "broken.h5").write_text("no run")
    going = gonio.begin(scan_of(), "rosi", tmp_path / "going.h5", simulate=True)

    def states():
        return {entry.name: (entry.status, entry.resumable) for entry in archive.entries()}

    assert states() == {
        "sub/whole.h5": ("complete", False),
        "broken.h5": ("unreadable", False),
        "going.h5": ("measuring", False),
    }
    with pytest.raises(RefusedError, match="still being written"):
        archive.run_file("going.h5")
    going.close()
    assert states()["going.h5"] == ("unfinished", True)


@pytest.mark.skipif(os.name != "posix", reason="symbolic links need a privilege on Windows")
def test_links_out_of_the_folder_are_neither_listed_nor_read(tmp_path, run):
    archive = Archive(DataFolder(tmp_path))
    (tmp_path / "link.h5").symlink_to(run.path)
    (tmp_path / "folder").symlink_to(run.path.parent)
    (tmp_path / "own.h5").write_bytes(run.path.read_bytes())
    (tmp_path / "own.h5.journal").symlink_to(run.path)
    assert archive.entries() == []
    for name in ("link.h5", f"folder/{run.path.name}", "own.h5", str(run.path)):
        with pytest.raises(RefusedError, match="outside the data folder"):
            archive.export(name, "results")


def test_the_chart_has_the_results_with_their_95_percent_intervals(run):
    line, bars, *_ = results_chart({"": DisplayedResults(run.results)}, "spectra")["series"]
    value, half = run["brdf"][:3], (run["k"] * run["u_brdf"])[:3]
    assert [mark["value"] for mark in line["data"]] == np.c_[[500, 550, 600], value].tolist()
    assert bars["data"] == np.c_[[500, 550, 600], value - half, value + half].tolist()


def test_a_points_budget_adds_up_to_its_uncertainty(run):
    displayed = DisplayedResults(run.results)
    shares = [float(row["cells"][1].removesuffix(" %")) for row in displayed.budget_rows(7)]
    assert math.hypot(*shares) == pytest.approx(100 * run["u_brdf"][7] / run["brdf"][7], rel=0.03)
    assert displayed.budget_rows(3) == []
    assert displayed.table_rows([3])[0]["cells"] == ["3", "85:0", "500", "", "", "refused"]


@pytest.mark.parametrize("width", [1, 100, 10_000])
def test_a_chart_of_a_long_run_stays_small_and_holds_the_current_point(run, width):
    rows, size = np.zeros(10_000, dtype=int), 10_000
    view, wavelength = np.divmod(np.arange(size), width)
    angles = np.c_[0 * view, 0 * view, 10 + view * 60 / size, 0 * view]
    points = replace(
        run.results.points.take(rows), angles_deg=angles, wavelength_nm=400.0 + wavelength
    )
    budgets = {"brdf": run.results.budget.placed(rows, size)}
    displayed = DisplayedResults(
        replace(run.results, points=points, budgets=budgets, flags=0 * rows)
    )
    chart = results_chart({"": displayed}, next(iter(displayed.families)), 4321)
    assert len(json.dumps(chart, allow_nan=False)) < 400_000
    shown = [mark["point"] for line in chart["series"][::2] for mark in line["data"]]
    assert min(abs(point - 4321) for point in shown) < 5
