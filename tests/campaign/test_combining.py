"""Repetitions as one result, against GTC and hand calculations."""

import math

import GTC
import numpy as np
import pytest

from gonio.evaluation.combining import Repetition, combine, difference
from gonio.model.flags import Flag
from gonio.model.results import Results
from gonio.uncertainty.budget import Budget, Component
from gonio.uncertainty.dual import dual_variables as x
from gonio.uncertainty.inputs import Input

SCALE = Input.of("scale", 1, 2e-3, 50)
TILT = Input.of("tilt", 1, 1e-3, scope="mounting")


def results_of(budgets, flags=0):
    budgets = budgets if isinstance(budgets, dict) else {"brdf": budgets}
    size = len(budgets["brdf"].value)
    missing = {"reproducibility": np.ones(size, bool), "bandwidth": np.ones(size, bool)}
    return Results(None, "brdf", budgets, np.zeros(size, np.int64) | flags, missing, np.ones(size))


def signal(values, u, dof=9):
    quantity = Input.of("signal", values, u, dof, scope="run", effect="noise")
    return x(quantity, np.arange(len(quantity.u)))


def repetition(values, mounting=1, u=3e-4):
    return Repetition(results_of(Budget.of(signal(values, u) * x(SCALE) * x(TILT))), mounting)


@pytest.mark.parametrize("mountings", [(1, 1, 1, 1), (1, 2, 3, 4), (1, 1, 1, 2)])
@pytest.mark.parametrize("spread", [1e-5, 2e-3])
def test_the_mean_is_that_of_gtc(mountings, spread):
    values = [0.3 + spread * step for step in (0.0, 1.0, -1.5, 0.7)]
    budget = combine([repetition(v, m) for v, m in zip(values, mountings, strict=True)]).budget

    scale, tilts = GTC.ureal(1, 2e-3, 50), {m: GTC.ureal(1, 1e-3) for m in mountings}
    ys = [GTC.ureal(v, 3e-4, 9) * scale * tilts[m] for v, m in zip(values, mountings, strict=True)]
    mean = sum(ys) / 4
    expected_variance = sum((y - mean).v for y in ys) / 3
    excess = max(GTC.type_a.standard_deviation(values) ** 2 - expected_variance, 0)
    assert (excess > 0) == (spread > 1e-3)
    mean += GTC.ureal(0, math.sqrt(excess / 4), 3)
    assert [*budget.value, *budget.u, *budget.dof] == pytest.approx([mean.x, mean.u, mean.df], 1e-9)


def test_by_hand():
    # s = 0.002; noise explains 0.0003², and the tilt (0.001 y)², of which the mean is 0.0005².
    runs = [repetition(value, m) for m, value in enumerate((0.498, 0.500, 0.502))]
    results = combine(runs)
    lines = {line.input: line for line in results.budget.lines(0)}
    assert lines["reproducibility"].u == pytest.approx(math.sqrt((4e-6 - 9e-8 - 2.5e-7) / 3), 1e-4)
    assert (lines["reproducibility"].dof, lines["reproducibility"].type) == (2, "A")
    assert lines["scale"].contribution == pytest.approx(2e-3)
    # Together the independent parts are the standard deviation of the mean.
    assert results.budget.u[0] == pytest.approx(math.hypot(1e-3, 2e-3 / math.sqrt(3)), 1e-4)
    assert list(results.not_evaluated) == ["bandwidth"]


def ranged(labels, u, correlation=None):
    """The last range over the first."""
    factors = Input.of("range", [1, 1], u, labels=np.array(labels), correlation=correlation)
    ratio = x(factors, np.array([len(labels) - 1])) / x(factors, np.array([0]))
    return Repetition(results_of(Budget.of(ratio)), 1)


def test_entries_are_matched_by_label_and_not_by_place():
    runs = [ranged(["0.1", "1"], [1e-3, 2e-3]), ranged(["1", "10"], [2e-3, 4e-3])]
    # The range 1 is above the line in one run and below it in the other, so it cancels.
    assert combine(runs).budget.u[0] == pytest.approx(math.hypot(1e-3, 4e-3) / 2)


