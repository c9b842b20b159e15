"""The papers' numbers, from tables of readings, as a user would check them."""

import math

import GTC
import numpy as np
import pytest

from gonio.model.flags import ADDED_EFFECTS

from helpers.readings_tables import bracket, evaluated, part, rows, scattered
from helpers.running import cli, scan_of, write_toml
from helpers.wired import preset_content

ANGLES = ("delta", "gamma", "ring", "sample_tilt")


def changed(folder, preset, **optics):
    content = preset_content(preset)
    content["optics"] |= optics
    return write_toml(folder / "bench.toml", content)


def described(folder, **sample):
    return write_toml(folder / "scan.toml", {"sample": scan_of(sample=sample)["sample"]})


def published_lines(run):
    """The papers have no rows for the added effects, nor for bounds on unmeasured ones."""
    lines = (line for line in run.budget(0) if line.effect not in ADDED_EFFECTS)
    return [line for line in lines if not line.input.startswith("bound_")]


def published_u_rel(run):
    return math.hypot(*(line.contribution for line in published_lines(run)))


def test_rosi_brdf(tmp_path):
    run = evaluated(tmp_path, bracket(5.9e-4))
    assert run["brdf"][0] == pytest.approx(0.3198683, abs=1e-7)
    assert run["radiance_factor"][0] == pytest.approx(math.pi * 0.3198683, abs=3e-7)


@pytest.mark.parametrize(
    ("angles", "cf"),
    [((0, 0, 45, 0), 0.9991692), ((45, 0, 60, 180), 0.9992559), ((80, 0, 80, 180), 1.0019007)],
)
def test_rosi_finite_aperture(tmp_path, angles, cf):
    without = 1e-4 * 657.57**2 / (1128.636 * 1.0002 * math.cos(math.radians(angles[2])))
    assert without / evaluated(tmp_path, bracket(1e-4, angles))["brdf"][0] == pytest.approx(
        cf, abs=1e-7
    )


# The first three are published as finite differences, which keep a little of the second order.
@pytest.mark.parametrize(
    ("angles", "u_rel"),
    [
        ((0, 0, 45, 0), 0.001614),
        ((45, 0, 0, 0), 0.000002),
        ((45, 0, 60, 180), 0.002799),
        ((45, 0, 45, 90), 0.00161),
    ],
)
def test_rosi_centring(tmp_path, angles, u_rel):
    run = evaluated(tmp_path, bracket(5.9e-4, angles))
    assert part(run, "centring") == pytest.approx(u_rel, abs=6e-6)


def test_rosi_viewing_angle_goes_with_its_tangent(tmp_path):
    run = evaluated(tmp_path, bracket(5.9e-4, (0, 0, 70, 0)))
    assert part(run, *ANGLES) == pytest.approx(
        math.tan(math.radians(70)) * math.radians(0.05), rel=2e-3
    )


@pytest.mark.parametrize(
    ("wavelength_nm", "noise", "u_rel"), [(550, 1e-4, 0.00387), (1500, 5e-4, 0.00344)]
)
def test_patricks_table_4(tmp_path, wavelength_nm, noise, u_rel):
    scan = described(tmp_path, uniformity_rel=7e-4)
    table = bracket(scattered(5.9e-4, noise * 5.9e-4), wavelength_nm=wavelength_nm)
    run = evaluated(tmp_path, table, scan=scan)
    # His table rounds each row to 0.01 %.
    assert published_u_rel(run) == pytest.approx(u_rel, abs=2.5e-5)


@pytest.mark.parametrize(("wavelength_nm", "u_rel"), [(550, 0.00061), (1500, 0.00083)])
def test_patricks_table_3(tmp_path, wavelength_nm, u_rel):
    # For a mirror both signals use one gain and range.
    table = bracket(0.9, (6, 0, 6, 180), wavelength_nm, gain=1e4, range=1)
    run = evaluated(tmp_path, table, quantity="specular")
    assert run["reflectance"][0] == pytest.approx(0.9, rel=1e-12)
    assert run["u_reflectance"][0] / 0.9 == pytest.approx(u_rel, abs=4.5e-5)


