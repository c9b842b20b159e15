"""Ideal signals against the published measurement equations."""

import math

import numpy as np
import pytest

from gonio.config.sample import Sample
from gonio.simulators.optics import built_in, from_spectrum

from helpers.lit import Lit, finite_aperture, preset
from helpers.wired import edited_bench

FLAT_SR = 0.99 / math.pi
IN_PLANE = [(0, 0, 45, 0), (45, 0, 0, 0), (45, 0, 60, 180), (80, 0, 80, 180), (80, 0, 0, 0)]
GEOMETRIES = [*IN_PLANE, (45, 0, 45, 90), (10, 0, 80, 200), (70, 30, 75, 140), (80, 0, 80, 90)]
SQUARE = Sample(name="square", size_mm=(100, 100), thickness_mm=5)
TILE = Sample(name="tile", size_mm=(50,), thickness_mm=10)


@pytest.mark.parametrize(
    ("angles", "cf"),
    [((0, 0, 45, 0), 0.9991692), ((45, 0, 60, 180), 0.9992559), ((80, 0, 80, 180), 1.0019007)],
)
def test_rosi_shows_patricks_finite_aperture_factor(angles, cf):
    point_like = FLAT_SR * 1128.636 * 1.0002 * math.cos(math.radians(angles[2])) / 657.57**2
    assert Lit("rosi").ratio(angles) / point_like == pytest.approx(cf, abs=5e-6)
    assert finite_aperture(preset("rosi"), angles) == pytest.approx(cf, abs=1e-7)


def test_the_known_signal_ratios_come_from_the_known_samples():
    rosi = Lit("rosi", from_spectrum([550], [math.pi * 0.3198683]))
    assert rosi.ratio((0, 0, 45, 0)) == pytest.approx(5.9e-4, rel=2e-6)
    ptb = Lit("ptb", from_spectrum([550], [0.930276]))
    assert ptb.ratio((45, 0, 0, 0)) == pytest.approx(4.3e-4, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "wavelength_nm"),
    [("rosi", 400), ("rosi", 800), ("rosi", 1500), ("ptb", 550), ("ptb", 1200), ("cnam", 550)],
)
def test_a_lambertian_sample_comes_back_from_an_arm(name, wavelength_nm):
    lit = Lit(name).tune(wavelength_nm)
    assert [lit.brdf(angles) for angles in GEOMETRIES] == pytest.approx([FLAT_SR] * 9, rel=5e-5)


@pytest.mark.parametrize(
    ("name", "geometries"),
    [("msl", GEOMETRIES), ("cmi", GEOMETRIES), ("csic-absolute", GEOMETRIES), ("aalto", IN_PLANE)],
)
def test_a_lambertian_sample_comes_back_on_the_other_absolute_benches(name, geometries):
    lit = Lit(name, sample=SQUARE)
    for angles in geometries:
        assert lit.brdf(angles) == pytest.approx(FLAT_SR, rel=5e-5)


def test_thickness_wedge_and_position_are_where_the_planner_expects_them():
    wedged = Sample(name="wedge", size_mm=(100, 80), thickness_mm=17, wedge_deg=(2, -3))
    lit = Lit("rosi", sample=wedged)
    assert lit.brdf((30, 20, 70, 250), (15, -10)) == pytest.approx(FLAT_SR, rel=5e-6)


@pytest.mark.parametrize("angles", [(0, 0, 135, 0), (30, 0, 170, 90), (60, 0, 100, 180)])
def test_a_diffusers_btdf_comes_back(angles):
    lit = Lit(
        "rosi", "diffuser", Sample(name="sheet", size_mm=(50,), thickness_mm=2), quantity="btdf"
    )
    assert lit.brdf(angles) == pytest.approx(0.4 / math.pi, rel=5e-5)
    assert lit.world.truth(angles, 550, quantity="btdf") == pytest.approx(0.4 / math.pi)


def test_the_truth_is_by_default_of_the_quantity_that_the_bench_was_made_for():
    world = Lit("rosi", "mirror", quantity="specular").world
    angles = (6, 0, 6, 180)
    assert world.truth(angles, 550) == world.truth(angles, 550, quantity="specular") > 0.8
    assert world.truth(angles, 550, quantity="brdf") == 0


def against_standard(name, angles, reference):
    lit = Lit(name, from_spectrum([550], [0.4]), SQUARE, standard=built_in("lambertian"))
    sample = lit.place(angles).signal()
    lit.world.operate({"mount": "reference"})
    return sample / lit.place(reference).signal()


