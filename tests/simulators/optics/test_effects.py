"""Each effect comes from its physics, so that a correction that is left out shows."""

import math

import numpy as np
import pytest

from gonio.errors import RefusedError
from gonio.simulators.faults import Fault
from gonio.simulators.optics import built_in, from_spectrum

from helpers.lit import STEADY, Lit, without_stray
from helpers.wired import edited_bench

AT_45_0, AT_0_45 = (45, 0, 0, 0), (0, 0, 45, 0)


def test_the_led_sphere_has_three_peaks_and_both_spheres_have_their_stated_spectra():
    lit, grid_nm = Lit("ptb"), np.arange(360, 441, 2)
    signals = {
        source: np.array([lit.tune(nm, source).incident() for nm in grid_nm])
        for source in ("led", "halogen")
    }
    assert (np.diff(np.sign(np.diff(signals["led"]))) < 0).sum() == 3
    stated = {
        name: np.interp(grid_nm, source.spectrum.wavelength_nm, source.spectrum.value)
        for name, source in lit.bench.sources.items()
    }
    ratio = signals["led"] / signals["halogen"] / (stated["led"] / stated["halogen"])
    assert ratio / np.median(ratio) == pytest.approx(1, abs=0.1)


def test_the_band_broadens_a_signal_as_santourians_equation_12_says():
    def signals(bandwidth_nm):
        lit = Lit(edited_bench("ptb", {"optics.bandwidth_nm": bandwidth_nm}))
        return np.array([lit.tune(nm).incident() for nm in (379, 380, 381)])

    (before, wide, after), sharp = signals(3), signals(0.01)[1]
    assert wide / sharp - 1 > 2e-3
    corrected = wide - 3**2 / 12 * (before - 2 * wide + after)
    assert abs(corrected - sharp) < (wide - sharp) / 20  # the fourth derivative is left


def test_the_wrong_order_sorting_filter_lets_half_the_wavelength_through():
    lit = Lit("ptb", "red-ceramic").tune(950)
    sorted_ = lit.brdf(AT_45_0)
    lit.hardware.filter = 1
    assert lit.brdf(AT_45_0) < 0.99 * sorted_


def glow(name, wavelength_nm, source=None):
    """What fluorescence adds to the radiance factor."""
    tile, plain = (
        Lit(without_stray(name), surface).tune(wavelength_nm, source).brdf(AT_45_0)
        for surface in ("fluorescent-tile", "white-ceramic")
    )
    return math.pi * (tile - plain)


def test_under_white_light_a_fluorescent_tile_gains_where_it_emits_and_loses_where_it_absorbs():
    exciting_nm, emitted_nm, table = built_in("fluorescent-tile").fluorescence_table(1.0)

    def halogen(nm):
        return nm**-5.0 / np.expm1(1.438777e7 / 3100 / nm)

    gained = halogen(exciting_nm) @ table[:, emitted_nm == 550][:, 0] / halogen(550)
    assert glow("ptb", 550) == pytest.approx(gained, rel=2e-3)
    assert gained > 5e-3
    lost = table[exciting_nm == 400].sum()
    assert glow("ptb", 400, "halogen") == pytest.approx(-lost, rel=2e-3)


def test_under_monochromatic_light_the_emission_counts_at_the_exciting_wavelength():
    assert glow("cnam", 550) == pytest.approx(0, abs=1e-12)
    # 4 % is converted, and silicon answers 550 nm better than 400 nm by their ratio.
    assert glow("cnam", 400) == pytest.approx(0.04 * (550 / 400 - 1), rel=0.01)


def test_the_aperture_grows_with_the_temperature_that_its_thermometer_shows():
    lit = Lit("ptb")
    hot, cool = (lit.tune(400, source).ratio(AT_45_0) for source in ("halogen", "led"))
    hot_c, cool_c = (lit.light.celsius(channel, 0) for channel in "AD")
    assert (hot_c, cool_c) == pytest.approx((45, 29.6))
    growth = (1 + 23e-6 * (hot_c - 20)) / (1 + 23e-6 * (cool_c - 20))
    assert hot / cool == pytest.approx(growth**2, abs=1e-6)


def test_stray_light_biases_as_patricks_equation_12_says():
    edits = {
        "optics.stray_incident_rel": {"value": 0.002, "u": 0},
        "optics.stray_reflected_rel": {"value": 0.005, "u": 0},
    }
    bias = Lit(edited_bench("rosi", edits)).ratio(AT_0_45) / Lit("rosi").ratio(AT_0_45) - 1
    assert bias == pytest.approx((0.005 - 0.002) / 1.002)


