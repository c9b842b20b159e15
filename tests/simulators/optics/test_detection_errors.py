"""The dark current, spectral stray light, non-linearity, and what varies with wavelength."""

import math

import numpy as np
import pytest

from gonio.clock import VirtualClock
from gonio.simulators.optics import from_spectrum

from helpers.lit import Lit, without_stray
from helpers.wired import edited_bench

AT_0_45 = (0, 0, 45, 0)
STRAY = "detectors.silicon.spectral_stray_rel"


def exact(value):
    return {"value": value, "u": 0}


def curve(wavelength_nm, value, u=0):
    return {"wavelength_nm": wavelength_nm, "value": value, "u": u}


def darks(bench, times_s, meter="picoammeter", **options):
    light = Lit(bench, **{"ideal": False} | options).light
    return np.array([light.signal(meter, time_s).dark for time_s in times_s])


@pytest.mark.parametrize(("step_s", "readings"), [(0.5, 8), (2, 16), (32, 32)])
def test_the_allan_deviation_of_the_dark_is_its_stated_floor(step_s, readings):
    bench = edited_bench("cmi", {"detectors.silicon.u_dark_drift_a_per_h": None})
    times_s = step_s * np.arange(16 * readings)
    means = [darks(bench, times_s, seed=seed).reshape(-1, readings).mean(1) for seed in range(12)]
    allan_a = math.sqrt(np.mean(np.diff(means) ** 2) / 2)
    assert allan_a / 1.5e-13 == pytest.approx(1, abs=0.12)  # the key's definition, at any τ


def test_the_dark_drifts_at_a_normal_rate_in_a_straight_line_and_stays_bounded():
    bench = edited_bench("cmi", {"detectors.silicon.dark_flicker_a": None})
    rows = np.array([darks(bench, (0, 1800, 3600, 1e9), seed=seed) for seed in range(200)])
    _, half, hour, decades = (rows - rows[:, :1]).T / 3e-13  # the stated change in an hour
    assert hour.std() == pytest.approx(1, abs=0.12)
    assert abs(hour).max() > 2  # which a sine of fixed amplitude never reaches
    assert half == pytest.approx(hour / 2, abs=0.02)
    assert abs(decades).max() < 400


def test_the_dark_follows_only_seed_and_time_and_spares_the_monitor_and_an_ideal_bench():
    times_s = [5000.2, 5031.9, 5032.1, 9000]
    resumed = darks("msl", times_s[::-1], clock=VirtualClock(4000))
    assert darks("msl", times_s).tolist() == resumed[::-1].tolist()
    assert np.ptp(darks("msl", times_s, "monitor")) == 0 < np.ptp(resumed)
    assert not darks("msl", times_s, ideal=True).any()


def test_the_darks_noise_is_a_photocurrent_which_the_preamplifier_amplifies():
    lit = Lit(edited_bench("cnam", {"detectors.silicon.dark_flicker_a": 1e-13}), ideal=False)
    changes = []
    for gain in (1e4, 1e7):
        lit.hardware.gain_v_per_a["preamp"] = gain
        lit.hardware.changed()
        changes.append(lit.light.signal("lock_in", 0).dark - lit.light.signal("lock_in", 50).dark)
    assert changes[1] / changes[0] == pytest.approx(1000, rel=0.01)


def leaky(surface="lambertian", **options):
    """With 1 % of stray light. Source × silicon is constant over the range, 350 to 900 nm."""
    grid_nm = list(range(340, 961, 20))
    edits = {STRAY: exact(0.01), "detectors.silicon.range_nm": [350, 900]}
    edits["sources.ldls.spectrum"] = curve(grid_nm, [1 / nm for nm in grid_nm])
    edits["optics.wavelength_error_nm"] = None
    edits["bands"] = [
        {"range_nm": span, "source": "ldls", "detector": "silicon", "filter": number}
        for number, span in ((1, [350, 620]), (2, [620, 900]))
    ]
    return Lit(without_stray("cmi", edits), surface, **options)


