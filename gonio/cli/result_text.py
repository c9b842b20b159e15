"""A run's results and the uncertainty budget of a point, printed as text."""

import math

import numpy as np

from gonio.cli.output import print_table
from gonio.formats.accounting import budget_notes, budget_warnings
from gonio.model.flags import ADDED_EFFECTS
from gonio.model.results import Results, is_statistical
from gonio.report.wording import ADDED_HEADING, format_point, format_result, percent
from gonio.storage.run import Run
from gonio.uncertainty.budget import BudgetLine
from gonio.uncertainty.repeated import repetitions_needed
from gonio.uncertainty.rounding import rounded

_MAX_LISTED_POINTS = 200
_LINES_IN_VIEW = 20  # a longer list scrolls its head out of a terminal
_NEGLIGIBLE_SHARE_OF_U = 0.005
_BUDGET_HEADER = (
    "input",
    "value",
    "unit",
    "u",
    "type",
    "distribution",
    "dof",
    "sensitivity",
    "of result",
    "state",
)


def print_results(run: Run) -> None:
    """Print a line for each point of a run, or for the first points of a long one."""
    results = run.results
    warnings = budget_warnings(results)
    _print_lines([f"{_title(run)}. Standard uncertainties in brackets.", *warnings])
    for point in range(min(len(run), _MAX_LISTED_POINTS)):
        cells = (
            f"{point:4}",
            format_point(results, point),
            format_result(results, point),
            _format_monte_carlo_interval(results, point),
        )
        print("  ".join(cells).rstrip())
    if len(run) > _MAX_LISTED_POINTS:
        unlisted = len(run) - _MAX_LISTED_POINTS
        print(f"… and {unlisted:,} more: gonio export {run.path} --format results")
    _print_lines(budget_notes(results))
    if len(run) > _LINES_IN_VIEW:
        _print_lines(warnings)


def print_budget(
    run: Run, point: int, show_all: bool = False, target_rel: float | None = None
) -> None:
    """Print the uncertainty budget of one point.

    Args:
        run: The run.
        point: The point's index, counted from 0.
        show_all: Whether to list negligible inputs too.
        target_rel: A relative standard uncertainty. If given, say how many readings would reach it.
    """
    lines, results = run.budget(point), run.results
    print(f"{_title(run)}, point {point}: {format_point(results, point).strip()}")
    print(format_result(results, point))
    if math.isnan(results.budget.value[point]):
        return
    _print_lines(budget_warnings(results, np.array([point])))
    print()
    bounded = {effect for effect, where in results.bounded.items() if where[point]}
    _print_inputs(lines, float(results.budget.u[point]), bounded, show_all)
    print()
    _print_totals(results, point, target_rel)
    _print_lines(budget_notes(results, np.array([point])))


def _print_lines(lines: list[str]) -> None:
    for line in lines:
        print(line)


def _print_inputs(lines: list[BudgetLine], u: float, bounded: set[str], show_all: bool) -> None:
    """Print the input quantities, largest share of `u` first, and the added effects apart."""

    def contribution(line: BudgetLine) -> float:
        return abs(line.sensitivity * line.u)

    shown = sorted(lines, key=lambda line: -contribution(line))
    if not show_all:
        shown = [line for line in shown if contribution(line) > _NEGLIGIBLE_SHARE_OF_U * u]
    rows = [_budget_row(line, bounded) for line in shown if line.effect not in ADDED_EFFECTS]
    if added := [_budget_row(line, bounded) for line in shown if line.effect in ADDED_EFFECTS]:
        rows += [(f"{ADDED_HEADING}:",), *added]
    print_table([_BUDGET_HEADER, *rows], left=(0, 2, 4, 5, 9))
    if len(shown) < len(lines):
        print(f"{len(lines) - len(shown)} more, each below a 200th of u; --all lists them")


def _budget_row(line: BudgetLine, bounded: set[str]) -> tuple[str, ...]:
    return (
        line.input,
        f"{line.value:.7g}",
        "" if line.unit == "1" else line.unit,
        f"{line.u:.2g}",
        line.type,
        line.distribution,
        _format_dof(line.dof),
        f"{line.sensitivity:.3g}",
        percent(line.contribution),
        "bounded" if line.effect in bounded else "measured",
    )


def _print_totals(results: Results, point: int, target_rel: float | None) -> None:
    """Print the combined and the expanded uncertainty, and what would reach a target."""
    budget = results.budget
    value, u, k = float(budget.value[point]), float(budget.u[point]), float(budget.k[point])
    statistical = float(budget.u_from(is_statistical)[point])
    systematic = math.sqrt(max(u * u - statistical**2, 0.0))
    scale = abs(value) if value != 0 else math.nan  # a value of 0 has no relative uncertainty
    print(f"statistical {percent(statistical / scale)}, systematic {percent(systematic / scale)}")
    print(f"combined u = {percent(u / scale)}, degrees of freedom {_format_dof(budget.dof[point])}")
    value_text, expanded_text = rounded(value, k * u)
    unit_and_coverage = f"{results.quantity.unit} at 95 %, k = {k:.2f}".strip()
    print(f"({value_text} ± {expanded_text}) {unit_and_coverage}")
    if results.monte_carlo:
        interval = _format_monte_carlo_interval(results, point)
        print(f"Monte Carlo, {results.monte_carlo.draws:,} draws: {interval}")
    if target_rel is not None:
        factor = repetitions_needed(statistical, systematic, target_rel * scale)
        if math.isfinite(factor):
            print(f"to reach {percent(target_rel)}: {factor:.3g} times the readings")
        else:
            print(f"to reach {percent(target_rel)}: less systematic error")


def _title(run: Run) -> str:
    title = f"{run.sample} on {run.bench.name}"
    if run.simulated:
        title += ", SIMULATED"
    if not run.complete:
        title += ", UNFINISHED"
    return title


def _format_monte_carlo_interval(results: Results, point: int) -> str:
    """Return the text for a point's 95 % interval by Monte Carlo; empty if it has none."""
    u = results.budget.u[point]
    if results.monte_carlo is None or math.isnan(u):
        return ""
    low, high = (rounded(end, u)[0] for end in results.monte_carlo.symmetric[point])
    return f"95 % of the draws in [{low}, {high}]"


def _format_dof(dof: float) -> str:
    return "∞" if dof > 1e4 else f"{dof:.0f}"
