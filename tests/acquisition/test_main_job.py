"""Whole simulated scans on rosi, against truths that the evaluator never sees."""

import csv
import math

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import gonio

from helpers.running import scan_of, simulate, truth_of, write_toml
from helpers.wired import preset_content

GEOMETRIES = [
    "0:45",
    "80:0",
    "0:-80",
    "80:-80",
    "45,0:45,90",
    "80,30:80,150",
    "20,200:70,10",
    "60:50",
]


def test_a_lambertian_sample_comes_back_in_each_band(tmp_path):
    scan = scan_of("lambertian", GEOMETRIES, [400, 800, 1500], readings=2, sample={"size_mm": 100})
    run, _ = simulate(tmp_path, scan, ideal=True)
    assert set(run.results.points.source) == {"lamp", "supercontinuum"}
    assert set(run.results.points.detector) == {"silicon", "ingaas"}
    assert run["brdf"] == pytest.approx(0.99 / math.pi, rel=5e-5)


def test_thickness_wedge_and_position_are_allowed_for(tmp_path):
    sample = {"size_mm": [90, 70], "thickness_mm": 33, "wedge_deg": [1.5, -2]}
    scan = scan_of(
        "lambertian",
        ["0:75", "50,20:70,130"],
        sample=sample,
        positions_mm=[[0, 0], [15, -10]],
        readings=2,
    )
    run, _ = simulate(tmp_path, scan, ideal=True)
    assert run["brdf"] == pytest.approx(0.99 / math.pi, rel=5e-5)
    assert list(zip(run["x_mm"], run["theta_r"], strict=True)) == [
        (0, 75),
        (0, 70),
        (15, 75),
        (15, 70),
    ]
    for block in run.blocks():
        if block.role == "reflected":
            assert block.angles_deg[::2] == pytest.approx(block.asked_deg[::2], abs=1e-3)
            assert block.position_mm == pytest.approx(
                run.results.points.position_mm[block.point], abs=1e-2
            )


@pytest.mark.parametrize("polarization", ["s", "p", "unpolarized"])
def test_a_mirror_follows_fresnel(tmp_path, polarization):
    angles = [6, 45, 75]
    geometries = [f"{angle}/-{angle}" for angle in angles[:2]] + ["75,40:75,220"]
    scan = scan_of("mirror", geometries, quantity="specular", polarization=polarization, readings=2)
    run, _ = simulate(tmp_path, scan, ideal=True)
    index, theta = 0.7894 + 5.852j, np.radians(angles)  # McPeak et al. 2015, at 550 nm
    cos_i, cos_t = np.cos(theta), np.sqrt(1 - (np.sin(theta) / index) ** 2)
    s = abs((cos_i - index * cos_t) / (cos_i + index * cos_t)) ** 2
    p = abs((index * cos_i - cos_t) / (index * cos_i + cos_t)) ** 2
    expected = {"s": s, "p": p, "unpolarized": (s + p) / 2}[polarization]
    assert run["reflectance"] == pytest.approx(expected, abs=1.5e-4)  # the band is 14 nm wide


def test_s_and_p_follow_the_sample_out_of_plane(tmp_path):
    geometries = ["50:-40", "50,0:45,150", "30,70:40,220", "0,60:30,0"]
    run, simulated = simulate(
        tmp_path, scan_of("white-ceramic", geometries, readings=2), ideal=True
    )
    s, p = (truth_of(run, simulated, polarization=each) for each in "sp")
    assert (abs(s / p - 1) > 0.005).all()
    assert run["brdf_s"] == pytest.approx(s, rel=5e-4)
    assert run["brdf_p"] == pytest.approx(p, rel=5e-4)


