"""Run files, as NeXus tools see them."""

import h5py
import pytest
from nexusformat.nexus import nxload
from nexusformat.scripts.nxcheck import main as nxcheck

import gonio

from helpers.made_runs import AWKWARD, made_run, saved
from helpers.running import scan_of, simulate

# No base class knows these attributes of the root.
OUR_OWN = ("@format_version", "@simulated")


@pytest.fixture
def faults_in(monkeypatch, caplog):
    """nxcheck's exit status is 0 for any file, and a dangling signal is only a warning."""

    def faults(path):
        caplog.clear()
        monkeypatch.setattr("sys.argv", ["nxcheck", str(path)])
        nxcheck()
        assert "Total number of errors: 0" in caplog.text
        said = [each.message for each in caplog.records if each.levelname in ("WARNING", "ERROR")]
        return [text for text in said if not any(name in text for name in OUR_OWN)]

    return faults


@pytest.mark.parametrize(
    ("scan", "axes"),
    [
        ({"name": AWKWARD}, ["point"]),
        ({"wavelengths_nm": (500, 600), "polarization": "stokes"}, ["wavelength"]),
        (
            {"geometries": ["0:45", "0:60"], "wavelengths_nm": (500, 600)},
            ["geometry", "wavelength"],
        ),
        ({"geometries": ["0:110", "0:130"], "measurand": "btdf"}, ["theta_r"]),
        ({"positions_mm": [[0, 0], [5, 0]], "measurand": "reflectance"}, ["x_mm"]),
    ],
)
def test_a_run_has_no_fault_and_a_default_plot(faults_in, tmp_path, scan, axes):
    run = made_run(**scan)
    path = saved(run, tmp_path / "run.h5")
    assert faults_in(path) == []
    plot = nxload(path).plottable_data
    assert [axis.nxname for axis in plot.nxaxes] == axes
    assert plot.nxsignal.nxdata.ravel().tolist() == [0.3] * len(run)
    assert plot.nxerrors.nxdata.ravel() == pytest.approx([0.0015] * len(run))


def test_measured_and_imported_runs_have_no_fault_but_a_broken_one_has(faults_in, tmp_path):
    run, _ = simulate(tmp_path, scan_of(readings=3))
    gonio.export(run, "readings", tmp_path / "readings.csv")
    table = gonio.evaluate(tmp_path / "readings.csv", tmp_path / "table.h5", bench="rosi")
    assert faults_in(run.path) == faults_in(table.path) == []
    with h5py.File(table.path, "r+") as file:
        file["entry/data"].attrs["signal"] = "nothing"
    assert faults_in(table.path)
