import math

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from gonio.errors import RefusedError
from gonio.simulators.optics import (
    BUILT_IN_NAMES,
    built_in,
    from_brdf_table,
    from_spectrum,
    standard_from,
)
from gonio.simulators.quantities import mueller_matrices

from helpers.lit import Lit

SCATTERING = [name for name in BUILT_IN_NAMES if name != "mirror"]


def brdf(surface, angles, wavelength_nm):
    return mueller_matrices(surface, angles, wavelength_nm)[:, 0, 0]


@pytest.fixture(scope="module")
def nist(data):
    table = np.loadtxt(data / "ptfe_brdf" / "nist_ptfe_532nm.csv", delimiter=",", skiprows=1)
    return table[table[:, 0] > 0], from_brdf_table(table[:, :4], table[:, 4], table[:, 5])


@pytest.mark.parametrize("name", SCATTERING)
def test_a_built_in_sample_is_reciprocal_and_physical(name):
    angles = np.random.default_rng(1).uniform(0, (80, 360, 80, 360), (12, 4))
    there = mueller_matrices(built_in(name), angles, 550)
    assert there[:, 0, 0] == pytest.approx(brdf(built_in(name), angles[:, [2, 3, 0, 1]], 550))
    for lit in ((1, 1, 0, 0), (1, -1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1)):
        stokes = there @ lit
        assert (np.linalg.norm(stokes[:, 1:], axis=1) <= stokes[:, 0] * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", SCATTERING)
@pytest.mark.parametrize("theta_i", [0, 60])
def test_a_built_in_sample_reflects_no_more_than_it_is_given(name, theta_i):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    theta, phi = 45 * (nodes + 1), np.arange(3.75, 180, 7.5)
    angles = [(theta_i, 0, t, p) for t in theta for p in phi]
    values = brdf(built_in(name), angles, 700).reshape(20, -1).mean(axis=1)
    assert 0 < math.pi**2 / 4 * weights @ (values * np.sin(np.radians(2 * theta))) <= 1


def test_a_spectrum_is_joined_by_pchip_and_averaged_over_the_band(data):
    table = np.loadtxt(data / "tiles" / "RepresentativeBCRA.csv", delimiter=",", skiprows=1)
    orange, between = PchipInterpolator(table[:, 0], table[:, 6]), np.arange(403.0, 700, 17)
    lit = Lit("rosi", from_spectrum(table[:, 0], table[:, 6]))
    assert math.pi * lit.world.truth((0, 0, 45, 0), between) == pytest.approx(orange(between))
    offsets = np.linspace(-14, 14, 2801)
    mean = np.average(orange(570 + offsets), weights=14 - abs(offsets)) / math.pi
    assert abs(mean / (orange(570) / math.pi) - 1) > 0.01
    assert lit.world.truth((0, 0, 45, 0), 570, band_averaged=True) == pytest.approx(mean, rel=1e-4)
    # The signal is also weighted by the slopes of source, grating and detector.
    assert lit.tune(570).brdf((0, 0, 45, 0)) == pytest.approx(mean, rel=5e-3)


def test_a_table_over_angles_takes_its_values_at_its_geometries(nist):
    rows, surface = nist
    assert brdf(surface, rows[::3, :4], 532) == pytest.approx(rows[::3, 5], rel=1e-9)
    turned = rows[::50, :4] + (0, 70, 0, 70)
    assert brdf(surface, turned, 532) == pytest.approx(rows[::50, 5], rel=1e-9)


def test_rosi_reads_the_tables_values_through_its_aperture(nist):
    rows, surface = nist
    lit = Lit("rosi", surface).tune(532)
    for *angles, _, value in rows[5::30]:
        assert lit.brdf(angles, polarization="s") == pytest.approx(value, rel=2e-3)


def test_between_its_rows_a_table_stays_within_their_values():
    surface = from_brdf_table([(0, 0, 20, 0), (0, 0, 60, 0), (0, 0, 150, 0)], 550, [0.3, 0.2, 0.05])
    values = brdf(surface, [(0, 0, theta, 0) for theta in (20, 30, 40, 50, 60, 85, 120)], 550)
    assert (np.diff(values[:5]) < 0).all()
    assert 0.2 <= values[5] <= 0.3
    assert values[6] == pytest.approx(0.05)  # transmission does not mix with reflection


def test_a_standard_is_off_its_certificate_by_one_draw():
    def found(**options):
        standard = standard_from(None, [400, 700], [0.30, 0.32], [0.002, 0.001], **options)
        return brdf(standard, (0, 0, 45, 0), [400, 700])

    draws = (np.array([found(seed=seed) for seed in range(300)]) - (0.30, 0.32)) / (0.002, 0.001)
    assert draws[:, 0] == pytest.approx(draws[:, 1])
    assert (draws.mean(), draws.std()) == pytest.approx((0, 1), abs=0.15)
    assert found(seed=5, ideal=True) == pytest.approx([0.30, 0.32])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: built_in("pfte"), "ptfe"),
        (lambda: from_spectrum([400, 500], [0.5, math.nan]), "finite value"),
        (lambda: from_spectrum([400, 500, 600], [0.5, 0.6]), "each of its wavelengths"),
        (lambda: from_brdf_table([(0, 0, math.nan, 0)], [550], [0.3]), "four angles"),
    ],
)
def test_a_sample_that_cannot_be_made_is_refused(make, words):
    with pytest.raises(RefusedError, match=words):
        make()
