"""Every preset and method, simulated."""

import math

import numpy as np
import pytest

import gonio
from gonio.config.presets import load_bench, preset_names, preset_paths

from helpers.running import REFERENCE, cli, scan_of, simulate, truth_of, write_toml
from helpers.wired import preset_content


def scan_for(bench, sample, geometries, wavelengths_nm=(550,), **settings):
    reference = REFERENCE if load_bench(bench).is_relative else None
    return scan_of(sample, geometries, wavelengths_nm, reference=reference, **settings)


@pytest.mark.parametrize("bench", preset_names())
def test_each_example_runs_from_the_command_line(tmp_path, bench):
    assert cli("init", tmp_path, "--bench", bench).status == 0
    files = (tmp_path / "scan.toml", "--bench", tmp_path / "bench.toml")
    assert cli("run", *files, "--out", tmp_path / "run.h5", "--simulate").status == 0
    run = gonio.open_run(tmp_path / "run.h5")
    assert run.complete and run.simulated
    assert ((run["u_brdf"] > 0) & (run["u_brdf"] < 0.05 * run["brdf"])).all()
    predicted_s = gonio.check(preset_paths(bench)[1], bench).duration_s
    assert predicted_s == pytest.approx(run.history.duration_s, rel=0.1)


@pytest.mark.parametrize("bench", preset_names())
def test_each_preset_returns_a_lambertian_sample(tmp_path, bench):
    geometries = ["0:45", "45:0", "30:-60", "45,0:45,90"]
    scan = scan_for(bench, "lambertian", geometries, [450, 650], readings=2, refused="skip")
    run, _ = simulate(tmp_path, scan, bench, ideal=True)
    measured = run["flags"] != "refused"
    assert measured.sum() >= (2 if bench == "sp" else 6)
    assert run["brdf"][measured] == pytest.approx(0.99 / math.pi, rel=1e-4)


@pytest.mark.parametrize("seed", [0, 1])
def test_three_methods_agree_on_ptfe(tmp_path, seed):
    runs = [
        simulate(
            tmp_path,
            scan_for(bench, "ptfe", ["0:45", "45,0:45,90"], [450, 550, 650], readings=8),
            bench,
            seed=seed,
        )[0]
        for bench in ("rosi", "ptb", "csic")
    ]
    for a, b in zip(runs, runs[1:] + runs[:1], strict=True):
        assert (abs(a["brdf"] - b["brdf"]) < 3 * np.hypot(a["u_brdf"], b["u_brdf"])).all()


def test_a_diffuser_gives_its_btdf(tmp_path):
    geometries = ["0:135", "30:160", "20,0:130,90"]
    scan = scan_of("diffuser", geometries, quantity="btdf", readings=2, sample={"thickness_mm": 2})
    ideal, _ = simulate(tmp_path, scan, ideal=True)
    assert ideal["btdf"] == pytest.approx(0.4 / math.pi, rel=1e-4)
    noisy, _ = simulate(tmp_path, scan)
    assert (abs(noisy["btdf"] - 0.4 / math.pi) < 3 * noisy["u_btdf"]).all()
    assert "brdf" not in noisy.columns


@pytest.mark.parametrize(
    ("detector", "wavelengths_nm"),
    [("photomultiplier", [320, 500]), ("ingaas", [950, 1500]), ("array", [400, 555, 780])],
)
def test_ptbs_other_detectors(tmp_path, detector, wavelengths_nm):
    scan = scan_of("lambertian", ["45:0"], wavelengths_nm, detector=detector, readings=3)
    run, _ = simulate(tmp_path, scan, "ptb", ideal=True)
    assert run["brdf"] == pytest.approx(0.99 / math.pi, rel=1e-4)
    assert ("attenuator" in [line.input for line in run.budget(0)]) == (detector != "ingaas")


# The apertures average over a glossy sample's lobe.
@pytest.mark.parametrize(("sample", "blur"), [("white-ceramic", 2e-4), ("aluminium-facets", 1e-3)])
def test_the_stokes_analysis_recovers_the_state(tmp_path, sample, blur):
    geometries = ["50:-40", "45,0:45,160", "40,30:50,195"]
    scan = scan_of(sample, geometries, [700], polarization="stokes", readings=4)
    for ideal in (True, False):
        run, simulated = simulate(tmp_path, scan, "ptb", ideal=ideal)
        true = simulated.true_stokes(run.results.points.angles_deg, 700)
        assert abs(true[1:, 1]).min() > 0.003  # out of plane, s2 is there to be found
        for name, column in zip(
            ("s1", "s2", "s3", "dop"), (*true.T, np.linalg.norm(true, axis=1)), strict=True
        ):
            assert (abs(run[name] - column) < blur + (0 if ideal else 3 * run[f"u_{name}"])).all()
            assert (run[f"u_{name}"] < 0.01).all()
        if sample == "white-ceramic":
            assert run["brdf"] == pytest.approx(truth_of(run, simulated), rel=4e-3)


