"""Each correction: a bias without it, and at least five times less with it."""

import numpy as np
import pytest

import gonio

from helpers.running import REFERENCE, bench_with, scan_of, simulate, truth_of, write_toml


def assert_corrects(truth, corrected, uncorrected, least_bias):
    bias, left = (abs(run["brdf"] / truth - 1).max() for run in (uncorrected, corrected))
    assert bias > least_bias
    assert left < bias / 5


RANGES = {
    "settings": [2e-9, 2e-8, 2e-7, 2e-6, 2e-5, 2e-4],
    "value": [1.004, 1.003, 1.002, 1.0, 0.999, 0.998],
    "u": [1e-4] * 6,
}
GAINS = {
    "settings": [1e3, 1e4, 1e5, 1e6, 1e7, 1e8],
    "value": [1, 1.001, 1.002, 1.003, 1.004, 1.005],
    "u": [1e-4] * 6,
}


@pytest.mark.parametrize(
    ("preset", "true", "told", "least_bias"),
    [
        ("rosi", {}, {"optics__finite_aperture": "none"}, 7e-4),
        ("ptb", {}, {"optics__finite_aperture": "none"}, 6e-4),
        ("ptb", {}, {"optics__aperture_expansion_per_k": 0}, 1e-3),
        ("ptb", {"detectors__silicon__range_factors": RANGES}, {}, 2e-3),
        ("rosi", {"detectors__silicon__gain_factors": GAINS}, {}, 2e-3),
        ("rosi", {"detectors__silicon__efficiency": {"value": 1.006, "u": 0.002}}, {}, 5e-3),
        ("rosi", {"optics__stray_incident_rel": {"value": 0.003, "u": 1e-4}}, {}, 2e-3),
        ("rosi", {"optics__stray_reflected_rel": {"value": 0.003, "u": 1e-4}}, {}, 2e-3),
        ("rosi", {"angles__ring_mrad": {"value": 3, "u": 0.1}}, {}, 1e-3),
        ("rosi", {"angles__delta_mrad": {"value": -3, "u": 0.1}}, {}, 1e-3),
        ("rosi", {"angles__gamma_mrad": {"value": 3, "u": 0.1}}, {}, 1e-3),
        ("rosi", {"angles__sample_tilt_x_mrad": {"value": 3, "u": 0.1}}, {}, 1e-3),
        ("ptb", {"angles__sample_tilt_y_mrad": {"value": 3, "u": 0.1}}, {}, 1e-3),
        ("ptb", {"angles__ring_mrad": {"value": 3, "u": 0.1}}, {}, 1e-3),
        ("ptb", {"angles__gamma_mrad": {"value": 3, "u": 0.1}}, {}, 1e-3),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_what_the_bench_file_states(tmp_path, preset, true, told, least_bias):
    scan = scan_of("lambertian", ["45:-30", "45,0:45,90"], readings=2, slopes="none")
    run, simulated = simulate(tmp_path, scan, bench_with(tmp_path, preset, **true), ideal=True)
    without = gonio.evaluate(
        run.path, tmp_path / "without.h5", bench=bench_with(tmp_path, preset, **told)
    )
    assert_corrects(truth_of(run, simulated), run, without, least_bias)


def test_bandwidth_under_the_structured_led_spectrum(tmp_path):
    edge = [f"{nm},{0.05 + 0.8 / (1 + np.exp((375 - nm) / 12))}" for nm in range(340, 431)]
    (tmp_path / "edge.csv").write_text("\n".join(["wavelength_nm,reflectance", *edge]))
    scan = scan_of(tmp_path / "edge.csv", ["45:0"], range(362, 400, 2), source="led", readings=2)
    run, simulated = simulate(tmp_path, scan, "ptb", ideal=True)
    bench = bench_with(tmp_path, "ptb", optics__bandwidth_correction=False)
    without = gonio.evaluate(run.path, tmp_path / "without.h5", bench=bench)
    truth, inner = truth_of(run, simulated), slice(1, -1)
    bias, left = (abs(each["brdf"] / truth - 1)[inner].max() for each in (without, run))
    assert bias > 1e-3 and left < bias / 5
    assert "bandwidth" in without["bounded"][3] and "bandwidth" not in run["bounded"][3]


def test_bandwidth_is_only_bounded_where_the_step_is_too_wide(tmp_path):
    run, _ = simulate(
        tmp_path, scan_of("red-ceramic", ["45:0"], [560, 600, 640], readings=2), "ptb"
    )
    assert all("bandwidth" in words for words in run["bounded"])


def test_polarization_from_an_earlier_stokes_run(tmp_path):
    geometries = ["45:0", "50:-40", "45,0:45,90", "20,0:60,110"]
    asked = ("blue-ceramic", geometries, [400, 650])
    stokes, _ = simulate(
        tmp_path, scan_of(*asked, polarization="stokes", readings=2), "ptb", ideal=True
    )
    without, simulated = simulate(tmp_path, scan_of(*asked, readings=2), "ptb", ideal=True)
    scan = write_toml(
        tmp_path / "scan.toml", {"sample": scan_of(sample={"stokes": stokes.path.name})["sample"]}
    )
    run = gonio.evaluate(without.path, tmp_path / "with.h5", scan=scan)
    truth = truth_of(run, simulated)
    bias, left = (abs(each["brdf"] / truth - 1) for each in (without, run))
    assert (bias > 2e-3).sum() >= 6 and (left < np.maximum(bias / 5, 2e-4)).all()
    assert "polarization" in without["bounded"][0]
    assert "polarization" not in run["bounded"][0]


def test_fluorescence(tmp_path):
    def hump(nm, low, high):
        return np.sin(np.pi * (nm - low) / (high - low)) ** 2

    rows = [
        f"{ex},{em},{0.04 * hump(ex, 340, 460) * hump(em, 480, 620) * 2 / 140}"
        for ex in range(340, 461, 5)
        for em in range(480, 621, 5)
    ]
    table = tmp_path / "glow.csv"
    table.write_text("\n".join(["excitation_nm,emission_nm,value", *rows]))
    asked = ("fluorescent-tile", ["45:0"], [400, 440, 520, 550])
    without, simulated = simulate(tmp_path, scan_of(*asked, readings=2), "ptb", ideal=True)
    plain, _ = simulate(
        tmp_path, scan_of("white-ceramic", *asked[1:], readings=2), "ptb", ideal=True
    )
    run, _ = simulate(
        tmp_path,
        scan_of(*asked, readings=2, sample={"fluorescence": str(table)}),
        "ptb",
        ideal=True,
    )
    assert (abs(without["brdf"] / plain["brdf"] - 1) > 2e-3).all()
    assert_corrects(plain["brdf"], run, without, 0.02)
    assert_corrects(truth_of(run, simulated), run, without, 0.02)
    size = abs(run["brdf"] - without["brdf"])
    assert run.results.budget.u_of_effect("fluorescence") == pytest.approx(size, rel=1e-3)


def test_the_wavelength_scales_offset(tmp_path):
    scan = scan_of("red-ceramic", wavelengths_nm=[600], readings=2)
    true, _ = simulate(tmp_path, scan, ideal=True)
    bench = bench_with(tmp_path, "rosi", optics__wavelength_error_nm={"value": 1.5, "u": 0.1})
    run, _ = simulate(tmp_path, scan, bench, ideal=True)
    shifted, _ = simulate(
        tmp_path, scan_of("red-ceramic", wavelengths_nm=[601.5], readings=2), ideal=True
    )
    assert_corrects(true["brdf"], run, shifted, 0.02)


def test_slopes_and_the_polarization_correction_together(tmp_path):
    asked = ("satin", ["45,0:60,180"], [700])
    stokes, _ = simulate(
        tmp_path, scan_of(*asked, polarization="stokes", readings=2), "ptb", ideal=True
    )
    scan = scan_of(*asked, slopes="measure", readings=2, sample={"stokes": str(stokes.path)})
    run, simulated = simulate(tmp_path, scan, "ptb", ideal=True)
    assert run["brdf"] == pytest.approx(truth_of(run, simulated), rel=1.5e-3)  # 6 % without


@pytest.mark.parametrize("bench", ["rosi", "ptb"])
def test_averaging_over_the_apertures(tmp_path, bench):
    asked = ("satin", ["45,0:45,180", "45,0:60,180"], [560])
    run, simulated = simulate(
        tmp_path, scan_of(*asked, slopes="measure", readings=2), bench, ideal=True
    )
    without, _ = simulate(tmp_path, scan_of(*asked, readings=2), bench, ideal=True)
    assert len(run) == 2
    assert_corrects(truth_of(run, simulated), run, without, 1.5e-3)
    assert "slopes" in without["not_evaluated"][0] and "slopes" not in run["not_evaluated"][0]


def test_an_arrays_wavelength_offset_is_corrected_along_the_slope(tmp_path):
    bench = bench_with(tmp_path, "csic", optics__wavelength_error_nm={"value": 0.6, "u": 0.1})
    scan = scan_of(
        "red-ceramic", wavelengths_nm=range(560, 661, 5), reference=REFERENCE, readings=2
    )
    run, _ = simulate(tmp_path, scan, bench, ideal=True)
    without = gonio.evaluate(run.path, tmp_path / "without.h5", bench="csic")
    assert_corrects(simulate(tmp_path, scan, "csic", ideal=True)[0]["brdf"], run, without, 0.01)
