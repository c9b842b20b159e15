"""Linearity, stray light and the dark, and records that are curves.

Expected values are the simulator's hidden ones, unless a test says otherwise.
"""

from dataclasses import replace

import numpy as np
import pytest

import gonio
from gonio.characterization import dark, linearity, stray_light, wavelength
from gonio.characterization.findings import InconclusiveError
from gonio.characterization.gains import SettingRatio, chain_ratios
from gonio.characterization.steps import OperatorRequest, UnsuitableError
from gonio.config.fields import Curve
from gonio.config.presets import load_bench

from helpers.characterizing import adopting, bench_text, found, misses, planned, write_records
from helpers.running import scan_of

CMI, CNAM, CSIC = map(bench_text, ("cmi", "cnam", "csic"))
# Far beyond the noise, so that a wrong sign or factor shows.
BENT = bench_text("cmi", "nonlinearity_rel = { u", "nonlinearity_rel = { value = 5e-3, u")


def adopted(folder, what, text, wavelengths_nm=(550,)):
    names = write_records(folder, what, text, 1, wavelengths_nm)
    return load_bench(adopting(folder, text, names))


@pytest.mark.parametrize("text", [BENT, CNAM], ids=["ranges", "gains"])
def test_linearity_is_found_on_a_drifting_source_without_a_monitor(tmp_path, text):
    text += "\n[simulation.sources.ldls]\ndrift_rel_per_h = 0.01\n" * (text == BENT)
    ((miss, estimate),) = misses(*found("linearity", text, 1, ())).values()
    # The fit is of first order in the non-linearity.
    assert abs(miss) < 3 * estimate.parts["noise and drift"] + 2 * estimate.value**2 < 1.5e-4
    stated = adopted(tmp_path, "linearity", text, ()).detectors["silicon"].nonlinearity_rel
    assert (stated.value, stated.u) == pytest.approx((estimate.value, estimate.u))


def test_linearity_takes_the_wavelength_that_fills_a_scale_and_three_changes_of_filter():
    assert 0.7 < found("linearity", CNAM, 1, ())[2][0].fraction.max() < 0.9
    steps = planned("linearity", CNAM, ())[1]
    tasks = [step.task for step in steps if isinstance(step, OperatorRequest)]
    assert tasks == [{}, {"density": 0.3}, {"density": 0.7}, {"density": 0}]


def test_linearity_gives_no_record_if_the_filters_were_left_out():
    unfiltered = found("linearity", CNAM, 1, ())[2][0]
    with pytest.raises(InconclusiveError, match="hardly dimmed"):
        linearity.analyse(planned("linearity", CNAM, ())[0], [unfiltered] * 4)


def test_gains_are_corrected_for_the_stated_nonlinearity():
    results = misses(*found("gains", BENT, 1))
    assert len(results) >= 3
    assert all(abs(miss) < 3 * estimate.u < 1.5e-3 for miss, estimate in results.values())


def test_the_nonlinearitys_uncertainty_adds_up_along_a_chain():
    links = {1e4: SettingRatio(1e3, 0, 0, 3e-4), 1e5: SettingRatio(1e4, 0, 0, 4e-4)}
    covariance = chain_ratios(links, rising=True)[2]
    # By hand: the factors have 3e-4 and 7e-4, fully correlated.
    assert covariance[1:, 1:] == pytest.approx(np.array([[9, 21], [21, 49]]) * 1e-8, rel=0.01)


@pytest.mark.parametrize("text", [CMI, CNAM, CSIC], ids=["constant", "curve", "array"])
def test_stray_light_is_found_over_the_whole_range_whatever_the_scan_lists(tmp_path, text):
    findings, simulated, _ = found("stray-light", text, 1)
    ((name, detector),) = adopted(tmp_path, "stray-light", text).detectors.items()
    curve = detector.spectral_stray_rel
    assert (curve.wavelength_nm[0], curve.wavelength_nm[-1]) == detector.range_nm
    hidden = simulated.errors.spectral_stray_rel(name, np.array(curve.wavelength_nm))
    assert (abs(curve.value - hidden) < 2 * np.array(curve.u)).all()
    value, u = curve.at(450)
    assert u < 0.5 * value
    assert "shorter" in findings.remarks[1]


def test_an_arrays_stray_light_is_the_pedestal_over_the_mean_of_all_channels():
    estimates = found("stray-light", CSIC, 0, ideal=True)[0].estimates
    assert estimates["spectral_stray.array.450"].value == pytest.approx(5e-4, rel=2e-3)