def test_a_standard_from_an_earlier_run_stays_correlated(tmp_path):
    standard, _ = simulate(tmp_path, scan_of("ptfe", ["0:45"], [500, 550, 600]), "csic-absolute")
    reference = {"certificate": str(standard.path)}
    scan = scan_of("grey-ptfe", ["0:45", "30:-20"], [525, 550], reference=reference, readings=4)
    run, simulated = simulate(tmp_path, scan, "csic")
    assert (abs(run["brdf"] - truth_of(run, simulated)) < 3 * run["u_brdf"]).all()
    inherited = run.results.budget.u_of_effect("reference") / run["brdf"]
    assert inherited[1] == pytest.approx(standard["u_brdf"][1] / standard["brdf"][1])
    brdf = run.uncertain()
    ratio = brdf[3] / brdf[1]
    assert ratio.u / ratio.value < 0.5 * inherited[1]
    standard.path.unlink()
    assert gonio.evaluate(run.path, tmp_path / "again.h5")["brdf"] == pytest.approx(run["brdf"])


def test_the_standard_can_stand_in_the_samples_own_geometries(tmp_path):
    rows = [
        f"{g},{nm},{f},0.001"
        for g, f in (("0,0,45,0", 0.32), ("60,0,30,180", 0.36))
        for nm in (500, 600)
    ]
    header = "theta_i,phi_i,theta_r,phi_r,wavelength_nm,brdf,u_brdf"
    (tmp_path / "standard.csv").write_text("\n".join([header, *rows]))
    reference = {
        "certificate": str(tmp_path / "standard.csv"),
        "geometry": "same",
        "thickness_mm": 4,
    }
    scan = scan_of("lambertian", ["0:45", "60:-30"], reference=reference, readings=2)
    run, _ = simulate(tmp_path, scan, "metas", ideal=True)
    assert run["brdf"] == pytest.approx(0.99 / math.pi, rel=1e-4)
    assert {b.asked_deg for b in run.blocks() if b.role == "reference"} == {
        (0, 0, 45, 0),
        (60, 0, 30, 180),
    }


def test_the_led_sphere_beats_the_halogen_sphere_at_390_nm(tmp_path, data):
    def u_rel(source):
        sample = {"simulate_column": "White"}
        scan = scan_of(
            data / "tiles" / "RepresentativeBCRA.csv",
            ["45:0"],
            [387, 390, 393],
            source=source,
            probes=True,
            sample=sample,
        )
        run, _ = simulate(tmp_path, scan, "ptb")
        return run["u_brdf"][1] / run["brdf"][1]

    assert u_rel("halogen") > 2 * u_rel("led")


def test_a_new_bench_is_only_a_file(tmp_path):
    content = preset_content("cnam") | {"name": "ours"}
    content["optics"] |= {"distance_mm": {"value": 910.0, "u": 0.2}, "spot_diameter_mm": 6}
    content["components"] = [
        {
            "name": "window",
            "half_width": 0.003,
            "distribution": "triangular",
            "range_nm": [500, 600],
        },
        {"name": "dust", "value": 0.01, "u": 0.001, "shared": False, "covers": "fluorescence"},
    ]
    bench = write_toml(tmp_path / "ours.toml", content)
    run, _ = simulate(tmp_path, scan_of(wavelengths_nm=[550, 650], readings=2), bench, ideal=True)
    assert run["brdf"] == pytest.approx(0.99 / math.pi, rel=1e-4)
    first, second = ({line.input: line for line in run.budget(point)} for point in (0, 1))
    assert first["lab_window"].contribution == pytest.approx(0.003 / math.sqrt(6))
    assert "lab_window" not in second and "lab_dust[1]" in second
    assert "fluorescence" not in run["not_evaluated"][0]


@pytest.mark.parametrize("bench", ["rosi", "cnam", "ptb"])
def test_a_sample_that_reflects_nothing_is_no_fault(tmp_path, bench):
    (tmp_path / "trap.txt").write_text("400 0\n700 0\n")
    scan = scan_of(tmp_path / "trap.txt", ["45:0", "30:-60"], target_u_rel=1e-3, max_readings=50)
    run, _ = simulate(tmp_path, scan, bench)
    assert not [event for event in run.history.log if "again" in event.text]
    assert all("weak" in words for words in run["flags"])
    assert (abs(run["brdf"]) < 4 * run["u_brdf"]).all()
