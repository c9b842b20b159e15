"""What users stored must open, whole, in every later release."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import gonio
from gonio.storage.header import FORMAT_VERSION

from helpers.readings_tables import bracket, evaluated, part, scattered
from helpers.running import REFERENCE, cli, scan_of, simulate

HERE = Path(__file__).parent


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_run_of_each_format_opens_and_goes_on(tmp_path, version):
    """It was stopped after its first bracket, with red ceramic on rosi at 0:45."""
    path = Path(shutil.copy(HERE / f"format-{version}.h5", tmp_path))
    with h5py.File(path) as file:
        stored = {name: file[f"entry/results/{name}"][()] for name in ("brdf", "u_brdf")}
        signals = file["entry/readings/signal"][()]
        assert file.attrs["format_version"] == version
    run = gonio.open_run(path)
    assert (run.sample, run.bench.name, run.simulated, run.complete) == (
        "Red tile",
        "rosi",
        True,
        False,
    )
    assert np.isfinite(stored["brdf"]).tolist() == [True, False]
    for name, column in stored.items():
        np.testing.assert_array_equal(run[name], column)
    np.testing.assert_array_equal(np.concatenate([b.signal for b in run.blocks()]), signals)
    assert np.hypot.reduce([line.sensitivity * line.u for line in run.budget(0)]) == pytest.approx(
        stored["u_brdf"][0]
    )
    assert np.isnan(run["time_s"]).all()
    again = gonio.evaluate(path, tmp_path / "again.h5")
    assert np.isfinite(again["time_s"]).tolist() == [True, False]
    assert again["brdf"][0] == pytest.approx(stored["brdf"][0], rel=1e-9)
    assert np.isfinite(gonio.resume(path)["brdf"]).all()


def test_a_run_holds_all_that_it_needs(tmp_path):
    certificate = Path(shutil.copy(REFERENCE["certificate"], tmp_path))
    (tmp_path / "angles.csv").write_text("theta_i,phi_i,theta_r,phi_r\n0,0,45,0\n")
    reference = REFERENCE | {"certificate": str(certificate)}
    scan = scan_of("ptfe", [str(tmp_path / "angles.csv")], reference=reference, readings=3)
    run, _ = simulate(tmp_path, scan, "csic")
    certificate.unlink()
    (tmp_path / "angles.csv").unlink()
    assert [path.name for path in tmp_path.iterdir()] == [run.path.name]
    assert gonio.evaluate(run.path, tmp_path / "again.h5")["brdf"] == run["brdf"]
    with h5py.File(run.path) as file:
        entry = file["entry"]
        assert entry["readings/spectrum"].shape[1] == 401
        assert "CS-2000" in " ".join(entry["course/instruments/identity"].asstr()[()])
        assert entry["setup/software/numpy"].asstr()[()] == np.__version__


@pytest.mark.parametrize("bench", ["rosi", "csic"])
def test_a_result_has_the_mean_time_of_its_reflected_readings(tmp_path, bench):
    """On rosi, those of both polarizations. On csic, one spectrum serves both wavelengths."""
    scan = scan_of("ptfe", ["0:45", "0:0", "0:30"], [500, 600], readings=3, refused="skip")
    run, _ = simulate(tmp_path, scan | ({"reference": REFERENCE} if bench == "csic" else {}), bench)
    readings = [r for r in cli("export", run.path, "--format", "readings").rows if r["point"]]
    rows = cli("export", run.path).rows
    assert list(rows[0])[-1] == "time_s"
    for point in (0, 1, 4, 5):
        own = [r for r in readings if (r["role"], r["point"]) == ("reflected", str(point))]
        mean_s = np.mean([float(reading["time_s"]) for reading in own])
        assert run["time_s"][point] == pytest.approx(mean_s, abs=1e-5)
        assert float(rows[point]["time_s"]) == run["time_s"][point]
    assert np.isnan(run["time_s"][2:4]).all() and rows[2]["time_s"] == ""


def test_a_later_format_is_refused(tmp_path):
    path = shutil.copy(HERE / "format-1.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    outcome = cli("budget", path)
    assert outcome.status == 2 and "update it" in outcome.err


def test_a_large_runs_budgets_are_stored_whole(tmp_path):
    table = [
        row
        for nm in range(400, 1400)
        for row in bracket(scattered(5e-4, 1e-7 * nm / 400, 2), wavelength_nm=nm)
    ]
    run = evaluated(tmp_path, table)
    with h5py.File(run.path) as file:
        assert file["entry/budget/outputs/brdf/sensitivity"].compression == "gzip"
        np.testing.assert_allclose(run["u_brdf"], file["entry/results/u_brdf"][()], rtol=1e-14)
    assert part(run, "reflected[", point=400) == pytest.approx(2e-7 / 5e-4)