def test_stray_light_gives_no_record_if_a_filter_was_left_out():
    experiment, (unfiltered, first, *rest) = (
        planned("stray-light", CMI, (550,))[0],
        found("stray-light", CMI, 1)[2],
    )
    forgotten = first._replace(value=unfiltered.value[: len(first.value)])
    with pytest.raises(InconclusiveError, match="right filter was in the beam"):
        stray_light.analyse(experiment, [unfiltered, forgotten, *rest])


def test_stray_light_is_refused_where_no_filter_fits():
    narrow = CSIC.replace("range_nm = [380, 780]", "range_nm = [700, 780]")
    with pytest.raises(UnsuitableError, match="no long-pass filter"):
        planned("stray-light", narrow, ())


def test_the_darks_flicker_and_drift_are_found(tmp_path):
    text = bench_text("cmi", "u_dark_drift_a_per_h = 3e-13", "u_dark_drift_a_per_h = 1e-11")
    results = misses(*found("dark", text, 1))
    assert all(abs(miss) < 2.5 * estimate.u for miss, estimate in results.values())
    flicker, drift = (results[f"dark_{key}.silicon"][1] for key in ("flicker", "drift"))
    assert flicker.u < 0.25 * flicker.value
    assert drift.u < 0.2 * abs(drift.value)
    detector = adopted(tmp_path, "dark", text).detectors["silicon"]
    assert detector.dark_flicker_a == pytest.approx(flicker.value, rel=0.05, abs=0)
    assert detector.u_dark_drift_a_per_h == pytest.approx(abs(drift.value), rel=0.05, abs=0)


def test_white_noise_is_not_taken_for_flicker():
    text = bench_text("cmi", "dark_flicker_a = 1.5e-13", "dark_flicker_a = 0")
    flicker = found("dark", text, 1)[0].estimates["dark_flicker.silicon"]
    assert flicker.value < 2 * flicker.u < 5e-14


def test_the_dark_is_in_amperes_behind_a_preamplifier():
    experiment, (findings, _, (signals,)) = planned("dark", CMI, (550,))[0], found("dark", CMI, 1)
    amplified = [replace(b, signal=1e9 * b.signal, gain_v_per_a=1e9) for b in signals.blocks]
    again = dark.analyse(experiment, [signals._replace(blocks=amplified)])
    for name, estimate in findings.estimates.items():
        assert again.estimates[name].value == pytest.approx(estimate.value, abs=0, rel=1e-6)


@pytest.mark.parametrize(("preset", "is_curve"), [("cmi", True), ("aalto", False)])
def test_a_wavelength_record_holds_over_the_whole_range_of_the_bench(tmp_path, preset, is_curve):
    text = bench_text(preset)
    bench = adopted(tmp_path, "wavelength", text)
    stated = bench.optics.wavelength_error_nm
    assert isinstance(stated, Curve) == is_curve  # aalto's lines differ by only 0.24 nm
    nm = np.linspace(*bench.detectors["silicon"].range_nm, 100)
    value, u = stated.at(nm)
    hidden = found("wavelength", text, 1)[1].errors.wavelength_error_nm(nm)
    assert (abs(value - hidden) < 2 * u).all()
    assert u.min() < (0.1 if is_curve else 0.25)
    gonio.check(scan_of(wavelengths_nm=(nm[0], nm[-1])), tmp_path / "bench.toml")


def test_beyond_its_lines_a_wavelength_curve_is_as_uncertain_as_the_trend_is_steep():
    curve = wavelength._curve(np.array([400.0, 600]), np.array([0, 0.4]), np.zeros(2), (400, 900))
    # By hand: 0.4 nm / √6 from between the lines, and 0.002 × 300 nm beyond them.
    assert curve.value == (0, 0.4, 0.4)
    assert curve.u == pytest.approx([0.1633, 0.1633, 0.6218], abs=1e-4)


def test_a_curve_of_the_efficiency_keeps_its_shape(tmp_path):
    text = bench_text("cmi", "value = [1.0016, 1.0008,", "value = [1.05, 1.0008,")
    findings, simulated, _ = found("solid-angle", text, 1)
    curve = adopted(tmp_path, "solid-angle", text).detectors["silicon"].efficiency
    nm, errors = np.array(curve.wavelength_nm), simulated.errors
    hidden = errors.efficiency("silicon") * errors.efficiency_rel("silicon", nm)
    assert (abs(curve.value - hidden) < 3 * np.array(curve.u)).all()
    assert curve.at(550)[0] == pytest.approx(findings.estimates["efficiency.silicon"].value)
