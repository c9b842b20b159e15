"""The simplest scan of an ordinary sample gets an interval that holds, or a flag.

True values are the simulator's, which shares no code with the evaluation.
"""

import numpy as np
import pytest

import gonio
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.config.presets import load_bench, preset_paths
from gonio.evaluation.combining import Repetition, difference
from gonio.evaluation.limits import Limits
from gonio.model.flags import UNRELIABLE, Flag
from gonio.simulators.optics import built_in
from gonio.simulators.quantities import mueller_matrices

from helpers.readings_tables import bracket, evaluated
from helpers.running import REFERENCE, bench_with, directly, scan_of


def default(bench, sample, geometries, wavelengths_nm=(550,), /, **settings):
    if load_bench(bench).is_relative:
        settings.setdefault("reference", REFERENCE)
    scan = scan_of(sample, geometries, wavelengths_nm, **{"probes": True} | settings)
    return gonio.check(scan, bench)


def u_rel(results):
    return results.budget.u / abs(results.budget.value)


def assert_holds(checked, benches=8):
    """Unflagged, and with errors neither larger than u says nor much smaller."""
    found = [directly(checked, seed) for seed in range(benches)]
    assert not any(results.incomplete for results, _ in found)
    z = np.array([error / u_rel(results) for results, error in found])
    assert 0.4 < np.sqrt(np.mean(z**2)) < 1.5


@pytest.mark.parametrize("sample", ["black", "satin"])
def test_ptb_reads_the_polarization_that_its_detector_senses(sample):
    asked = ("ptb", sample, ["45:-60"], [400, 700])
    without, error = directly(default(*asked, probes=False), ideal=True)
    assert (abs(error) > 0.05).all() and (abs(error) < 2 * u_rel(without)).all()
    assert without.bounded["polarization"].all()
    results, error = directly(default(*asked), ideal=True)
    assert abs(error).max() < 1.5e-3 and "polarization" not in results.bounded
    assert_holds(default(*asked))


def test_ptbs_example_is_right_between_its_probes_too():
    checked = gonio.check(preset_paths("ptb")[1], "ptb")
    assert np.count_nonzero(checked.context.points.polarization == "analyzed") < checked.points / 2
    assert abs(directly(checked, ideal=True)[1]).max() < 2.5e-4  # a quarter of u


def true_slope_u_rel(checked):
    """The effect of the sample's two tilts on a result, from the true BRDF at 0:45.

    About the sample's y axis both θi and θr change. About x nothing does, by symmetry.
    """
    truth = simulated_bench(checked, Simulation()).truth
    step_deg = 0.01
    low, high = truth([[step_deg, 180, 45 - step_deg, 0], [step_deg, 0, 45 + step_deg, 0]], 480)
    slope = np.log(high / low) / np.radians(2 * step_deg)
    cosine = 0.0 if checked.bench.reads_radiance else -1.0  # −tan θ
    return abs(slope + cosine) * checked.bench.angles.u_sample_mrad * 1e-3


@pytest.mark.parametrize("bench", ["ptb", "msl", "aalto", "cnam", "rosi", "cmi"])
def test_a_matte_red_tiles_slopes_enter_its_budget(bench):
    checked = default(bench, "red-ceramic", ["0:45"], [460, 480, 500])
    results, error = directly(checked, ideal=True)
    stated = results.budget.u_from(lambda each: each.effect in ("sample-alignment", "slopes"))
    assert stated[1] / results.budget.value[1] == pytest.approx(true_slope_u_rel(checked), rel=0.2)
    assert (abs(error) < u_rel(results)).all() and not results.incomplete


@pytest.mark.parametrize(
    "asked",
    [
        ("csic", "satin", ["45,0:60,180"]),
        ("csic-absolute", "satin", ["45,0:60,180"]),
        ("rosi", "red-ceramic", ["0:45"], [590]),
        ("csic", "red-ceramic", ["0:45"], [590]),
        ("rosi", "red-ceramic", ["0:45"], [550, 600, 650]),
    ],
    ids=str,
)
def test_glossy_and_coloured_samples(asked):
    assert_holds(default(*asked))


@pytest.mark.parametrize("bench", ["rosi", "csic"])
def test_a_lone_point_on_the_red_edge_has_its_slope(bench):
    # By hand from the tile's formula: at 590 nm it rises by 0.66 × 0.182/13 + 0.0002 per nm, and β
    # is 0.189 for the body plus 0.079 for the glaze. That is 3.5 % per nm.
    results, _ = directly(default(bench, "red-ceramic", ["0:45"], [590]), ideal=True)
    (line,) = (each for each in results.budget.lines(0) if each.input == "wavelength")
    assert -line.contribution / line.u == pytest.approx(0.035, abs=0.002)


