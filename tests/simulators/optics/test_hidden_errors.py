"""The hidden errors have the stated sizes and shapes, and act on the light as they should."""

import functools
import math

import numpy as np
import pytest
import tomli_w
from scipy import stats

from gonio.clock import VirtualClock
from gonio.config.presets import load_bench
from gonio.config.sample import Sample
from gonio.simulators.bench import SimulatedBench
from gonio.simulators.optics import built_in

from helpers.lit import STEADY, WIDE, Lit, preset, without_stray
from helpers.wired import edited_bench, preset_content

AT_45_0, AT_0_45 = (45, 0, 0, 0), (0, 0, 45, 0)
SEEDS = range(1000)
SMALL = Sample(name="small", size_mm=(50,), thickness_mm=5)


def worlds(bench, sample=WIDE):
    return [SimulatedBench(bench, sample, built_in("lambertian"), seed=seed) for seed in SEEDS]


@functools.cache
def drawn(name):
    return worlds(preset(name))


def rectangular(middle, half_width):
    return stats.uniform(middle - half_width, 2 * half_width)


def follows(values, distribution):
    spread = np.std(values) / distribution.std()
    return stats.kstest(values, distribution.cdf).pvalue > 1e-3 and abs(spread - 1) < 0.1


@pytest.mark.parametrize(
    ("name", "key", "distribution"),
    [
        ("rosi", "distance_mm", stats.norm(657.57, 0.08)),
        ("rosi", "aperture_area_mm2", stats.norm(1128.636, 0.008)),
        ("rosi", "efficiency.silicon", stats.norm(1.0002, 0.0032)),
        ("rosi", "finite_aperture", stats.norm(1, 5e-4)),
        ("rosi", "centring_z_mm", stats.norm(0, 0.5)),
        ("rosi", "wavelength_error_nm", stats.norm(0, 0.7)),
        ("rosi", "specular_uniformity.ingaas", stats.norm(1, 1e-4)),
        ("rosi", "sample_tilt_y_mrad", stats.norm(0, 0.785)),
        ("rosi", "standard_height_mm", stats.norm(0, 0.05)),
        ("rosi", "nonlinearity_rel.silicon", stats.norm(0, 1e-4)),
        ("rosi", "spectral_stray_rel.silicon", stats.norm(1e-4, 3e-5)),
        ("rosi", "room_c", rectangular(23, 1.75)),
        ("ptb", "distance_mm", rectangular(782.66, 0.25)),
        ("ptb", "aperture_heating_k", rectangular(25, 5)),
        ("ptb", "ring_mrad", rectangular(0, 0.17 * 3**0.5)),
        ("ptb", "standard_tilt_x_mrad", rectangular(0, 0.35 * 3**0.5)),
        ("ptb", "polarization_residual.silicon", stats.norm(1, 5e-4)),
        ("ptb", "attenuator_transmission", stats.norm(1e-3, 6e-7)),
        ("ptb", "retardance_deg", stats.norm(90, 0.3)),
        ("csic-absolute", "component.C_P", stats.norm(1, 8e-4)),
    ],
)
def test_a_hidden_value_has_its_stated_distribution(name, key, distribution):
    assert follows([world.hidden[key] for world in drawn(name)], distribution)


@pytest.mark.parametrize(
    ("stated", "distribution"),
    [
        ({"half_width": 1, "distribution": "triangular"}, stats.triang(0.5, -1, 2)),
        ({"half_width": 1, "distribution": "arcsine"}, stats.arcsine(-1, 2)),
        ({"u": 1, "dof": 8}, stats.t(8)),
    ],
)
def test_the_other_distributions(stated, distribution):
    bench = edited_bench("cmi", {"optics.wavelength_error_nm": stated})
    assert follows([w.errors.optics("wavelength_error_nm") for w in worlds(bench)], distribution)


def test_hidden_values_are_independent_and_what_is_not_stated_is_exact():
    names = [name for name in drawn("rosi")[0].hidden if name != "sample_c"]  # it follows the room
    table = np.array([[world.hidden[name] for name in names] for world in drawn("rosi")])
    varying = np.ptp(table, axis=0) > 0
    correlation = np.corrcoef(table[:, varying].T)
    assert abs(correlation - np.eye(len(correlation))).max() < 0.17
    assert drawn("rosi")[0].hidden["polarization_residual.silicon"] == 1  # its P2 is exactly 0


