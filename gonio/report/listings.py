"""The tables of a calibration report, rounded by the GUM's rules."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gonio.formats.accounting import FLAG_MEANINGS
from gonio.formats.statements import flag_counts
from gonio.model.arrays import Floats, Mask
from gonio.model.flags import ADDED_EFFECTS, EFFECTS, Flag
from gonio.model.results import STOKES_OUTPUTS, Results
from gonio.report.curves import relative_percent
from gonio.report.series import evenly_spaced
from gonio.report.table import TextTable
from gonio.report.wording import ADDED_HEADING, format_geometry, percent
from gonio.storage.run import Run
from gonio.uncertainty.budget import Budget
from gonio.uncertainty.montecarlo import MonteCarlo
from gonio.uncertainty.rounding import rounded

MOST_ROWS = 2500
_EXCERPT_ROWS = 200
_MOST_REFUSALS = 20
_PAGE_WIDTH = 102  # digits that fit across A4
_STOKES_SYMBOLS = dict(zip(STOKES_OUTPUTS, ("s₁", "s₂", "s₃", "DoP"), strict=True))
_NO_VALUE = "–"

_Columns = dict[str, list[str]]  # the cells under each heading


class Listing(NamedTuple):
    """A table of the report's results, with its heading and a sentence to lead it, or ""."""

    heading: str
    lead: str
    table: TextTable


def listings(run: Run) -> Iterator[Listing]:
    """Yield the table of values, and whichever further tables the results call for."""
    results, rows = run.results, list(range(len(run)))
    excerpt = ""
    if len(rows) > MOST_ROWS:
        excerpt = (
            f" Listed are {_EXCERPT_ROWS} of the {len(rows):,} points, evenly chosen; the results "
            "table of the run has them all."
        )
        rows = evenly_spaced(rows, _EXCERPT_ROWS)
    point_columns, common = _point_columns(results, rows)
    counts = flag_counts(run)
    letters = {name: chr(ord("a") + index) for index, name in enumerate(counts)}
    values = _values_table(results, rows, point_columns, letters)
    yield Listing("Values", (common + excerpt).strip(), values)
    if counts:
        yield _flags_listing(counts, letters)
    refusals = _refusals_table(results)
    if refusals.rows:
        yield Listing("Points that the bench cannot measure", "", refusals)
    if "dop" in results.budgets:
        yield _stokes_listing(results, rows, point_columns)
    if results.monte_carlo:
        yield _monte_carlo_listing(results.monte_carlo, results.budget, rows, point_columns)


def _flags_listing(counts: dict[str, int], letters: dict[str, str]) -> Listing:
    rows = [
        (letters[name], name, FLAG_MEANINGS.get(name, ""), f"{count:,}")
        for name, count in counts.items()
    ]
    return Listing("Flags", "", TextTable(("Flag", "Name", "Meaning", "Points"), rows, (0, 1, 2)))


def _stokes_listing(results: Results, rows: list[int], point_columns: _Columns) -> Listing:
    columns: _Columns = {}
    for name, symbol in _STOKES_SYMBOLS.items():
        columns |= _with_expanded(results.budgets[name], rows, symbol)
    if _width(point_columns | columns) > _PAGE_WIDTH:
        point_columns = {"Point": point_columns["Point"]}
    return Listing(
        "Polarization of the light from the sample",
        "Normalized Stokes parameters, and the degree of polarization (DoP).",
        _table(point_columns | columns),
    )


def _monte_carlo_listing(
    drawn: MonteCarlo, budget: Budget, rows: list[int], point_columns: _Columns
) -> Listing:
    expanded = budget.k * budget.u
    columns = {
        name: [rounded(ends[row], expanded[row])[0] or _NO_VALUE for row in rows]
        for name, ends in zip(("From", "To"), drawn.symmetric.T, strict=True)
    }
    lead = f"Probabilistically symmetric 95 % intervals from {drawn.draws:,} draws (JCGM 101)."
    return Listing("Monte Carlo", lead, _table(point_columns | columns))


def _table(columns: _Columns, left: tuple[int, ...] = ()) -> TextTable:
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)), left)


def _width(columns: _Columns) -> int:
    """Return the width that the columns need, in digits."""
    return sum(max(map(len, cells)) + 2 for cells in columns.values())


def _point_columns(results: Results, rows: list[int]) -> tuple[_Columns, str]:
    """Return the columns that identify each point, and a sentence on a position all share."""
    points = results.points
    columns = {"Point": [str(row) for row in rows]}
    for name, angles in zip(("θi", "φi", "θr", "φr"), points.angles_deg[rows].T, strict=True):
        columns[f"{name} / °"] = _format_column(angles)
    common = []
    for name, values in zip("xy", points.position_mm.T, strict=True):
        if np.ptp(points.position_mm, axis=0).any():
            columns[f"{name} / mm"] = _format_column(values[rows])
        elif points.position_mm.any():
            common.append(f"{name} = {values[0]:g} mm")
    columns["λ / nm"] = _format_column(points.wavelength_nm[rows])
    if len(set(points.polarization.tolist())) > 1:
        columns["Pol."] = [state[0] for state in points.polarization[rows].tolist()]
    return columns, f"All at {' and '.join(common)}." if common else ""


def _format_column(values: Floats) -> list[str]:
    """Format numbers with as many decimals as the column needs, up to three."""
    needed = (n for n in range(3) if np.allclose(values, values.round(n), rtol=0, atol=5e-4))
    decimals = next(needed, 3)
    return [f"{value:z.{decimals}f}" for value in values]