@pytest.mark.parametrize(
    ("bench", "geometries"), [("leuven", ["24:-65"]), ("rosi", ["24:-65", "24:-60", "24:-70"])]
)
def test_a_tile_that_is_flat_against_one_beam_only(bench, geometries):
    checked = default(bench, "blue-ceramic", geometries)
    truth = simulated_bench(checked, Simulation()).truth
    steps = np.array([[1, 0, 0, 0], [0, 0, 1, 0]])
    low, high = (truth([24, 0, 65, 180] + sign * steps, 550) for sign in (-1, 1))
    against_i, against_r = np.log(high / low) / np.radians(2)
    assert against_i > 10 * abs(against_r)
    budget = directly(checked, ideal=True)[0].budget
    stated = budget.u_of_effect("slopes")[0] / budget.value[0]
    assert stated > against_i * checked.bench.angles.u_sample_mrad * 1e-3


def test_a_bandwidth_that_is_not_corrected_counts_in_full():
    # By hand, as above: the curvature is 0.66 × 0.182 × 0.522/13² per nm², over β = 0.268. Times
    # (14 nm)²/12 for the triangular band, that is 2.3 %. The lamp's rise across the band adds some.
    results, error = directly(default("rosi", "red-ceramic", ["0:45"], [590]), ideal=True)
    stated = results.budget.u_of_effect("bandwidth") / results.budget.value
    assert 0.023 < error[0] < 0.03 and stated == pytest.approx(error, rel=0.1)


def test_a_coarse_spectrum_without_probes_bounds_its_slope():
    checked = default("rosi", "red-ceramic", ["0:45"], [550, 600, 650], probes=False)
    results, error = directly(checked, ideal=True)
    assert results.bounded["wavelength"].all() and (abs(error) < u_rel(results)).all()
    # The true slope at 600 nm is 3.0 % per nm, and the wavelength's u is 0.7 nm.
    assert results.budget.u_of_effect("wavelength")[1] / results.budget.value[1] > 0.018


@pytest.mark.parametrize("probes", [True, False])
@pytest.mark.parametrize("second", ["0:45.01", "0:45.1"])
def test_close_angles_spoil_nothing(second, probes):
    results, _ = directly(default("rosi", "ptfe", ["0:45", second], probes=probes), seed=1)
    assert results.budget.value == pytest.approx(0.316, rel=0.01)
    assert u_rel(results) == pytest.approx(0.0039, rel=0.05)  # Patrick's Table 4
    assert not results.flags.any()


@pytest.mark.parametrize("probes", [True, False])
def test_close_wavelengths_spoil_nothing(probes):
    results, _ = directly(default("rosi", "black", ["0:45"], [550, 550.01], probes=probes), seed=1)
    assert (u_rel(results) < 0.007).all()
    assert ("wavelength" in results.incomplete) != probes


@pytest.mark.parametrize("step_deg", [0.1, 0.5])
def test_a_correction_that_is_mostly_noise_is_not_applied(step_deg):
    asked = ("cnam", "black", ["0:45"], [450])
    checked = default(*asked, slopes="measure", slope_step_deg=step_deg)
    for seed in range(4):
        results, error = directly(checked, seed)
        (line,) = (
            each for each in results.budget.lines(0) if each.input == "aperture_averaging[0]"
        )
        noise_rel = results.budget.u_of_effect("noise")[0] / results.budget.value[0]
        assert abs(line.value - 1) < noise_rel and u_rel(results)[0] < 1.6 * noise_rel
        assert abs(error[0]) < 3 * u_rel(results)[0]


@pytest.mark.parametrize("geometry", ["45:-43.5", "45:-45"])
@pytest.mark.parametrize("settings", [{}, {"slopes": "measure"}], ids=["probes", "measure"])
def test_a_mirror_measured_as_a_brdf_is_flagged(geometry, settings):
    results, _ = directly(default("rosi", "mirror", [geometry], readings=3, **settings))
    assert results.flags[0] & Flag.UNRESOLVED_PEAK


def test_a_lobe_that_the_apertures_resolve_is_corrected_and_not_flagged():
    asked = ("csic", "aluminium-facets", ["30:-30", "30:-40"])
    assert abs(directly(default(*asked, slopes="none"), ideal=True)[1]).max() > 0.02
    results, error = directly(default(*asked), ideal=True)
    assert not (results.flags & UNRELIABLE).any() and abs(error).max() < 0.004


@pytest.mark.parametrize("covers", ["source-polarization", "polarization"])
def test_a_component_does_not_clear_the_detectors_polarization(tmp_path, covers):
    component = {"name": "C_P", "u": 8e-4, "covers": covers}
    p2 = {"wavelength_nm": [380, 780], "value": [0.02, 0.02]}
    bench = bench_with(tmp_path, "csic", detectors__array__polarization=p2, components=[component])
    results, error = directly(default(bench, "black", ["45:-60", "0:45"]), ideal=True)
    assert abs(error).max() > 0.01 and results.bounded["polarization"].all()
    assert (abs(error) < 2 * u_rel(results)).all()


