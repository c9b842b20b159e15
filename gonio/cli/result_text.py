"""Results and budgets at the terminal."""

import math
import sys
from collections.abc import Iterable, Sequence

from gonio.model.flags import EFFECTS
from gonio.model.results import Results, is_statistical
from gonio.report.wording import format_point, format_result, percent
from gonio.storage.run import Run
from gonio.uncertainty.repeated import repetitions_needed
from gonio.uncertainty.rounding import rounded

_MAX_LISTED = 200
_NEGLIGIBLE_REL = 0.005  # of u


def tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def tell_notes(notes: Iterable[str], warnings: Sequence[str] = ()) -> None:
    for note in dict.fromkeys([*notes, *warnings]):
        tell(f"{'warning' if note in warnings else 'note'}: {note}")


def print_table(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            f"{c:{'<' if at in left else '>'}{w}}"
            for at, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        print("  ".join(cells).rstrip())


def _title(run: Run) -> str:
    marks = ", SIMULATED" * run.simulated + ", UNFINISHED" * (not run.complete)
    return f"{run.sample} on {run.bench.name}{marks}"


def print_results(run: Run) -> None:
    results = run.results
    print(f"{_title(run)}. Standard uncertainties in brackets.")
    for point in range(min(len(run), _MAX_LISTED)):
        words = (format_point(results, point), format_result(results, point))
        print("  ".join([f"{point:4}", *words, _drawn_interval(results, point)]).rstrip())
    if len(run) > _MAX_LISTED:
        print(f"… and {len(run) - _MAX_LISTED:,} more: gonio export {run.path} --format results")
    if results.not_evaluated:
        print(f"Not evaluated, at some points or all: {', '.join(results.not_evaluated)}")


def print_budget(
    run: Run, point: int, every: bool = False, target_rel: float | None = None
) -> None:
    lines, results = run.budget(point), run.results
    print(f"{_title(run)}, point {point}: {format_point(results, point).strip()}")
    print(format_result(results, point))
    budget = results.budget
    value, u = float(budget.value[point]), float(budget.u[point])
    if math.isnan(value):
        return
    lines.sort(key=lambda line: -abs(line.sensitivity * line.u))
    shown = [x for x in lines if every or abs(x.sensitivity * x.u) > _NEGLIGIBLE_REL * u]
    rows = [
        ("input", "value", "unit", "u", "type", "distribution", "dof", "sensitivity", "of result")
    ]
    for line in shown:
        numbers = (f"{line.value:.7g}", line.unit.removeprefix("1") and line.unit, f"{line.u:.2g}")
        kind = (line.type, line.distribution, _dof(line.dof), f"{line.sensitivity:.3g}")
        rows.append((line.input, *numbers, *kind, percent(line.contribution)))
    print()
    print_table(rows, left=(0, 2, 4, 5))
    if len(shown) < len(lines):
        print(f"{len(lines) - len(shown)} more, each below a 200th of u; --all lists them")
    statistical = float(budget.u_from(is_statistical)[point])
    systematic = math.sqrt(max(u * u - statistical**2, 0.0))
    size, k = abs(value) or math.nan, float(budget.k[point])
    print(f"\nstatistical {percent(statistical / size)}, systematic {percent(systematic / size)}")
    print(f"combined u = {percent(u / size)}, degrees of freedom {_dof(budget.dof[point])}")
    unit = results.quantity.unit
    print("({} ± {}) ".format(*rounded(value, k * u)) + f"{unit} at 95 %, k = {k:.2f}".strip())
    if drawn := results.monte_carlo:
        print(f"Monte Carlo, {drawn.draws:,} draws: {_drawn_interval(results, point)}")
    if target_rel is not None:
        count = repetitions_needed(statistical, systematic, target_rel * size)
        way = f"{count:.3g} times the readings" if math.isfinite(count) else "less systematic error"
        print(f"to reach {percent(target_rel)}: {way}")
    if missing := results.missing_at(point):
        print("Not evaluated: " + "; ".join(EFFECTS.get(e, e) for e in missing))


def _drawn_interval(results: Results, point: int) -> str:
    if results.monte_carlo is None or math.isnan(u := results.budget.u[point]):
        return ""
    low, high = (rounded(end, u)[0] for end in results.monte_carlo.symmetric[point])
    return f"95 % of the draws in [{low}, {high}]"


def _dof(dof: float) -> str:
    return "∞" if dof > 1e4 else f"{dof:.0f}"