@pytest.mark.parametrize(("set_nm", "from_nm"), [(450, 350), (700, 0.92 * 620)])
def test_a_sample_reflects_stray_light_by_its_own_spectrum(set_nm, from_nm):
    ramp, white = from_spectrum([300, 1000], [0.3, 1.0]), from_spectrum([550], [1.0])
    found = leaky(ramp).tune(set_nm).ratio(AT_0_45) / leaky(white).tune(set_nm).ratio(AT_0_45)
    # By hand: the ramp's mean from the order-sorting filter's edge to 900 nm is its middle value.
    assert found == pytest.approx((0.99 * set_nm + 0.01 * (from_nm + 900) / 2) / 1000, abs=2e-6)


def test_a_long_pass_filter_leaves_only_the_stray_light_above_its_edge():
    lit = leaky().tune(450)
    whole = lit.incident()
    lit.world.operate({"long_pass_nm": 625})
    assert lit.signal() / whole == pytest.approx(0.01 * 0.9 / 2, rel=1e-3)  # half of 350 to 900 nm
    lit.world.operate({"long_pass_nm": None})
    assert lit.signal() == whole


def test_the_long_pass_filter_has_a_sharp_edge_and_is_not_before_the_monitor():
    lit = Lit(without_stray("msl"))

    def signals():
        return [
            (lit.tune(nm).incident(), lit.light.signal("monitor", 0).light)
            for nm in (525, 550, 575)
        ]

    before = signals()
    lit.world.operate({"long_pass_nm": 550})
    passed, monitored = (np.array(signals()) / before).T
    assert passed == pytest.approx([0, 0.45, 0.9], rel=1e-3, abs=1e-6)
    assert monitored.tolist() == [1, 1, 1]


def test_a_spectral_line_leaks_at_every_setting_unless_a_filter_stops_it():
    lit = leaky()
    lit.world.operate({"line_nm": 500})
    peak, beside, behind_filter = (lit.tune(nm).incident() for nm in (500, 600, 700))
    # By hand: 1/99 of what a band of 5 nm passes is spread over 550 nm.
    assert beside / peak == pytest.approx(5 / 99 / 550, rel=0.005)
    assert behind_filter / peak < 1e-12


def test_the_true_stray_light_is_never_negative():
    bench = edited_bench("cmi", {STRAY: {"u": 1e-3}})
    worlds = [Lit(bench, ideal=False, seed=seed).world for seed in range(10)]
    shares = [world.hidden["spectral_stray_rel.silicon"] for world in worlds]
    assert min(shares) == 0 < max(shares)


def spectrum(bench, surface="red-ceramic"):
    return Lit(bench, surface).place(AT_0_45).signal()


def test_an_arrays_channels_gain_a_share_of_their_mean():
    clean = spectrum(without_stray("csic"))
    assert spectrum("csic") - clean == pytest.approx(5e-4 * clean.mean())  # the key's definition


def test_an_arrays_full_scale_is_its_brightest_channel():
    bent = spectrum(edited_bench("csic", {"detectors.array.nonlinearity_rel": exact(0.01)}))
    true = spectrum("csic")
    assert bent / true - 1 == pytest.approx(0.01 * true / true.max())  # the key's definition


def answer(lit, meter, command):
    link = lit.world.hub.wiring(meter, None, None)
    link.open()
    lit.hardware.clock.sleep(10)
    link.send(command.encode() + b"\r")
    return float(link.receive(10, None))