@pytest.mark.parametrize(("rule", "beta"), [("aperture-and-spot", 0.930276), ("none", 0.929667)])
def test_ptb_radiance_factor(tmp_path, rule, beta):
    bench = changed(tmp_path, "ptb", finite_aperture=rule)
    run = evaluated(tmp_path, bracket(4.3e-4, (45, 0, 0, 0)), bench)
    assert run["radiance_factor"][0] == pytest.approx(beta, abs=1e-6)


def test_ptb_geometric_uncertainty(tmp_path):
    run = evaluated(tmp_path, bracket(4.3e-4, (45, 0, 0, 0)), "ptb")
    assert part(run, *ANGLES) == pytest.approx(0.441e-3, abs=1e-6)  # tan 45° = 1
    assert part(run, *ANGLES, "distance", "aperture_") == pytest.approx(5.93e-4, abs=1e-6)


@pytest.mark.parametrize("angles", [(45, 0, 0, 0), (45, 0, 45, 90), (60, 30, 20, 250)])
def test_ptb_axes_follow_santourians_cosine(tmp_path, angles):
    """cos θi = cos Γ cos(K − Δ), and the detector sees cos θr = cos Γ cos Δ."""
    theta_i, phi_i, theta_r, phi_r = np.radians(angles)
    cos_i, cos_r = math.cos(theta_i), math.cos(theta_r)
    ring = math.acos(
        cos_i * cos_r + math.sin(theta_i) * math.sin(theta_r) * math.cos(phi_r - phi_i)
    )
    delta = math.atan2(cos_i - cos_r * math.cos(ring), cos_r * math.sin(ring))
    gamma = math.acos(min(cos_r / math.cos(delta), 1))
    run = evaluated(tmp_path, bracket(4.3e-4, angles), "ptb")
    for axis, slope in (("delta", ring - delta), ("ring", ring - delta), ("gamma", gamma)):
        expected = abs(math.tan(slope)) * 0.17e-3
        assert part(run, f"{axis}_alignment") == pytest.approx(expected, rel=1e-6, abs=1e-11)


SR, SRD, SI1, SID1, SI2, SID2 = 4.5e-9, 2e-10, 1.001e-5, 3e-9, 1.003e-5, 5e-9


@pytest.fixture
def santourian(tmp_path):
    """A whole PTB bracket, with the attenuator, on two ranges."""
    table = []
    for role, mean, count, scale in (
        ("incident", SI1, 10, 2e-5), ("incident_dark", SID1, 10, 2e-5),
        ("reflected", SR, 20, 2e-8), ("reflected_dark", SRD, 20, 2e-8),
        ("incident", SI2, 10, 2e-5), ("incident_dark", SID2, 10, 2e-5),
    ):  # fmt: skip
        signals = scattered(mean, 2e-4 * mean, count)
        table += rows(role, signals, (45, 0, 0, 0), range=scale, detector="photomultiplier")
    return evaluated(tmp_path, table, "ptb")


def test_sensitivities_match_santourians_table_1(santourian):
    lines = santourian.budget(0)
    found = {line.input: abs(line.sensitivity) / santourian["brdf"][0] for line in lines}
    above, below = 2 * (SR - SRD), SI1 + SI2 - SID1 - SID2
    closed_forms = {
        "reflected[2]": 2 / above,
        "reflected_dark[3]": 2 / above,
        "incident[0]": 1 / below,
        "incident[4]": 1 / below,
        "incident_dark[1]": 1 / below,
        "incident_dark[5]": 1 / below,
        # c11 + c12 + c21 + c22, and c31 + c32 with their light: one factor for each range.
        "range_photomultiplier[2e-08]": (2 * SR - 2 * SRD) / above,
        "aperture_area": 1 / 1257.34,
        "aperture_heating": 2 * 23e-6 / (1 + 23e-6 * 25),
        "distance": 2 / 782.66,
        "attenuator": 1 / 1e-3,
        "polarization_photomultiplier": 1.0,
    }
    assert {name: found[name] for name in closed_forms} == pytest.approx(closed_forms, rel=1e-9)