def test_the_ratio_of_two_gains_or_ranges_has_the_stated_uncertainty():
    errors = [world.errors for world in drawn("rosi")]
    gains = [e.gain_factor("silicon", 1e7) / e.gain_factor("silicon", 1e4) for e in errors]
    ranges = [e.range_factor("ingaas", 0.5) / e.range_factor("ingaas", 0.2) for e in errors]
    assert follows(gains, stats.norm(1, 6e-4))
    assert follows(ranges, stats.norm(1, 15e-4))


def test_measured_factors_are_drawn_with_their_correlation():
    table = {"settings": [1e4, 1e5], "value": [1.0, 1.01], "u": [1e-3, 2e-3]}
    table["correlation"] = [[1, 0.8], [0.8, 1]]
    many = worlds(edited_bench("cnam", {"detectors.silicon.gain_factors": table}))
    low, high = ([w.errors.gain_factor("silicon", gain) for w in many] for gain in (1e4, 1e5))
    assert follows(high, stats.norm(1.01, 2e-3))
    assert np.corrcoef(low, high)[0, 1] == pytest.approx(0.8, abs=0.05)


def test_an_ideal_bench_is_what_its_file_says():
    hidden = Lit("ptb", seed=3).world.hidden
    assert (hidden["distance_mm"], hidden["ring_mrad"], hidden["retardance_deg"]) == (782.66, 0, 90)


def test_hidden_errors_do_not_depend_on_the_order_of_calls_or_on_a_restart():
    edits = {"angles.u_repeatability_mrad": 0}
    edits["components"] = [{"name": "each", "u": 0.01, "shared": False}]
    bench, sample = edited_bench("rosi", edits), WIDE.model_copy(update={"uniformity_rel": 0.01})
    points = [(AT_0_45, 400), (AT_45_0, 1500), (AT_0_45, 550), ((45, 0, 45, 90), 550)]

    def signals(order, start_s, seed=7):
        lit = Lit(bench, "ptfe", sample, ideal=False, seed=seed, clock=VirtualClock(start_s))
        return {point: lit.tune(point[1]).place(point[0]).signal(9000) for point in order}

    assert signals(points, 0) == signals(points[::-1], 5000)
    assert signals(points, 0) != signals(points, 0, seed=8)


def test_an_adopted_record_does_not_change_the_instrument(tmp_path):
    (tmp_path / "ce.toml").write_text(
        'kind = "solid-angle"\nbench = "rosi"\ndate = 2026-01-01\nvalid_until = 2027-01-01\n'
        "[values.detectors.silicon]\nefficiency = { value = 1.02, u = 1e-5 }\n"
        "[values.angles]\nring_mrad = { value = 5, u = 0.01 }\n"
    )
    content = {**preset_content("rosi"), "calibrations": ["ce.toml"]}
    (tmp_path / "bench.toml").write_text(tomli_w.dumps(content), encoding="utf-8")
    calibrated = load_bench(tmp_path / "bench.toml")
    assert calibrated.detectors["silicon"].efficiency.value == 1.02
    before, after = (Lit(bench, ideal=False, seed=4) for bench in ("rosi", calibrated))
    assert after.world.hidden == before.world.hidden
    assert after.ratio(AT_0_45) == before.ratio(AT_0_45)


@pytest.mark.parametrize(
    ("key", "angles", "per_rad"),
    [  # The normal leans towards +x for a turn about y, and towards −y for one about x.
        ("sample_tilt_y_mrad", (0, 0, 45, 0), 1),
        ("sample_tilt_y_mrad", (0, 0, 45, 90), 0),
        ("sample_tilt_x_mrad", (0, 0, 45, 90), -1),
        ("sample_tilt_x_mrad", (45, 0, 60, 270), 3**0.5),
    ],
)
def test_the_sample_tilts_about_its_own_axes(key, angles, per_rad):
    tilted = Lit(edited_bench("rosi", {f"angles.{key}": {"value": 0.1, "u": 0}}))
    change = tilted.ratio(angles) / Lit("rosi").ratio(angles) - 1
    assert change / 1e-4 == pytest.approx(per_rad, abs=2e-3)


@pytest.mark.parametrize("axis", ["delta", "gamma", "ring"])
def test_axis_errors_are_true_minus_set(axis):
    angles = (45, 0, 45, 90)
    wrong = Lit(edited_bench("msl", {f"angles.{axis}_mrad": {"value": 1, "u": 0}}), sample=SMALL)
    moved = Lit("msl", sample=SMALL).place(angles)
    right = moved.signal()
    moved.set(**{axis: moved.hardware.movers[axis].target[0] + math.degrees(1e-3)})
    assert wrong.place(angles).signal() == pytest.approx(moved.signal(), rel=1e-9, abs=0)
    assert abs(moved.signal() / right - 1) > 1e-4