def test_stated_gain_and_range_factors_are_what_the_electronics_do():
    edits = {
        "detectors.silicon.gain_factors": {
            "settings": [1e4, 1e7],
            "value": [1, 1.003],
            "u": [0, 0],
        },
        "detectors.silicon.range_factors": {"settings": [0.5], "value": [0.998], "u": [0]},
    }
    lit, volts = Lit(edited_bench("rosi", edits)), []
    for gain in (1e4, 1e7):
        lit.hardware.gain_v_per_a["preamp"] = gain
        volts.append(lit.incident())
    assert volts[1] / volts[0] == pytest.approx(1003)
    assert [lit.light.range_factor("receiver", scale) for scale in (0.5, 1)] == [0.998, 1]
    assert lit.light.range_factor("monitor", 0.5) == 1


@pytest.mark.parametrize("name", ["cnam", "leuven"])
def test_a_wavelength_error_is_true_minus_indicated(name):
    bench = without_stray(name, {"optics.wavelength_error_nm": {"value": 1.5, "u": 0}})
    ramp, flat = from_spectrum([300, 900], [0.3, 0.9]), from_spectrum([550], [1.0])
    found = Lit(bench, ramp).place(AT_0_45).signal() / Lit(bench, flat).place(AT_0_45).signal()
    assert np.ravel(found)[170 if name == "leuven" else 0] == pytest.approx(0.5515, abs=5e-5)

    lit, grid_nm = Lit(bench), np.arange(380.0, 781)
    lit.world.operate({"line_nm": 546.07})
    if name == "leuven":
        signals = lit.place(AT_0_45).signal()
    else:
        grid_nm = grid_nm[155:175]
        signals = [lit.tune(nm).incident() for nm in grid_nm]
    assert np.average(grid_nm, weights=signals) == pytest.approx(546.07 - 1.5, abs=0.01)


def test_noise_is_shot_noise_over_a_floor_and_an_ideal_bench_has_none():
    bench = edited_bench("cmi", {"simulation.detectors.silicon.noise_a_per_root_hz": 3e-13})
    lit = Lit(bench, ideal=False)
    lit.incident()
    light_a, dark_a, noise = lit.light.signal("picoammeter", 0)
    assert noise == pytest.approx(math.hypot(3e-13, math.sqrt(2 * 1.602e-19 * light_a)), rel=0.02)
    lit.hardware.shutter_open = False
    lit.incident()
    assert lit.light.signal("picoammeter", 0) == pytest.approx((0, dark_a, 3e-13), 1e-4, abs=0)
    assert dark_a > 0
    ideal = Lit(bench)
    assert ideal.incident() == ideal.signal(5000)
    assert ideal.light.signal("picoammeter", 0)[1:] == (0, 0)


def statistical_u_rel(lit, angles):
    """Of 20 light and 20 dark readings, each integrated for 0.9 s."""
    light = lit.place(angles).light.signal(lit.detector.meter, 0)
    return light.noise_per_root_hz * math.sqrt(2 / 20 / (2 * 0.9)) / light.light


def ptb_u_rel(colour, wavelength_nm, source):
    lit = Lit("ptb", f"{colour}-ceramic", ideal=False).tune(wavelength_nm, source)
    # With the geometry, the ranges and the polarization residual.
    return math.hypot(statistical_u_rel(lit, AT_45_0), 5.93e-4, 5e-4, 5e-4)


def test_ptbs_white_tile_stays_below_santourians_limit():
    assert max(ptb_u_rel("white", nm, "halogen") for nm in range(450, 851, 100)) < 0.16e-2


@pytest.mark.parametrize(("colour", "factor"), [("white", 3), ("red", 9), ("blue", 6)])
def test_the_led_sphere_beats_the_halogen_sphere_at_390_nm(colour, factor):
    gain = ptb_u_rel(colour, 390, "halogen") / ptb_u_rel(colour, 390, "led")
    assert gain == pytest.approx(factor, rel=0.15)


def test_csics_reflected_readings_are_as_noisy_as_in_ferreros_table():
    lit = Lit("csic-absolute", "ptfe", ideal=False)
    # By Allan's definition, two adjacent means differ by √2 times the floor.
    flicker_rel = 2**0.5 * lit.detector.dark_flicker_a / lit.place(AT_0_45).signal()
    assert math.hypot(statistical_u_rel(lit, AT_0_45), flicker_rel) == pytest.approx(3e-3, rel=0.03)


def outputs(settings, times_s, seeds=200):
    """The source's power over its mean, with a row for each seed."""
    bench = edited_bench("cmi", {"simulation.sources.ldls": STEADY | settings})
    rows = []
    for seed in range(seeds):
        lit = Lit(bench, ideal=False, seed=seed)
        lit.incident()
        rows.append([lit.signal(time_s) for time_s in times_s])
    return np.array(rows) / np.array(rows)[:, :1]


