"""Conventions and polarized signals, against Fresnel, SCATMECH and the published equations."""

import csv
import math

import numpy as np
import pytest

from gonio.simulators.optics import built_in
from gonio.simulators.optics.samples import aluminium
from gonio.simulators.quantities import mueller_matrices

from helpers.lit import Lit, without_stray
from helpers.wired import edited_bench

AT_550_NM = 0.7894 + 5.852j
# Rays that are nearly parallel, so that a signal shows the matrix of one geometry.
NARROW = {"optics.spot_diameter_mm": 0.02, "optics.fixed_half_angle_deg": 0}
NARROW |= {"optics.aperture_area_mm2": {"value": 0.01, "u": 0}, "optics.bandwidth_nm": 0.1}


@pytest.fixture(scope="module")
def scatmech(data):
    """Mueller matrices of aluminium facets at 550 nm, by geometry."""
    with (data / "scatmech" / "mueller_brdf_reference.csv").open(encoding="utf-8") as file:
        rows = [list(map(float, row[2:])) for row in csv.reader(file) if row[0].startswith("al_")]
    return {(i, 0, r, (180 + phi) % 360): np.reshape(f, (4, 4)) for i, r, phi, *f in rows}


def fresnel(index, theta_deg):
    """Born and Wolf's sine and tangent laws."""
    outside = math.radians(theta_deg)
    inside = np.arcsin(math.sin(outside) / index)
    s = np.sin(outside - inside) / np.sin(outside + inside)
    p = np.tan(outside - inside) / np.tan(outside + inside)
    return {"s": abs(s) ** 2, "p": abs(p) ** 2}


@pytest.mark.parametrize("theta_deg", [6, 45, 80])
@pytest.mark.parametrize("state", ["s", "p"])
def test_the_mirror_follows_fresnel(theta_deg, state):
    lit = Lit(without_stray("rosi", {"optics.bandwidth_nm": 0.1}), "mirror")
    angles = (theta_deg, 0, theta_deg, 180)
    expected = fresnel(AT_550_NM, theta_deg)[state]
    assert lit.world.truth(angles, 550, state, "specular") == pytest.approx(expected, rel=1e-12)
    assert lit.ratio(angles, polarization=state) == pytest.approx(expected, rel=1e-6)


def test_the_mirrors_index_is_mcpeaks(data):
    text = (data / "nk" / "Al_McPeak.yml").read_text(encoding="utf-8").split("data: |")[1]
    rows = [line.split() for line in text.splitlines() if line.strip()[:1].isdigit()]
    microns, n, k = np.array(rows, dtype=float)[10:].T
    found = fresnel(aluminium(1000 * microns), 45)["s"]
    assert found == pytest.approx(fresnel(n + 1j * k, 45)["s"], abs=2e-3)


def test_all_sixteen_elements_agree_with_scatmech(scatmech):
    compared = 0
    for angles, expected in scatmech.items():
        # With both beams on the normal, SCATMECH ignores φr, where gonio's s turns with it.
        if expected[0, 0] > 1e-60 and (angles[0] or angles[2] or angles[3] == 180):
            (found,) = mueller_matrices(built_in("aluminium-facets"), angles, 550)
            assert found == pytest.approx(expected, abs=2e-5 * expected[0, 0])
            compared += 1
    assert compared > 80


@pytest.mark.parametrize("angles", [(45, 0, 45, 200), (15, 0, 20, 120), (15, 0, 20, 270)])
def test_the_polarizer_gives_s_and_p_out_of_plane(scatmech, angles):
    lit, row = Lit(edited_bench("rosi", NARROW), "aluminium-facets"), scatmech[angles][0]
    found = [lit.brdf(angles, polarization=state) for state in "sp"]
    assert found == pytest.approx([row[0] + row[1], row[0] - row[1]], rel=2e-5)
    # Against the light's travel, 45° less is from s towards p.
    lit.set(polarizer=lit.psi_i_deg - 45)
    assert lit.brdf(angles) == pytest.approx(row[0] + row[2], rel=2e-5)


def analyzed(lit, retardance_deg):
    """The lab's Stokes vector, by least squares on Santourian's eight steps."""
    lit.set(**lit.bench.analyzer.stages_in)
    steps_deg = 22.5 * np.arange(8)
    signals = [lit.set(retarder=step).signal() for step in steps_deg]
    cos, sin = np.cos(np.radians(2 * steps_deg)), np.sin(np.radians(2 * steps_deg))
    c, s = math.cos(math.radians(retardance_deg)), math.sin(math.radians(retardance_deg))
    design = np.stack([np.ones(8), cos**2 + c * sin**2, (1 - c) * sin * cos, -s * sin], axis=1)
    stokes, residual, *_ = np.linalg.lstsq(design / 2, signals)
    assert residual[0] < 1e-20 * stokes[0] ** 2
    return stokes / stokes[0]


@pytest.mark.parametrize("angles", [(45, 0, 20, 180), (45, 0, 45, 200), (45, 0, 20, 120)])
@pytest.mark.parametrize("retardance_deg", [90, 80])
def test_the_analyzer_finds_scatmechs_stokes_vector(scatmech, angles, retardance_deg):
    edits = {**NARROW, "optics.spot_diameter_mm": 400, "optics.field_of_view_mm": 0.02}
    edits["analyzer.retardance_deg"] = {"value": retardance_deg, "u": 0}
    lit = Lit(edited_bench("ptb", edits), "aluminium-facets").place(angles)
    _, s1, s2, s3 = analyzed(lit, retardance_deg)
    turned = complex(s1, s2) * np.exp(-2j * math.radians(lit.psi_r_deg))
    expected = scatmech[angles][1:, 0] / scatmech[angles][0, 0]
    assert (turned.real, turned.imag, s3) == pytest.approx(expected, abs=2e-6)
    assert lit.world.true_stokes(angles, 550)[0] == pytest.approx(expected, abs=2e-6)


def test_the_analyzer_finds_the_handedness_that_a_mirror_gives():
    edits = {"instruments.polarizer": {"driver": "ell14"}}
    lit = Lit(edited_bench("ptb", edits), "mirror").place((45, 0, 45, 180)).set(polarizer=-45)
    # SCATMECH at 45°: m12 = 0.03092, m33 = −0.97211, m34 = −m43 = 0.23249.
    assert analyzed(lit, 90) == pytest.approx([1, 0.03092, -0.97211, -0.23249], abs=5e-5)


@pytest.mark.parametrize("angles", [(45, 0, 0, 0), (45, 0, 45, 90)])
def test_a_polarizing_grating_biases_a_polarizing_sample(angles):
    lit = Lit("ptb", "blue-ceramic").tune(400).place(angles)
    m0 = -analyzed(lit, 94)[1]  # the plate's retardance at 400 nm
    lit.set(**lit.bench.analyzer.stages_out)
    plain = Lit(edited_bench("ptb", {"detectors.silicon.polarization": None}), "blue-ceramic")
    bias = lit.ratio(angles) / plain.tune(400).ratio(angles)
    assert bias == pytest.approx(1 - -0.15 * m0, abs=1e-9)  # Santourian's 14, with P2 = −0.15
    assert abs(bias - 1) > 5e-3


def test_a_polarizer_set_by_hand_shows_p2():
    lit, signals = Lit("ptb").tune(850), []
    for angle_deg in (0, 90):
        lit.world.operate({"polarizer_deg": angle_deg})
        signals.append(lit.incident())
    assert (signals[0] - signals[1]) / sum(signals) == pytest.approx(0.20)