def spread(name, edits, angles, seeds=400):
    """The standard deviation of the absolute equation's relative error."""
    bench = edited_bench(name, edits)
    found = [Lit(bench, ideal=False, seed=seed).brdf(angles) for seed in range(seeds)]
    return np.std(found) * math.pi / 0.99


def only_centring():
    zero = {f"angles.u_{kind}_mrad": 0 for kind in ("repeatability", "instrument", "sample")}
    zero |= {f"detectors.silicon.{key}": None for key in ("efficiency", "u_monitor_stability_rel")}
    return zero | {
        "optics.u_height_mm": 0,
        "optics.u_finite_aperture_rel": 0,
        "optics.distance_mm.u": 0,
    }


@pytest.mark.parametrize(
    ("angles", "u_rel"), [(AT_0_45, 0.001614), ((45, 0, 60, 180), 0.002799), (AT_45_0, 0)]
)
def test_centring_spreads_rosis_results_as_patrick_says(angles, u_rel):
    assert spread("rosi", only_centring(), angles) == pytest.approx(u_rel, rel=0.1, abs=3e-5)


def test_ptbs_results_spread_as_santourians_geometric_budget():
    edits = {"detectors.silicon.polarization": None, "optics.u_height_mm": None}
    assert spread("ptb", edits, AT_45_0, 800) == pytest.approx(5.93e-4, rel=0.06)


def test_repeatability_is_new_at_every_move_and_stays_between_moves():
    lit = Lit(edited_bench("ptb", {"simulation.sources.halogen": STEADY}), ideal=False)
    signals = np.array([lit.place(AT_45_0).signal() for _ in range(400)])
    assert signals.std() / signals.mean() == pytest.approx(0.0843e-3 * 2**0.5, rel=0.1)  # K and Δ
    assert lit.tune(550).signal() == signals[-1]


def test_the_monitor_ratio_wanders_with_an_hours_memory():
    ratios = []
    for seed in range(400):
        lit = Lit("rosi", ideal=False, seed=seed)
        lit.incident()
        times_s = (0, 60, 3600, 1e5)
        ratios.append([lit.signal(t) / lit.light.signal("monitor", t).light for t in times_s])
    steps = (np.array(ratios) / np.array(ratios)[:, :1]).std(axis=0)[1:]
    expected = [4e-4 * math.sqrt(2 - 2 * math.exp(-t / 3600)) for t in times_s[1:]]
    assert steps == pytest.approx(expected, rel=0.15)


def test_a_labs_components_are_shared_or_new_at_each_point_and_keep_to_their_range():
    components = [
        {"name": "shared", "value": 0.02, "u": 0.01, "range_nm": [380, 499]},
        {"name": "each", "half_width": 0.01, "shared": False, "range_nm": [500, 779]},
    ]
    with_, without = (
        Lit(without_stray("csic", {"components": listed}), ideal=False, seed=2)
        for listed in (components, [])
    )
    factors = without.place(AT_0_45).signal() / with_.place(AT_0_45).signal()
    assert factors[:120] == pytest.approx(with_.world.hidden["component.shared"], rel=1e-5)
    assert follows(factors[120:400], rectangular(1, 0.01))
    assert factors[400] == 1
    elsewhere = without.place(AT_45_0).signal() / with_.place(AT_45_0).signal()
    assert abs(np.corrcoef(factors[120:400], elsewhere[120:400])[0, 1]) < 0.2


def test_a_sample_varies_over_its_face_by_its_stated_uniformity():
    sample = SMALL.model_copy(update={"uniformity_rel": 2e-3})
    many = worlds(preset("cmi"), sample)
    assert follows([world.errors.uniformity(0, 0) for world in many], stats.norm(1, 2e-3))
    places = [(x, y) for x in range(-24, 25, 2) for y in range(-24, 25, 2) if math.hypot(x, y) < 25]
    face = [many[0].errors.uniformity(*place) for place in places]
    assert (np.mean(face), np.std(face)) == pytest.approx((1, 2e-3), abs=1.5e-4)
    uneven, even = (Lit("cmi", sample=each, ideal=False) for each in (sample, SMALL))
    ratio = uneven.ratio(AT_0_45, (10, -6)) / even.ratio(AT_0_45, (10, -6))
    y_mm, z_mm = uneven.world.errors.centring_mm
    near = [uneven.world.errors.uniformity(10 + sign * y_mm, -6 + sign * z_mm) for sign in (1, -1)]
    assert min(abs(ratio - value) for value in near) < 1e-6