def _with_expanded(
    budget: Budget, rows: list[int], symbol: str, unit: str = "", factor: float = 1.0
) -> _Columns:
    """Return a column of values and one of expanded uncertainties, both times `factor`."""
    values, expanded = factor * budget.value[rows], factor * (budget.k * budget.u)[rows]
    pairs = [rounded(*pair) for pair in zip(values.tolist(), expanded.tolist(), strict=True)]
    return {
        f"{symbol}{unit}": _align_decimal_points([value for value, _ in pairs]),
        f"U({symbol}){unit}": _align_decimal_points([u for _, u in pairs]),
    }


def _align_decimal_points(numbers: list[str]) -> list[str]:
    """Pad numbers with spaces as wide as a digit, so that their decimal points line up."""
    decimals = [len(number.partition(".")[2]) for number in numbers]
    most = max(decimals)
    return [
        number + "\N{FIGURE SPACE}" * (most - count) if number else _NO_VALUE
        for number, count in zip(numbers, decimals, strict=True)
    ]


def _values_table(
    results: Results, rows: list[int], point_columns: _Columns, letters: dict[str, str]
) -> TextTable:
    """Return the main table. `letters` has the letter that stands for each flag."""
    budget, quantity = results.budget, results.quantity
    over_unit = f" / {quantity.unit}" if quantity.unit else ""
    columns = point_columns | _with_expanded(budget, rows, quantity.symbol, over_unit)
    if quantity.has_radiance_factor:
        wider = columns | _with_expanded(budget, rows, "β", factor=np.pi)
        if _width(wider) <= _PAGE_WIDTH - 12:  # k and the flags follow, and β is only π f
            columns = wider
    columns["k"] = [f"{k:.2f}" if np.isfinite(k) else _NO_VALUE for k in budget.k[rows]]
    if not letters:
        return _table(columns)
    flags = (Flag(each).words.split() for each in results.flags[rows].tolist())
    columns["Flags"] = [" ".join(letters[name] for name in names) for names in flags]
    return _table(columns, (len(columns) - 1,))


def _refusals_table(results: Results) -> TextTable:
    reasons: dict[tuple[str, str], list[int]] = defaultdict(list)
    for row in np.flatnonzero(results.flags & Flag.REFUSED).tolist():
        geometry = format_geometry(results.points.angles_deg[row])
        reasons[geometry, str(results.points.refusal[row])].append(row)
    rows = [(*key, f"{len(points):,}") for key, points in reasons.items()]
    return TextTable(("Geometry", "Reason", "Points"), rows, (0, 1)).truncated(_MOST_REFUSALS)


def budget_table(results: Results) -> TextTable:
    """Return each effect's contribution, summarized over the points with a nonzero result.

    The effects that the published budgets have no row for follow under a heading of their own.
    """
    budget = results.budget
    rows = np.isfinite(budget.value) & (budget.value != 0)
    if not rows.any():
        return TextTable((), ())
    types: dict[str, set[str]] = defaultdict(set)
    for part in budget.components:
        types[part.quantity.effect].add(part.quantity.type)
    statistics: dict[str, Any] = {"Least": np.min, "Median": np.median, "Greatest": np.max}
    if rows.sum() == 1:
        statistics = {"Contribution": np.max}

    def sizes(u: Floats) -> list[float]:
        shares = relative_percent(u, budget.value)[rows] / 100
        return [float(statistic(shares)) for statistic in statistics.values()]

    found = {effect: sizes(budget.u_of_effect(effect)) for effect in types}
    ranked = sorted(found, key=lambda effect: -found[effect][len(statistics) // 2])

    def line(effect: str) -> tuple[str, ...]:
        bounded = np.count_nonzero(results.bounded.get(effect, False) & rows)
        state = "bounded" if bounded else "measured"
        if 0 < bounded < rows.sum():
            state += f" at {bounded:,} of {rows.sum():,}"
        label, kinds = EFFECTS.get(effect, effect), ", ".join(sorted(types[effect]))
        return label, kinds, state, *map(_format_share, found[effect])

    lines = [line(effect) for effect in ranked if effect not in ADDED_EFFECTS]
    if added := [line(effect) for effect in ranked if effect in ADDED_EFFECTS]:
        lines += [(ADDED_HEADING,), *added]
    lines.append(("Combined standard uncertainty", "", "", *map(_format_share, sizes(budget.u))))
    return TextTable(("Effect", "Type", "State", *statistics), lines, (0, 1, 2))


def _format_share(relative: float) -> str:
    return "< 0.001 %" if relative < 1e-5 else percent(relative)


def missing_table(results: Results) -> TextTable:
    """Return the effects that were not evaluated and at how many points, the serious ones first."""
    measured = int(np.isfinite(results.budget.value).sum())

    def count(where: Mask | None) -> str:
        if where is None:
            return _NO_VALUE
        return "all" if where.sum() >= measured else f"{where.sum():,} of {measured:,}"

    lacking, serious = results.not_evaluated, results.incomplete
    effects = list(dict.fromkeys([*serious, *lacking]))
    columns = {
        "Effect": [EFFECTS.get(effect, effect) for effect in effects],
        "Points": [count(lacking.get(effect)) for effect in effects],
    }
    if serious:
        columns["May be serious at"] = [count(serious.get(effect)) for effect in effects]
    return _table(columns, (0,))
