"""The three procedures against published results, statsmodels and hand calculations."""

from math import sqrt

import numpy as np
import pytest

from gonio.comparison import compare, compatibility_index, consensus, read_files
from gonio.errors import RefusedError

from helpers.support import optional

SIX = [0.3180, 0.3215, 0.3242, 0.3169, 0.3228, 0.3201], [3e-4, 5e-4, 6e-4, 9e-4, 12e-4, 20e-4]


def evaluated(data, name, method):
    (group,) = compare(read_files([data / "comparisons" / f"{name}.csv"]).entries, method).groups
    return group


def test_kacker_2004(data):
    # Kacker, Metrologia 41 (2004) 132 prints s; the other digits are those of R's metafor.
    result = evaluated(data, "kacker_2004_k1", "mandel-paule").consensus
    assert result.s == pytest.approx(0.8399, abs=5e-5)
    assert result.s**2 == pytest.approx(0.7053953, abs=1e-7)
    assert (result.reference, result.u_reference) == pytest.approx(
        (62.4076199, 0.3380306), abs=1e-7
    )
    assert result.chi2 == pytest.approx(24.8019, abs=5e-5)
    assert not result.consistent
    assert result.chi2_final == pytest.approx(8)


@pytest.mark.parametrize(
    "name", ["nicob_pcb28", "paule_mandel_1982_cadmium", "paule_mandel_1982_two_methods"]
)
def test_against_statsmodels(data, name):
    meta = optional("statsmodels.stats.meta_analysis", "test")
    x, u = np.loadtxt(
        data / "comparisons" / f"{name}.csv", delimiter=",", skiprows=1, usecols=(1, 2), unpack=True
    )
    theirs = meta.combine_effects(x, u**2, method_re="pm")
    ours = evaluated(data, name, "mandel-paule").consensus
    assert (ours.reference, ours.u_reference, ours.s**2) == pytest.approx(
        (theirs.mean_effect_re, theirs.sd_eff_w_re, theirs.tau2), rel=1e-4
    )
    ours = evaluated(data, name, "weighted-mean").consensus
    assert (ours.reference, ours.u_reference, ours.chi2, ours.s) == pytest.approx(
        (theirs.mean_effect_fe, theirs.sd_eff_w_fe, theirs.q, 0)
    )


def test_ccqm_k30_leaves_two_out(data):
    group = evaluated(data, "ccqm_k30_lead_in_wine", "weighted-mean")
    included = [entry.value for entry in group.entries if entry.include]
    assert (len(group.entries), len(included)) == (11, 9)
    assert np.mean(included) == pytest.approx(2.99, abs=5e-4)
    assert np.count_nonzero(group.consensus.weights) == 9


def test_weighted_mean_by_hand():
    # Weights 4/5 and 1/5; u²(y) = 4/5; the third is left out.
    result = consensus([10, 15, 20], [1, 2, 3], "weighted-mean", [True, True, False])
    assert (result.reference, result.u_reference**2, result.chi2) == pytest.approx((11, 0.8, 5))
    assert result.chi2_limit == pytest.approx(3.841, abs=5e-4)
    assert result.d == pytest.approx([-1, 4, 9])
    assert result.expanded_d == pytest.approx([2 * sqrt(0.2), 2 * sqrt(3.2), 2 * sqrt(9.8)])


def test_ccpr_by_hand():
    # The cut-off is the mean of 1 and 3, so the weights go as 1/4, 1/9, 1/36: 9, 4, 1 of 14.
    result = consensus([99, 102, 101, 110], [1, 3, 6, 2], "ccpr", [True, True, True, False])
    variance = (81 * 1 + 16 * 9 + 36) / 196
    assert result.weights == pytest.approx(np.array([9, 4, 1, 0]) / 14)
    assert (result.reference, result.u_reference**2, result.s) == pytest.approx((100, variance, 0))
    assert result.chi2 == pytest.approx(1 + 4 / 9 + 1 / 36)
    assert result.d == pytest.approx([-0.01, 0.02, 0.01, 0.1])
    first = 1 / 1e4 + variance * 99**2 / 1e8 - 2 * 9 / 14 * 99 / 1e6
    left_out = 4 / 1e4 + variance * 110**2 / 1e8
    assert result.expanded_d[[0, 3]] == pytest.approx([2 * sqrt(first), 2 * sqrt(left_out)])


def test_ccpr_ends_at_the_quantile_for_six_inconsistent_labs():
    x, u = map(np.array, SIX)
    result = consensus(x, u, "ccpr")
    assert not result.consistent
    assert (result.chi2_limit, result.chi2_final) == pytest.approx((11.070, 11.070), abs=5e-4)
    v = np.hypot(u, result.s)
    w = np.maximum(v, v[:3].mean()) ** -2
    w /= w.sum()
    r, u_r = w @ x, sqrt(w**2 @ v**2)
    assert np.sum((x - r) ** 2 / v**2) == pytest.approx(11.070, abs=5e-4)
    assert (result.reference, result.u_reference) == pytest.approx((r, u_r))
    equation_13 = 2 * np.sqrt(u**2 / r**2 + u_r**2 * x**2 / r**4 - 2 * u**2 * w * x / r**3)
    assert result.expanded_d == pytest.approx(equation_13)


def test_mandel_paule_by_hand():
    # χ² = 2 × 3² / (1 + s²) = 1, so v² = 18 and u²(y) = 9.
    result = consensus([7, 13], [1, 1], "mandel-paule")
    assert (result.s**2, result.u_reference, result.chi2) == pytest.approx((17, 3, 18))
    assert result.expanded_d == pytest.approx([6, 6])
    assert consensus([7, 7.5], [1, 1], "mandel-paule").s == 0


@pytest.mark.parametrize("method", ["ccpr", "mandel-paule"])
def test_the_unit_does_not_matter(method):
    x, u = map(np.array, SIX)
    assert consensus(x * 1e-9, u * 1e-9, method).s * 1e9 == pytest.approx(consensus(x, u, method).s)


def test_compatibility_index():
    assert compatibility_index(10, 3, 15, 4) == 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 1], "mandel"), "did you mean 'mandel-paule'"),
        (([1, 2], [1, 0], "ccpr"), "above 0"),
        (([1, np.nan], [1, 1], "ccpr"), "finite"),
        (([1, 2], [1, 1], "ccpr", [True, False]), "at least two"),
        (([-1, 1], [1, 1], "ccpr"), "reference value is 0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(RefusedError, match=message):
        consensus(*arguments)