def test_a_source_drifts_walks_and_flickers_as_much_as_it_is_told_to():
    drifted = outputs({"drift_rel_per_h": 1e-3}, (0, 1800, 3600), 60) - 1
    assert abs(drifted[:, 2]).max() == pytest.approx(1e-3, rel=0.05)
    assert drifted[:, 1] == pytest.approx(drifted[:, 2] / 2, abs=1e-5)
    walked = outputs({"walk_rel_per_root_h": 1e-3}, (0, 900, 3600))
    assert walked.std(axis=0) == pytest.approx([0, 5e-4, 1e-3], rel=0.15)
    flickered = outputs({"flicker_rel": 1e-3}, np.arange(2000.0), 1)
    assert flickered.std() == pytest.approx(1e-3, rel=0.1)


def test_the_monitor_sees_the_sources_changes():
    edits = {"detectors.silicon.u_monitor_stability_rel": 0}
    lit = Lit(edited_bench("rosi", edits), ideal=False)
    lit.incident()
    pairs = np.array([(lit.signal(t), lit.light.signal("monitor", t).light) for t in (0, 7, 9e3)])
    assert np.ptp(pairs[:, 0]) / pairs[0, 0] > 1e-5
    assert pairs[:, 0] / pairs[:, 1] == pytest.approx(pairs[0, 0] / pairs[0, 1], rel=1e-12)


def test_a_lamp_warms_up_and_a_dimmed_one_gives_much_less():
    edits = {"simulation.sources.halogen": STEADY}
    lit = Lit(edited_bench("ptb", edits), ideal=False)
    lit.hardware.current_set_s["halogen_supply"] = 0.0
    cold, warm = lit.incident(), lit.signal(3000)
    assert 1e-3 < warm / cold - 1 < 1e-2
    volts = [lit.light.lamp_volts("halogen_supply", t) for t in (0, 60, 2940, 3000)]
    assert volts[1] / volts[0] - 1 > 2e-4 > volts[3] / volts[2] - 1
    lit.hardware.current_a["halogen_supply"] = 11.1 / 2
    assert lit.incident() < 0.05 * warm


def test_faults_reach_the_light():
    faults = [Fault.parse(spec) for spec in ("lamp:halogen@10", "door@10", "temperature@10")]
    lit = Lit("ptb", faults=faults)
    assert lit.incident() > 0
    assert [lit.light.celsius(channel, 0) for channel in "BC"] == [23, 23]
    lit.hardware.clock.sleep(10)
    light, dark, _ = lit.light.signal("picoammeter", 10)
    assert light == 0 < dark
    assert lit.light.lamp_volts("halogen_supply", 10) == math.inf
    assert [lit.light.celsius(channel, 10) for channel in "BC"] == [28, None]


def test_the_operator_turns_manual_stages_and_changes_the_sample():
    lit, by_hand = Lit("leuven"), Lit("leuven")
    pose = lit.pose((45, 0, 45, 90))
    axes = dict(zip(("delta", "gamma", "roll", "lift"), pose.axes, strict=True))
    by_hand.set(ring=pose.ring_deg).world.operate({"axes": axes})
    assert by_hand.signal() == pytest.approx(lit.go(pose).signal())
    assert by_hand.signal().min() > 0
    by_hand.world.operate({"mount": "nothing"})
    assert not by_hand.signal().any()


@pytest.mark.parametrize(
    ("name", "task", "words"),
    [
        ("leuven", {"mont": "mirror"}, "mount"),
        ("leuven", {"mount": "reference"}, "what to mount"),
        ("leuven", {"axes": {"delta": math.nan}}, "delta must be a number"),
        ("rosi", {"axes": {"delta": 1}}, "only a manual goniometer"),
    ],
)
def test_a_task_that_the_operator_cannot_do_is_refused(name, task, words):
    with pytest.raises(RefusedError, match=words):
        Lit(name).world.operate(task)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"simulation.sources.lmap.power_rel": 2}, "'lmap' is not defined.*lamp"),
        ({"optics.aperture_area_mm2.u": 1100}, "aperture_area_mm2.*too uncertain"),
    ],
)
def test_a_bench_that_cannot_be_simulated_is_refused(edits, words):
    bench = edited_bench("rosi", edits)
    with pytest.raises(RefusedError, match=words):
        [Lit(bench, ideal=False, seed=seed) for seed in range(10)]


def test_the_monitor_of_an_array_has_noise_like_a_photodiode():
    (detector,) = edited_bench("csic").detectors
    changes = {
        "instruments.monitor": {"driver": "keithley6485"},
        f"detectors.{detector}.monitor": "monitor",
    }
    light, _, noise = Lit(edited_bench("csic", changes), ideal=False).light.signal("monitor", 0.0)
    assert 0 < noise < 1e-3 * light