def test_live_and_later_evaluation_give_the_same_numbers(tmp_path):
    scan = scan_of("red-ceramic", ["0:45", "45,0:45,90"], [580, 600, 620], readings=5)
    measurement = gonio.begin(scan, "rosi", tmp_path / "a.h5", simulate=True, seed=3)
    seen = []
    measurement.subscribers.append(lambda *_: seen.append(measurement.live.so_far().columns()))
    run = measurement.run()
    again = gonio.evaluate(run.path, tmp_path / "b.h5")
    for name, column in again.columns.items():
        np.testing.assert_array_equal(column, run[name])
    for name, column in seen[-1].items():
        np.testing.assert_array_equal(column, run[name])
    assert [again.budget(p) for p in range(6)] == [run.budget(p) for p in range(6)]
    early = next(each for each in seen if np.isfinite(each["brdf"]).any())
    assert "provisional" in early["flags"][np.isfinite(early["brdf"])][0]
    assert np.isnan(early["brdf"]).any()


@pytest.mark.parametrize("order", ["as-listed", "fastest"])
def test_a_result_that_is_not_provisional_never_changes(tmp_path, order):
    scan = scan_of(
        "red-ceramic",
        ["0:45", "0:50", "0:80"],
        [590, 600, 900],
        readings=3,
        order=order,
        probes=True,
    )
    measurement = gonio.begin(scan, "rosi", tmp_path / "a.h5", simulate=True)
    seen = []

    def look(name, document):
        if name == "event" and document["data"].get("closes"):
            seen.append(measurement.live.so_far().columns())

    measurement.subscribers.append(look)
    run = measurement.run()
    for columns in seen:
        final = columns["flags"] == ""
        for name in ("brdf", "u_brdf"):
            assert columns[name][final] == pytest.approx(run[name][final], rel=1e-12)
    assert (seen[-1]["flags"] == "").all()


def test_one_seed_gives_the_same_numbers(tmp_path):
    first, same, other = (
        simulate(tmp_path, scan_of(readings=3), seed=seed)[0] for seed in (1, 1, 2)
    )
    assert first["brdf"] == same["brdf"] != other["brdf"]


def test_a_real_certificate_comes_back(tmp_path, data):
    path = data / "certificates" / "SRS-99-010-99AA02-0318-9710.txt"
    scan = scan_of(path, wavelengths_nm=[*range(300, 2401, 50), 920], readings=10)
    run, _ = simulate(tmp_path, scan, seed=1)
    spectrum = PchipInterpolator(*np.loadtxt(path).T)
    offsets = np.linspace(-14, 14, 281)
    averaged = [
        np.average(spectrum(nm + offsets), weights=14 - abs(offsets)) for nm in run["wavelength_nm"]
    ]
    assert (abs(run["radiance_factor"] - averaged) < 3 * run["u_radiance_factor"]).all()
    assert (run["u_brdf"] / run["brdf"])[run["wavelength_nm"] == 550] == pytest.approx(
        0.0038, abs=1e-4
    )
    assert any("above 1" in note and "919" in note for note in run.setup.notes)


def test_nists_ptfe_table_comes_back(tmp_path, data):
    path = data / "ptfe_brdf" / "nist_ptfe_532nm.csv"
    with path.open() as file:
        table = np.array([list(map(float, row)) for row in list(csv.reader(file))[1:]])
    table = np.random.default_rng(0).permutation(table[table[:, 0] > 0])[:70]
    sample = {"size_mm": 100}
    scan = scan_of(path, table[:, :4].tolist(), [532], readings=2, sample=sample, refused="skip")
    run, _ = simulate(tmp_path, scan, ideal=True)
    measured = np.isfinite(run["brdf"])
    assert measured.sum() >= 50
    assert run["brdf"][measured] == pytest.approx(table[measured, 5], rel=0.01)


def test_a_slow_lock_in_is_waited_for(tmp_path):
    content = preset_content("rosi")
    content["instruments"]["receiver"]["options"]["time_constant_s"] = 1
    for detector in content["detectors"].values():
        detector["reading_s"] = 8
    bench = write_toml(tmp_path / "bench.toml", content)
    run, _ = simulate(tmp_path, scan_of(wavelengths_nm=[550, 600], readings=1), bench, ideal=True)
    assert run["brdf"] == pytest.approx(0.99 / math.pi, rel=2e-5)
