"""How each front end tells measured, bounded and missing effects apart, on made-up results."""

from dataclasses import replace

import numpy as np
import pytest

from gonio.console.displayed_results import DisplayedResults
from gonio.formats.accounting import budget_notes, budget_warnings
from gonio.formats.export import export_content
from gonio.model.flags import Flag
from gonio.report.certificate import report_html
from gonio.storage.run import Run
from gonio.uncertainty.budget import Budget, Component
from gonio.uncertainty.inputs import Input

from helpers.made_runs import LAB, made_run, saved
from helpers.pages import page_of, table_after, words_of
from helpers.running import cli

GAP = "INCOMPLETE BUDGET at 1 of 2 points"
CURE = 'finish = "matte"'
BOTH, SECOND = np.array([True, True]), np.array([False, True])


def with_results(run, **changes):
    return Run(run.path, run.setup, run.history, replace(run.results, **changes), run.blocks)


def harmless(geometries=("0:45", "45:0"), **options):
    """A run with a notable bound on the bandwidth, and a negligible one on the signature."""
    run = made_run(geometries, lab=LAB, **options)
    value, size = run.results.budget.value, len(run)
    bounds = {"bandwidth": 2e-3, "signature": 1e-6}
    parts = [
        Component(Input.of(f"bound_{effect}", 1.0, u, effect=effect), np.zeros(size, int), value)
        for effect, u in bounds.items()
    ]
    budget = Budget(value, (*run.results.budget.components, *parts))
    bounded = dict.fromkeys(bounds, np.ones(size, dtype=bool))
    return with_results(run, budgets={"brdf": budget}, bounded=bounded)


def with_gap(flag=Flag.INCOMPLETE_BUDGET):
    run = harmless(flags={1: flag})
    lacking = run.results.not_evaluated | {"slopes": BOTH}
    return with_results(run, not_evaluated=lacking, incomplete={"slopes": SECOND})


def test_a_harmless_run_has_no_warning_and_names_only_the_bounds_that_count():
    results = harmless().results
    assert budget_warnings(results) == []
    assert budget_notes(results) == [
        "Bounded, so in the uncertainty by a limit: bandwidth.",
        "Not evaluated, so not in the uncertainty: fluorescence.",
    ]


def test_a_gap_is_told_only_of_its_own_points_and_not_while_readings_may_close_it():
    results = with_gap().results
    (warning,) = budget_warnings(results)
    assert warning.startswith(GAP) and CURE in warning and warning.isascii()
    assert budget_warnings(results, np.array([0])) == []
    assert budget_warnings(with_gap(Flag.INCOMPLETE_BUDGET | Flag.PROVISIONAL).results) == []


def test_other_flags_that_spoil_an_interval_follow_the_gap():
    results = with_gap(Flag.INCOMPLETE_BUDGET | Flag.UNRESOLVED_PEAK | Flag.WEAK).results
    heads = [warning.split(".")[0] for warning in budget_warnings(results)]
    assert heads == [GAP, "UNRESOLVED PEAK at 1 of 2 points"]


def test_a_run_of_the_first_release_is_told_to_be_evaluated_again():
    old = with_results(made_run(["0:45", "45:0"]), not_evaluated={"slopes": BOTH}).results
    (warning,) = budget_warnings(old)
    assert "slope of the BRDF" in warning and "`gonio evaluate`" in warning
    assert budget_warnings(replace(old, not_evaluated={"slopes": BOTH, "linearity": BOTH})) == []


@pytest.mark.parametrize("format", ["bird", "dcc", "astm", "zemax"])
def test_an_export_states_a_gap_before_its_other_caveats(format):
    run = harmless(["zemax(theta_i=[30], step=10, azimuth_step=30)"])
    everywhere = {"slopes": np.ones(len(run), dtype=bool)}
    pieces = export_content(with_results(run, incomplete=everywhere), format)
    text = "".join(each if isinstance(each, str) else each.decode() for each in pieces)
    assert text.index("INCOMPLETE BUDGET") < text.index("To cure") < text.index("Bounded")
    assert "signature" not in text


def test_the_report_has_a_gap_at_its_head_and_the_added_effects_apart():
    page = page_of(report_html(with_gap()))
    (head,) = page.xpath("//h1/following-sibling::*[1]")
    assert words_of(head).startswith(GAP) and CURE in words_of(head)
    assert 'content: "INCOMPLETE BUDGET"' in page.findtext(".//style")  # on each printed page
    rows = page.xpath("//table[contains(@class, 'summed')]/tbody/tr")
    assert [[words_of(cell) for cell in row[:3:2]] for row in rows[1:5]] == [
        ["Signal noise", "measured"],
        ["Bandwidth", "bounded"],
        ["Beyond the published budgets"],
        ["Instrument signature", "bounded"],
    ]
    first = table_after(page, "Not evaluated")[0]
    assert list(first.values()) == ["Slope of the BRDF against angle", "all", "1 of 2"]


def test_the_commands_on_stored_runs_state_a_gap(tmp_path):
    gap, fine = saved(with_gap(), tmp_path / "gap.h5"), saved(harmless(), tmp_path / "fine.h5")
    lines = cli("budget", gap, "--point", 1, "--all").out.splitlines()
    assert lines[2].startswith("INCOMPLETE BUDGET at this point")
    added = lines[lines.index("Beyond the published budgets:") + 1].split()
    assert (added[0], added[-1]) == ("bound_signature", "bounded")
    assert "INCOMPLETE" not in cli("budget", gap, "--point", 0).out
    assert GAP in cli("export", gap).err and not cli("export", fine).err
    compare = ("compare", gap, fine, "--method", "weighted-mean")
    assert cli(*compare).out.splitlines()[2].startswith(f"{gap}: {GAP}")
    assert GAP in cli(*compare, "--json").err


def test_the_console_marks_the_points_with_a_gap_and_the_bounded_effects():
    shown = DisplayedResults(with_gap().results)
    assert shown.warnings[0].startswith(GAP)
    assert [row["severity"] for row in shown.table_rows([0, 1])] == ["", "fault"]
    assert "Bandwidth (bounded)" in [row["cells"][0] for row in shown.budget_rows(1)]
    assert shown.unevaluated_note(1).endswith("slope of the BRDF against angle; fluorescence.")