@pytest.mark.parametrize(
    ("name", "meter", "command", "full_scale"),
    [
        ("msl", "picoammeter", "SYST:ZCH 0;:RANG 2e-8;:FORM:ELEM READ;:READ?", 2e-8),
        ("msl", "picoammeter", "SYST:ZCH 0;:RANG 2e-7;:FORM:ELEM READ;:READ?", 2e-7),
        ("msl", "monitor", "SYST:ZCH 0;:RANG 2e-5;:FORM:ELEM READ;:READ?", math.inf),
        ("rosi", "receiver", "FMOD 0;SENS 4;OUTP?1", 5e-8),
    ],
)
def test_a_meter_bends_by_its_share_of_the_present_range(name, meter, command, full_scale):
    edits = (
        {"instruments.chopper": None} if name == "rosi" else {"limits.sample_size_mm": [20, 150]}
    )
    key = "detectors.silicon.nonlinearity_rel"
    benches = (edited_bench(name, edits | {key: exact(a)}) for a in (0.05, 0))
    indicated, true = (answer(Lit(bench).place(AT_0_45), meter, command) for bench in benches)
    assert 1e-9 < true < 2e-5
    assert indicated / true - 1 == pytest.approx(0.05 * true / full_scale, abs=2e-5)


def test_a_negative_curvature_does_not_hide_an_overload():
    a = -2e-9 / Lit("cmi").incident()  # which would bend the reading to 0
    lit = Lit(edited_bench("cmi", {"detectors.silicon.nonlinearity_rel": exact(a)}))
    lit.incident()
    assert answer(lit, "picoammeter", "SYST:ZCH 0;:RANG 2e-9;:FORM:ELEM READ;:READ?") > 1e37


def test_an_efficiency_curve_acts_on_scattered_light_and_not_on_the_centred_beam():
    key = "detectors.silicon.efficiency"
    sloping, even = (
        Lit(edited_bench("cmi", {key: stated}))
        for stated in (curve([350, 1000], [1.0, 1.013]), None)
    )
    for nm, expected in ((400, 1.001), (900, 1.011)):  # on the straight line
        found = sloping.tune(nm).ratio(AT_0_45) / even.tune(nm).ratio(AT_0_45)
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["cmi", "leuven"])
def test_a_wavelength_error_may_vary_along_the_scale(name):
    bench = without_stray(name, {"optics.wavelength_error_nm": curve([380, 780], [-1, 3])})
    ramp, white = from_spectrum([300, 900], [0.3, 0.9]), from_spectrum([550], [1.0])
    for nm, true_nm in ((430, 429.5), (680, 682)):  # on the straight line
        found = np.divide(*(Lit(bench, s).tune(nm).place(AT_0_45).signal() for s in (ramp, white)))
        found = found[nm - 380] if name == "leuven" else found
        assert 1000 * found == pytest.approx(true_nm, abs=0.03)


@pytest.mark.parametrize("detector", ["silicon", "array"])
def test_the_retardance_is_that_of_each_wavelength(detector):
    edits = {"instruments.polarizer": {"driver": "ell14"}}
    lit = Lit(without_stray("ptb", edits))
    for nm, retardance_deg in ((450, 93.5), (650, 87)):  # the preset's
        lit.tune(nm, detector=detector).set(**lit.bench.analyzer.stages_in).incident()
        across, along = (lit.set(retarder=deg).signal() for deg in (45, 0))
        found = np.ravel(across / along)[nm - 380 if detector == "array" else 0]
        # A retarder at 45° between parallel polarizers passes cos²(δ/2).
        assert found == pytest.approx(math.cos(math.radians(retardance_deg / 2)) ** 2)


def test_a_curve_moves_by_one_draw_and_hidden_gives_it_at_the_nearest_end():
    stated = curve([900, 1700], [1.0, 1.01], [1e-3, 2e-3])
    world = Lit(edited_bench("ptb", {"detectors.ingaas.efficiency": stated}), ideal=False).world
    near = world.hidden["efficiency.ingaas"]
    far = near * world.errors.efficiency_rel("ingaas", np.array(1700.0))
    assert far - 1.01 == pytest.approx(2 * (near - 1))
    assert near != 1


def test_p2_may_be_one_value_for_all_wavelengths():
    lit = Lit(edited_bench("cmi", {"detectors.silicon.polarization": exact(0.02)}))
    s, p = (lit.set(polarizer=deg).incident() for deg in (0, 90))
    assert (s - p) / (s + p) == pytest.approx(0.02)  # the key's definition
