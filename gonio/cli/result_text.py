"""A run's results and the uncertainty budget of a point, printed as text."""

import math

from gonio.cli.output import print_table
from gonio.model.flags import EFFECTS
from gonio.model.results import Results, is_statistical
from gonio.report.wording import format_point, format_result, percent
from gonio.storage.run import Run
from gonio.uncertainty.budget import BudgetLine
from gonio.uncertainty.repeated import repetitions_needed
from gonio.uncertainty.rounding import rounded

_MAX_LISTED_POINTS = 200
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
)


def print_results(run: Run) -> None:
    """Print a line for each point of a run, or for the first points of a long one."""
    results = run.results
    print(f"{_title(run)}. Standard uncertainties in brackets.")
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
    if results.not_evaluated:
        print(f"Not evaluated, at some points or all: {', '.join(results.not_evaluated)}")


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
    print()
    _print_inputs(lines, float(results.budget.u[point]), show_all)
    print()
    _print_totals(results, point, target_rel)
    if missing := results.missing_at(point):
        print("Not evaluated: " + "; ".join(EFFECTS.get(effect, effect) for effect in missing))


def _print_inputs(lines: list[BudgetLine], u: float, show_all: bool) -> None:
    """Print the table of input quantities, with the largest contribution to `u` first."""

    def contribution(line: BudgetLine) -> float:
        return abs(line.sensitivity * line.u)

    shown = sorted(lines, key=lambda line: -contribution(line))
    if not show_all:
        shown = [line for line in shown if contribution(line) > _NEGLIGIBLE_SHARE_OF_U * u]
    print_table([_BUDGET_HEADER, *map(_budget_row, shown)], left=(0, 2, 4, 5))
    if len(shown) < len(lines):
        print(f"{len(lines) - len(shown)} more, each below a 200th of u; --all lists them")


def _budget_row(line: BudgetLine) -> tuple[str, ...]:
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
