"""The height of the face, the temperature, and what a scan can state of its sample."""

import math

import numpy as np
import pytest

from gonio.config.sample import Sample
from gonio.simulators.optics import built_in, from_spectrum

from helpers.lit import WIDE, Lit, without_stray
from helpers.wired import edited_bench

AT_45_0, AT_0_45 = (45, 0, 0, 0), (0, 0, 45, 0)
RAMP = from_spectrum([300, 900], [0.3, 0.9])


def sample(**keys):
    return Sample.model_validate(WIDE.model_dump() | keys)


@pytest.mark.parametrize(("mount", "holder"), [("sample", "sample"), ("reference", "standard")])
def test_a_face_that_stands_out_is_nearer_to_the_aperture_and_seen_at_another_angle(mount, holder):
    high, level = (
        Lit(edited_bench("cmi", {"optics.u_height_mm": u}), ideal=False, standard=RAMP)
        for u in (0.3, None)
    )
    for lit in (high, level):
        lit.world.operate({"mount": mount})
    # By hand: cos θr / r² changes by (3 cos θr − 1 / cos θr) h / D.
    expected = (3 * 0.5**0.5 - 2**0.5) * high.world.hidden[f"{holder}_height_mm"] / 454
    assert high.ratio(AT_0_45) / level.ratio(AT_0_45) - 1 == pytest.approx(expected, rel=0.02)
    assert abs(expected) > 1e-5


def test_each_mounting_has_its_own_heights():
    worlds = [Lit("cmi", ideal=False, mounting=number).world for number in (0, 1)]
    assert len({w.hidden[f"{h}_height_mm"] for w in worlds for h in ("sample", "standard")}) == 4


def test_the_thermometer_reads_the_room_and_the_aperture_is_as_warm_in_any_room():
    lit = Lit("ptb", ideal=False)
    assert lit.light.celsius("B", 0) == lit.world.hidden["room_c"] != 23
    assert lit.light.celsius("D", 0) == Lit("ptb").light.celsius("D", 0)


def test_the_sample_is_near_the_rooms_temperature_unless_its_own_is_stated():
    def drawn(of):
        rows = [Lit("sp", sample=of, ideal=False, seed=seed).world.hidden for seed in range(150)]
        return np.array([(row["sample_c"], row["room_c"]) for row in rows]).T

    own_c, room_c = drawn(WIDE)
    assert np.std(own_c - room_c) == pytest.approx(0.2, rel=0.15)
    own_c, _ = drawn(sample(temperature_c={"value": 30, "u": 0.5}))
    assert (own_c.mean(), own_c.std()) == pytest.approx((30, 0.5), abs=0.1)


def test_a_stated_warming_moves_the_sample_but_neither_the_standard_nor_the_truth():
    stated = {"value": 0.2, "u": 0.1}
    warm = sample(temperature_c={"value": 33, "u": 1}, thermochromism_nm_per_k=stated)
    lit = Lit(without_stray("csic"), RAMP, warm, standard=RAMP).place(AT_0_45)
    moved = lit.signal()
    lit.world.operate({"mount": "reference"})
    assert (moved / lit.signal())[170] == pytest.approx(548 / 550)  # 10 K × 0.2 nm/K, at 550 nm
    assert math.pi * lit.world.truth(AT_0_45, 550) == pytest.approx(0.55)


@pytest.mark.parametrize(("name", "nm_per_k"), [("red-ceramic", 0.1), ("ptfe", 0)])
def test_a_sample_moves_by_its_own_coefficient_in_a_room_that_is_off_its_middle(name, nm_per_k):
    bench = without_stray("cnam", {"optics.wavelength_error_nm": None, "optics.bandwidth_nm": 0.1})
    fixed = sample(thermochromism_nm_per_k={"value": 0, "u": 0})
    moving, still = (Lit(bench, name, of, ideal=False).tune(590) for of in (WIDE, fixed))
    shift_nm = nm_per_k * (moving.world.hidden["sample_c"] - 23)
    expected = np.divide(*moving.world.truth(AT_0_45, [590 - shift_nm, 590]))
    assert moving.ratio(AT_0_45) / still.ratio(AT_0_45) == pytest.approx(expected, abs=1e-5)
    assert (abs(expected - 1) > 1e-3) == bool(nm_per_k)


def factors(angles, mount="sample", options=None, **keys):
    """What the keys do to each channel's signal."""
    options = {"ideal": False, "standard": built_in("lambertian")} | (options or {})
    lits = [Lit(without_stray("csic"), sample=of, **options) for of in (sample(**keys), WIDE)]
    for lit in lits:
        lit.world.operate({"mount": mount})
    return np.divide(*(lit.place(angles).signal() for lit in lits))


def test_speckle_is_new_at_each_pose_and_wavelength_and_translucency_is_not():
    here, again, there = (factors(a, u_speckle_rel=0.01) for a in (AT_0_45, AT_0_45, AT_45_0))
    assert here.std() == pytest.approx(0.01, rel=0.1)
    assert abs(np.corrcoef(here, there)[0, 1]) < 0.15
    assert here.tolist() == again.tolist()
    lost = np.array([factors(a, u_translucency_rel=0.01) for a in (AT_0_45, AT_45_0)]) - 1
    draw = Lit("csic").hardware.hidden("translucency").standard_normal()
    assert lost == pytest.approx(0.01 * draw, rel=1e-3)


def test_a_face_that_is_not_flat_is_tilted():
    tilt_rad = 1e-3 * Lit("csic").hardware.hidden("flatness_y_mrad").standard_normal()
    # By hand: the radiance goes with cos θi, and changes by tan 45° for each radian.
    assert factors(AT_45_0, u_flatness_mrad=1) - 1 == pytest.approx(tilt_rad, rel=0.02)


@pytest.mark.parametrize(("mount", "ideal"), [("reference", False), ("sample", True)])
def test_the_standard_and_an_ideal_bench_have_none_of_these(mount, ideal):
    keys = {"u_speckle_rel": 0.01, "u_translucency_rel": 0.01, "u_flatness_mrad": 1}
    assert (factors(AT_45_0, mount, {"ideal": ideal}, **keys) == 1).all()