def test_a_whole_ptb_budget_agrees_with_gtc(santourian):
    def read(mean, dof):
        return GTC.ureal(mean, 2e-4 * mean, dof)

    def rectangular(value, half_width):
        return GTC.ureal(value, half_width / math.sqrt(3))

    def factor(u):
        return GTC.ureal(1, u)

    reflected = (read(SR, 19) - read(SRD, 19)) / factor(1e-3 / math.sqrt(2))
    incident = (read(SI1, 9) - read(SID1, 9) + read(SI2, 9) - read(SID2, 9)) / 2
    incident /= factor(1e-3 / math.sqrt(2))
    area = GTC.ureal(1257.34, 0.072) * (1 + 23e-6 * rectangular(25, 5)) ** 2
    theta = math.pi / 4 + sum(GTC.ureal(0, u * 1e-3) for u in (0.0843, 0.0843, 0.17, 0.17, 0.35))
    beta = reflected / incident * math.pi * rectangular(782.66, 0.25) ** 2 / area / GTC.cos(theta)
    beta *= GTC.ureal(1e-3, 6e-7) * factor(5e-4) * 0.930276 / 0.929667
    # Drift is estimated from the two incident readings, and is no part of Santourian's budget.
    lines = [line for line in published_lines(santourian) if line.effect != "drift"]
    u_rel = math.hypot(*(line.contribution for line in lines))
    assert santourian["radiance_factor"][0] == pytest.approx(beta.x, rel=2e-6)  # Cf has six digits
    assert u_rel == pytest.approx(beta.u / beta.x, rel=1e-9)
    dof = u_rel**4 / sum(line.contribution**4 / line.dof for line in lines)
    assert dof == pytest.approx(beta.df, rel=1e-9)


def test_equation_15(santourian):
    statistical = part(santourian, "reflected", "incident")
    u_rel = santourian["u_brdf"][0] / santourian["brdf"][0]
    target = math.sqrt(u_rel**2 - 0.75 * statistical**2)
    assert "4 times the readings" in cli("budget", santourian.path, "--target", target).out
    assert "less systematic error" in cli("budget", santourian.path, "--target", 1e-4).out


def test_ferreros_budget(tmp_path):
    incident = rows("incident", scattered(1.0, math.sqrt(2) * 1e-4))
    table = [*incident, *rows("reflected", scattered(2.8e-4, 3e-3 * 2.8e-4)), *incident]
    run = evaluated(tmp_path, table, "csic-absolute")
    assert published_u_rel(run) == pytest.approx(0.00479, abs=5e-6)


@pytest.mark.parametrize(
    ("bench", "angles", "cosines"),
    [("csic", (60, 0, 10, 0), 1 / 0.5), ("metas", (10, 0, 60, 0), math.sqrt(0.5) / 0.5)],
)
def test_relative_methods(tmp_path, bench, angles, cosines):
    (tmp_path / "standard.csv").write_text("wavelength_nm,brdf\n500,0.31\n600,0.31\n")
    reference = {
        "certificate": "standard.csv",
        "quantity": "brdf",
        "geometry": "0:45",
        "u_rel": 0.002,
    }
    scan = write_toml(tmp_path / "scan.toml", scan_of(reference=reference))
    content = preset_content(bench)
    content["optics"]["finite_aperture"] = "none"
    content["method"] = "relative-radiance" if bench == "csic" else "relative-flux"
    table = bracket(0.4, angles, side="reference")
    run = evaluated(tmp_path, table, write_toml(tmp_path / "bench.toml", content), scan=scan)
    assert run["brdf"][0] == pytest.approx(0.4 * 0.31 * cosines, rel=1e-12)
    (standard,) = (line for line in run.budget(0) if line.effect == "reference")
    assert standard.contribution == pytest.approx(0.002)