@pytest.mark.parametrize("name", ["csic", "metas"])
@pytest.mark.parametrize("angles", GEOMETRIES)
def test_radiance_goes_with_the_cosine_of_incidence(name, angles):
    ratio = against_standard(name, angles, (0, 0, 45, 0))
    assert ratio == pytest.approx(0.4 / 0.99 * math.cos(math.radians(angles[0])), rel=5e-5)


@pytest.mark.parametrize("angles", GEOMETRIES)
def test_flux_goes_with_the_cosine_of_viewing(angles):
    bench, reference = preset("leuven"), (0, 0, 45, 0)
    expected = 0.4 / 0.99 * math.cos(math.radians(angles[2])) / math.sqrt(0.5)
    expected *= finite_aperture(bench, angles) / finite_aperture(bench, reference)
    assert against_standard("leuven", angles, reference) == pytest.approx(expected, rel=5e-5)


def test_an_array_reads_the_incident_beam_through_the_attenuator():
    lit = Lit("ptb").tune(550, detector="array")
    reflected = lit.place((45, 0, 0, 0)).signal()
    incident = lit.set(**lit.bench.attenuator.stages_in).incident()
    assert reflected / incident == pytest.approx(4.3e-4 / 0.930276 * 0.99 / 1e-3, rel=5e-6)


def test_a_spot_that_overfills_the_sample_loses_what_falls_beside_it():
    small = Sample(name="small", size_mm=(25,), thickness_mm=5)
    pose = Lit("rosi").pose((80, 0, 0, 0))
    found = Lit("rosi", sample=small).go(pose).signal() / Lit("rosi").go(pose).signal()
    # The share of an ellipse, 5 by 28.8 mm, within a circle of 12.5 mm.
    x_mm, y_mm = np.mgrid[-29:29:1000j, -5:5:200j]
    spot = (x_mm * math.cos(math.radians(80))) ** 2 + y_mm**2 <= 25
    assert found == pytest.approx((np.hypot(x_mm, y_mm)[spot] <= 12.5).mean(), rel=0.01)


def test_an_aperture_averages_a_curved_lobe():
    lit, angles = Lit("rosi", "satin"), (45, 0, 45, 180)
    # Both discs, as tilts of the scattered ray: the aperture's 1.65°, and the spot seen from it.
    u, v = np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1)
    u, v = (w[u**2 + v**2 <= 1] for w in (u, v))
    radius_deg = math.degrees(math.hypot(18.954, 5) / 657.57)
    scale = math.hypot(radius_deg, 0.37) / math.sqrt(4 * np.mean(u**2))
    around = [(45, 0, 45 + scale * a, 180 + scale * b * 2**0.5) for a, b in zip(u, v, strict=True)]
    mean = np.average(lit.world.truth(around, 550), weights=np.cos(np.radians(45 + scale * u)))
    found = np.mean([lit.brdf(angles, polarization=state) for state in "sp"])
    peak = lit.world.truth(angles, 550)[0]
    assert found / peak - 1 == pytest.approx(mean / peak - 1, rel=0.05)
    assert found / peak < 0.99


@pytest.mark.parametrize(
    ("axis", "times"),
    [
        ("detector_slide", 5),
        ("source_mirror", 0.5),
        ("ring", -1),  # behind the sample's horizon
        ("ring", 0.005),  # in the beam's way
    ],
)
def test_a_stage_in_the_wrong_place_gives_no_light(axis, times):
    lit = Lit("rosi").place((60, 0, 0, 0))
    assert lit.signal() > 0
    assert lit.set(**{axis: times * lit.hardware.movers[axis].target[0]}).signal() == 0


def test_a_shut_shutter_gives_no_light_and_a_sample_in_the_beam_hides_it():
    lit = Lit("rosi")
    assert lit.place((0, 0, 45, 0)).set(ring=180).signal() == 0
    assert lit.incident() > 0
    lit.hardware.shutter_open = False
    assert lit.incident() == 0


def test_a_monitor_reads_in_the_unit_of_its_own_meter():
    assert 1e-3 < Lit("rosi").light.signal("monitor", 0).light < 1  # volts
    assert 1e-7 < Lit("msl").light.signal("monitor", 0).light < 1e-4  # amperes


@pytest.mark.parametrize(("input_", "full_scale"), [("a", 1), ("current-1m", 1e-6)])
def test_a_lock_in_without_a_preamplifier_is_not_overloaded(input_, full_scale):
    edits = {"detectors.silicon.preamp": None, "instruments.lock_in.options.input": input_}
    assert 0.01 < Lit(edited_bench("cnam", edits), sample=TILE).incident() / full_scale < 1