def test_correlated_entries_keep_their_correlation():
    pair = np.array([[1, 0.5], [0.5, 1]])
    runs = [ranged(["a", "b"], 1e-3, pair), ranged(["a", "c"], 1e-3, pair)]
    a, b, c = GTC.multiple_ureal([1] * 3, [1e-3] * 3, math.inf)
    for r, one, other in ((0.5, a, b), (0.5, a, c), (0.25, b, c)):
        GTC.set_correlation(r, one, other)
    assert combine(runs).budget.u[0] == pytest.approx(((b / a + c / a) / 2).u)


def test_a_shared_input_whose_u_differs_keeps_each_contribution():
    tables = [Input.of("fluorescence", 1, u, correlation="full") for u in (1e-3, 3e-3)]
    runs = [
        Repetition(results_of(Budget(np.ones(1), (Component(t, np.zeros(1, int), s),))), 1)
        for t, s in zip(tables, np.array([[1.0], [2.0]]), strict=True)
    ]
    assert combine(runs).budget.u[0] == pytest.approx((1e-3 + 6e-3) / 2)


def test_a_point_that_a_run_lacks_comes_from_the_others():
    whole = repetition([0.2, 0.4, 0.6]).results.budget
    lacking = [whole.placed(np.array(rows), 3) for rows in ([0, 1, -1], [0, -1, -1])]
    flags = [np.array([0, 0, 1]), np.array([0, 1, 1])]
    runs = [
        Repetition(results_of(budget, flag * Flag.NO_INCIDENT_LIGHT), 1)
        for budget, flag in zip(lacking, flags, strict=True)
    ]
    results = combine(runs)
    assert results.budget.value == pytest.approx([0.2, 0.4, np.nan], nan_ok=True)
    assert results.budget.u[1:] == pytest.approx([whole.u[1], np.nan], nan_ok=True)
    assert (results.flags > 0).tolist() == [False, True, True]
    assert results.missing_at(0) == ["bandwidth"]
    assert "reproducibility" in results.missing_at(1)


def test_the_degree_of_polarization_is_that_of_the_mean_state():
    def run(s1):
        values = {"brdf": 0.3, "s1": s1, "s2": 0.04, "s3": 0.0, "dop": math.hypot(s1, 0.04)}
        inputs = {name: Input.of(name, value, 0.1, scope="run") for name, value in values.items()}
        return Repetition(results_of({name: Budget.of(x(q)) for name, q in inputs.items()}), 1)

    dop = combine([run(0.07), run(-0.01)]).budgets["dop"]
    assert [*dop.value, *dop.u] == pytest.approx([0.05, 0.1 / math.sqrt(2)])


@pytest.mark.parametrize(("mounting", "variance"), [(1, 2 * 9e-8), (2, 2 * 9e-8 + 2 * 2.5e-7)])
def test_shared_errors_cancel_in_a_difference(mounting, variance):
    budget = difference(repetition(0.5, mounting), repetition(0.5, 1))
    assert budget.u[0] == pytest.approx(math.sqrt(variance))


@pytest.mark.parametrize(("unknown_rel", "least"), [(0, 0.94), (1, 0.90), (3, 0.88), (30, 0.93)])
def test_the_interval_of_three_runs_covers_an_unstated_scatter(unknown_rel, least):
    random, size = np.random.default_rng(1), 20_000
    values = random.normal(1, 1e-3 * math.hypot(1, unknown_rel), (3, size))
    budgets = [Budget.of(signal(each, 1e-3, np.inf)) for each in values]
    budget = combine([Repetition(results_of(each), 1) for each in budgets]).budget
    covered = np.mean(abs(budget.value - 1) <= budget.k * budget.u)
    print(f"covered: {covered:.1%}")
    assert least < covered < 0.98
