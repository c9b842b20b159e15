import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gonio

from helpers.running import REFERENCE, cli, scan_of, simulate, write_toml

GONIO = (sys.executable, "-m", "gonio")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    scan = scan_of("red-ceramic", ["0:45", "45,0:45,90"], [620, 600], readings=5)
    return simulate(tmp_path_factory.mktemp("run"), scan)[0]


def test_the_results_table(run):
    rows = cli("export", run.path, "--format", "results").rows
    assert list(rows[0])[:17] == [
        "point",
        "theta_i",
        "phi_i",
        "theta_r",
        "phi_r",
        "x_mm",
        "y_mm",
        "wavelength_nm",
        "polarization",
        "brdf",
        "u_brdf",
        "radiance_factor",
        "u_radiance_factor",
        "dof",
        "k",
        "flags",
        "simulated",
    ]
    order = [(row["point"], row["phi_r"], row["wavelength_nm"]) for row in rows]
    assert order == [
        ("0", "0.0", "620.0"),
        ("1", "0.0", "600.0"),
        ("2", "90.0", "620.0"),
        ("3", "90.0", "600.0"),
    ]
    assert [float(row["brdf"]) for row in rows] == run["brdf"].tolist()


def test_the_budget_table_sums_to_u(run):
    rows = [
        row for row in cli("export", run.path, "--format", "budget").rows if row["point"] == "1"
    ]
    assert list(rows[0])[:10] == [
        "point",
        "input",
        "value",
        "unit",
        "u",
        "type",
        "distribution",
        "dof",
        "sensitivity",
        "contribution",
    ]
    contributions = [float(row["contribution"]) for row in rows]
    assert math.hypot(*contributions) == pytest.approx(run["u_brdf"][1] / run["brdf"][1])
    assert contributions == pytest.approx(
        [float(r["sensitivity"]) * float(r["u"]) / run["brdf"][1] for r in rows]
    )
    assert {row["input"]: float(row["contribution"]) for row in rows}["aperture_area"] < 0


@pytest.mark.parametrize("format", ["results", "budget", "readings", "covariance"])
def test_simulated_data_is_marked_in_every_table(run, format):
    assert {row["simulated"] for row in cli("export", run.path, "--format", format).rows} == {
        "true"
    }


def test_budget_prints_parts_and_what_is_missing(run):
    text = cli("budget", run.path, "--point", 1).out
    for words in (
        "SIMULATED",
        "lacks: wavelength",
        "statistical",
        "systematic",
        "k = 1.96",
        "Not evaluated",
    ):
        assert words in text
    assert "has the points 0 to 3" in cli("budget", run.path, "--point", 4).err


def test_a_script_cannot_change_a_runs_columns(run):
    for column in (run["brdf"], run["u_brdf_s"], run.columns["wavelength_nm"]):
        with pytest.raises(ValueError, match="read-only"):
            column /= column[0]


def test_numpy_sums_and_averages_an_uncertain_column(run):
    brdf = run.uncertain()
    u = math.sqrt(brdf.covariance().sum())
    assert (np.sum(brdf).u, np.mean(brdf).u) == pytest.approx((u, u / 4))
    with pytest.raises(TypeError, match="take no axis"):
        np.mean(brdf, axis=1)


@pytest.mark.skipif(sys.platform != "linux", reason="others take only Unicode names")
def test_names_of_files_need_not_be_utf_8(tmp_path, run):
    table, again = (tmp_path / os.fsdecode(name) for name in (b"gr\xfcn.csv", b"wei\xdf.h5"))
    gonio.export(run, "readings", table)
    assert gonio.evaluate(table, again, bench="rosi").path == again
    assert gonio.open_run(again).sample == "gr\ufffdn"
    gonio.export(run, "results", table)
    assert "gr\ufffdn" in cli("compare", run.path, table, "--method", "ccpr").out


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_behind_the_output_is_one_message():
    with Path("/dev/full").open("w") as full:
        ended = subprocess.run([*GONIO, "--version"], stdout=full, stderr=subprocess.PIPE)
    assert ended.returncode == 1
    assert ended.stderr.startswith(b"gonio: ") and ended.stderr.count(b"\n") == 1


def test_benches_lists_the_presets():
    names = [line.split()[0] for line in cli("benches").out.splitlines()[:-1]]
    assert {
        "rosi",
        "ptb",
        "csic-absolute",
        "csic",
        "cnam",
        "cmi",
        "msl",
        "metas",
        "aalto",
        "leuven",
    } <= set(names)


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gonio-demo").mkdir()
    outcome = cli("demo")
    assert outcome.status == 0 and "efficiency_silicon" in outcome.out and "left" in outcome.err
    assert {path.name for path in (tmp_path / "gonio-demo-2").iterdir()} == {
        "cut.h5",
        "spectrum.h5",
        "demo.png",
    }


def test_reading_a_run_loads_no_control_software(run):
    code = (
        f"import gonio, sys; gonio.open_run({str(run.path)!r})['brdf']; print(sorted(sys.modules))"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert "'h5py'" in loaded and not any(
        f"'{name}'" in loaded for name in ("bluesky", "ophyd", "pyvisa")
    )


@pytest.mark.parametrize(
    ("bench", "scan"),
    [
        ("rosi", scan_of("ptfe", ["0:45", "45,0:45,90"], [450, 1200], readings=3)),
        ("ptb", scan_of("ptfe", ["45:0"], [400, 600], readings=3)),
        ("leuven", scan_of("ptfe", ["45:0"], reference=REFERENCE, readings=3)),
    ],
    ids=["rosi", "ptb", "leuven"],
)
def test_served_instruments_give_the_same_results(tmp_path, bench, scan):
    path, served = write_toml(tmp_path / "scan.toml", scan), tmp_path / "served.toml"
    command = [*GONIO, "simulate", path, "--bench", bench, "--out", served, "--seed", "4"]
    with subprocess.Popen(command) as server:
        try:
            while not served.exists():
                assert server.poll() is None
                time.sleep(0.05)
            over_sockets = gonio.run(path, served, tmp_path / "served.h5")
        finally:
            server.terminate()
    if bench == "rosi":
        assert "::SOCKET" in served.read_text() and "socket://127.0.0.1" in served.read_text()
    in_process, _ = simulate(tmp_path, path, bench, seed=4)
    assert over_sockets.simulated
    for name in ("brdf", "u_brdf"):
        np.testing.assert_allclose(over_sockets[name], in_process[name], rtol=1e-12)
