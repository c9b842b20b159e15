"""Which probes a scan gets, what they cost, and that they stay out of its results."""

import numpy as np
import pytest

import gonio
from gonio.acquisition.direct import measure_directly
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.config.presets import preset_names, preset_paths
from gonio.config.scan import load_scan
from gonio.geometry.angles import off_specular_deg
from gonio.model.flags import Flag

from helpers.running import REFERENCE, directly, scan_of, simulate


def probes_of(bench, *scan, **settings):
    checked = gonio.check(scan_of(*scan, probes=True, **settings), bench)
    points = checked.context.points
    probes = points.take(points.parent >= 0)
    parents = points.take(probes.parent)
    moved = (probes.angles_deg != parents.angles_deg).any(axis=1)
    return checked, probes.take(moved), probes.take(probes.wavelength_nm != parents.wavelength_nm)


@pytest.mark.parametrize("bench", preset_names())
def test_an_example_has_no_gap_and_its_probes_are_cheap(bench):
    checked = gonio.check(preset_paths(bench)[1], bench)
    forecast = checked.forecast
    assert not forecast.incomplete and "slopes" in forecast.measured
    plain = gonio.check(checked.scan.with_points(probes=False), bench)
    assert not plain.forecast.probes and plain.points == checked.points
    assert forecast.probes_s == pytest.approx(checked.duration_s - plain.duration_s)
    if len(checked.scan.scan.wavelengths_nm) > 1:
        assert 0 < forecast.probes_s < 0.3 * plain.duration_s


def test_a_dense_scan_needs_none_of_its_own_kind():
    _, angular, spectral = probes_of("cnam", "ptfe", ["0:45"], range(500, 561, 10))
    assert len(angular) and not len(spectral)
    dense, sparse = (
        probes_of("cnam", "ptfe", [f"hemisphere(theta_i=30, n={n})"], refused="skip")[1]
        for n in (150, 10)
    )
    assert len(dense) < 0.5 * 150 and len(sparse) > 2 * 10


def test_positions_share_the_probes_of_their_geometry():
    one, many = (
        probes_of("rosi", "red-ceramic", positions_mm=places, readings=3)[0]
        for places in ([[0, 0]], [[0, 0], [5, 0], [0, 5]])
    )
    assert many.forecast.probes == one.forecast.probes
    results, _ = directly(many, ideal=True)
    assert not results.incomplete
    slopes = results.budget.u_of_effect("sample-alignment")
    assert slopes == pytest.approx(slopes[0], rel=0.03)


def test_a_manual_bench_asks_the_operator_for_nothing_more():
    def requests(scan):
        checked = gonio.check(scan, "leuven")
        simulated, asked = simulated_bench(checked, Simulation()), []
        operate = simulated.operate
        simulated.operate = lambda task: (asked.append(task), operate(task))
        measure_directly(checked, simulated)
        return asked

    scan = scan_of("satin", ["0:45", "30,0:50,120"], reference=REFERENCE, readings=2, probes=True)
    assert gonio.check(scan, "leuven").forecast.probes == 4
    assert requests(scan) == requests(load_scan(scan).with_points(probes=False))


def test_probes_keep_the_limits_and_stay_out_of_the_regular_beam():
    _, angular, spectral = probes_of("cmi", "ptfe", ["0:80", "45:-42.5"], [350, 620])
    assert angular.angles_deg[:, 2].max() <= 80
    assert off_specular_deg(angular.angles_deg).min() > 2.1  # aperture, spot and cone
    assert sorted(set(spectral.wavelength_nm)) == [355, 360, 610, 615]  # each within its band


def test_probes_stay_within_the_certificate(tmp_path):
    (tmp_path / "short.csv").write_text("wavelength_nm,radiance_factor,U\n500,1,0.01\n600,1,0.01")
    reference = REFERENCE | {"certificate": tmp_path / "short.csv"}
    spectral = probes_of("metas", "ptfe", ["0:45"], [500], reference=reference)[2]
    assert sorted(spectral.wavelength_nm) == [505, 510]


def test_a_standard_in_the_same_geometry_serves_the_probes(tmp_path):
    reference = REFERENCE | {"geometry": "same"}
    checked = probes_of("metas", "satin", ["30:-40"], reference=reference, readings=2)[0]
    results, error = directly(checked, ideal=True)
    assert not results.incomplete and abs(error[0]) < 2e-3


@pytest.mark.parametrize(
    ("bench", "settings"),
    [
        ("rosi", {"polarization": "p"}),
        ("rosi", {"order": "as-listed"}),
        ("ptb", {"polarization": "stokes"}),
        ("ptb", {"detector": "array"}),
        ("cmi", {"target_u_rel": 2e-3}),
    ],
    ids=str,
)
def test_probes_with_other_settings(bench, settings):
    checked = probes_of(bench, "satin", ["45,0:55,172"], [450, 650], **settings)[0]
    results, error = directly(checked, ideal=True)
    assert not results.incomplete and abs(error).max() < 4e-3  # 0.5 to 7 % without probes
    assert (abs(error) < 0.5 * results.budget.u / results.budget.value).all()


def test_a_stopped_run_goes_on_with_its_own_probes(tmp_path):
    asked = ("satin", ["30:-40", "45:-60"], [450, 650])
    scan = scan_of(*asked, readings=3, order="as-listed", probes=True)
    whole, _ = simulate(tmp_path, scan, "cmi", ideal=True)
    fault = f"estop@{whole.history.duration_s / 2:.0f}+5"
    with pytest.raises(gonio.StoppedError):
        gonio.run(scan, "cmi", tmp_path / "cut.h5", simulate=True, ideal=True, faults=[fault])
    assert (gonio.open_run(tmp_path / "cut.h5").results.flags & Flag.NOT_MEASURED).any()
    run = gonio.resume(tmp_path / "cut.h5")
    assert len(run) == 4 < len(run.setup.points)
    np.testing.assert_allclose(run["brdf"], whole["brdf"], rtol=1e-6)