def test_a_component_does_not_clear_the_bandwidth(tmp_path):
    component = {"name": "C_lambda", "u": 1e-5, "covers": "bandwidth"}
    bench = bench_with(tmp_path, "csic-absolute", components=[component])
    results, error = directly(default(bench, "red-ceramic", ["0:45"], [570]), ideal=True)
    assert error[0] > 2e-3
    assert results.budget.u_of_effect("bandwidth") / results.budget.value == pytest.approx(
        error, rel=0.3
    )
    results, _ = directly(default(bench, "red-ceramic", ["0:45"], [570], probes=False), ideal=True)
    assert results.not_evaluated["bandwidth"].all()


def test_the_ratio_of_ranges_does_not_clear_the_linearity_within_one(tmp_path):
    bench = bench_with(tmp_path, "metas", detectors__camera__nonlinearity_rel=None)
    results, _ = directly(default(bench, "grey-ptfe", ["45:0"], probes=False), ideal=True)
    assert "linearity" in results.not_evaluated and "non-linearity" not in results.not_evaluated


@pytest.mark.parametrize(
    ("sample", "geometry", "said", "gaps"),
    [
        ("ptfe", "0:45", {}, set()),  # its value shows that it is white and matte
        ("grey-ptfe", "0:45", {}, {"slopes", "wavelength"}),
        ("grey-ptfe", "0:45", {"finish": "matte", "colour": "neutral"}, set()),
        ("red-ceramic", "0:45", {"finish": "matte", "colour": "coloured"}, {"wavelength"}),
        ("satin", "0:45", {"finish": "glossy", "colour": "neutral"}, set()),
        ("aluminium-facets", "45:-80", {"finish": "glossy", "colour": "neutral"}, {"slopes"}),
        ("satin", "45:-55", {"finish": "glossy", "colour": "neutral"}, {"slopes"}),
        ("ptfe", "0:45", {"fluorescent": True}, {"fluorescence"}),
    ],
)
def test_without_probes_what_is_known_of_the_sample_decides(sample, geometry, said, gaps):
    scan = scan_of(sample, [geometry], readings=3, sample=said)
    checked = gonio.check(scan, "rosi")
    results, error = directly(checked, ideal=True)
    assert set(results.incomplete) & {"slopes", "wavelength", "fluorescence"} == gaps
    assert bool(results.flags[0] & Flag.INCOMPLETE_BUDGET) == bool(gaps)
    assert gaps <= set(checked.forecast.incomplete)
    if said and not gaps:
        assert not checked.forecast.incomplete and abs(error[0]) < u_rel(results)[0]


@pytest.mark.parametrize("sample", ["black", "red-ceramic", "white-ceramic", "grey-ptfe"])
def test_the_limits_for_a_matte_sample_hold_at_any_geometry(sample):
    random = np.random.default_rng(0)
    angles_deg = random.uniform((1, 0, 1, 0), (75, 0, 75, 360), (60, 4))
    scan = scan_of(sample, angles_deg.tolist(), [480], sample={"finish": "matte"}, refused="skip")
    context = gonio.check(scan, "csic-absolute").context

    def true(step_deg):
        return mueller_matrices(built_in(sample), angles_deg + step_deg, 480)[:, :, 0]

    stokes = true(0)
    limits = Limits(context, context.points, stokes[:, 0])
    for step_deg in 0.01 * np.eye(4)[[0, 2]]:
        slope = np.log(true(step_deg)[:, 0] / true(-step_deg)[:, 0]) / np.radians(0.02)
        assert (abs(slope) < limits.slope_per_rad()).all()
    assert (np.hypot(stokes[:, 1], stokes[:, 2]) / stokes[:, 0] < limits.polarization()).all()


def test_the_flank_of_a_rough_metal_is_not_taken_for_a_white_diffuser(tmp_path):
    # By hand, facets of rms slope 0.2 and reflectance 0.92 have β = 1.0 at 0:32.
    rough, white = (
        evaluated(tmp_path, bracket(8.3e-4 * np.cos(np.radians(theta_r)), (0, 0, theta_r, 0)))
        for theta_r in (32, 45)
    )
    assert rough["radiance_factor"] == pytest.approx(1, abs=0.01)
    assert "slopes" in rough["incomplete"][0] and not white["incomplete"][0]


def test_the_foot_of_a_narrow_lobe_in_a_dense_cut():
    cut = [f"70,0:70,{phi}" for phi in range(164, 175)]
    checked = default("ptb", "satin", cut, [560], readings=2, sample={"size_mm": 75})
    results, error = directly(checked, ideal=True)
    trusted = results.flags & UNRELIABLE == 0
    assert trusted.sum() > 5 and (abs(error) < 1.5 * u_rel(results))[trusted].all()


def test_the_noise_of_probes_is_new_in_each_run():
    checked = default("ptb", "black", ["45:-60"], [400])
    first, second = (Repetition(directly(checked, seed)[0], 0) for seed in (1, 2))

    def of_probes(budget):
        return budget.u_from(lambda each: each.name.startswith("reflected_polarization"))

    each = [of_probes(run.results.budget) for run in (first, second)]
    assert of_probes(difference(first, second)) == pytest.approx(np.hypot(*each), rel=0.01)
