"""The tables of a calibration report, rounded by the GUM's rules."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from gonio.formats.statements import FLAG_MEANINGS, flag_counts, not_evaluated
from gonio.model.arrays import Floats
from gonio.model.flags import EFFECTS, Flag
from gonio.model.results import STOKES_OUTPUTS, Results
from gonio.report.curves import relative_percent
from gonio.report.series import evenly_spaced
from gonio.report.table import TextTable
from gonio.report.wording import format_geometry, percent
from gonio.storage.run import Run
from gonio.uncertainty.budget import Budget
from gonio.uncertainty.rounding import rounded

MOST_ROWS = 2500
_EXCERPT_ROWS = 200
_MOST_REFUSALS = 20
_PAGE_DIGITS = 102  # across A4
_STOKES = dict(zip(STOKES_OUTPUTS, ("s₁", "s₂", "s₃", "DoP"), strict=True))
_NOTHING = "–"

_Columns = dict[str, list[str]]


def listings(run: Run) -> Iterator[tuple[str, str, TextTable]]:
    """A heading, a sentence and a table each."""
    results, rows = run.results, list(range(len(run)))
    excerpt = ""
    if len(rows) > MOST_ROWS:
        excerpt = (
            f" Listed are {_EXCERPT_ROWS} of the {len(rows):,} points, evenly chosen; the results "
            "table of the run has them all."
        )
        rows = evenly_spaced(rows, _EXCERPT_ROWS)
    places, common = _places(results, rows)
    letters = {word: chr(ord("a") + at) for at, word in enumerate(flag_counts(run))}
    yield "Values", (common + excerpt).strip(), _values(results, rows, places, letters)
    if letters:
        counts = flag_counts(run)
        meanings = [(letters[w], w, FLAG_MEANINGS.get(w, ""), f"{n:,}") for w, n in counts.items()]
        yield "Flags", "", TextTable(("Flag", "Name", "Meaning", "Points"), meanings, (0, 1, 2))
    if (refusals := _refusals(results)).rows:
        yield "Points that the bench cannot measure", "", refusals
    if "dop" in results.budgets:
        columns: _Columns = {}
        for name, symbol in _STOKES.items():
            columns |= _with_expanded(results.budgets[name], rows, symbol)
        words = "Normalized Stokes parameters, and the degree of polarization (DoP)."
        own = places if _digits(places | columns) <= _PAGE_DIGITS else {"Point": places["Point"]}
        yield "Polarization of the light from the sample", words, _table(own | columns)
    if drawn := results.monte_carlo:
        expanded = results.budget.k * results.budget.u
        columns = {
            name: [rounded(ends[row], expanded[row])[0] or _NOTHING for row in rows]
            for name, ends in zip(("From", "To"), drawn.symmetric.T, strict=True)
        }
        words = f"Probabilistically symmetric 95 % intervals from {drawn.draws:,} draws (JCGM 101)."
        yield "Monte Carlo", words, _table(places | columns)


def _table(columns: _Columns, left: tuple[int, ...] = ()) -> TextTable:
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)), left)


def _digits(columns: _Columns) -> int:
    return sum(max(map(len, cells)) + 2 for cells in columns.values())


def _places(results: Results, rows: list[int]) -> tuple[_Columns, str]:
    """The columns that say where each point is, and in words what is the same for all."""
    points = results.points
    columns = {"Point": [str(row) for row in rows]}
    for name, angles in zip(("θi", "φi", "θr", "φr"), points.angles_deg[rows].T, strict=True):
        columns[f"{name} / °"] = _aligned(angles)
    common = []
    for name, values in zip("xy", points.position_mm.T, strict=True):
        if np.ptp(points.position_mm, axis=0).any():
            columns[f"{name} / mm"] = _aligned(values[rows])
        elif points.position_mm.any():
            common.append(f"{name} = {values[0]:g} mm")
    columns["λ / nm"] = _aligned(points.wavelength_nm[rows])
    if len(set(points.polarization.tolist())) > 1:
        columns["Pol."] = [state[0] for state in points.polarization[rows].tolist()]
    return columns, f"All at {' and '.join(common)}." if common else ""


def _aligned(values: Floats) -> list[str]:
    """With as many decimals as the column needs, up to three."""
    needed = (n for n in range(3) if np.allclose(values, values.round(n), rtol=0, atol=5e-4))
    decimals = next(needed, 3)
    return [f"{value:z.{decimals}f}" for value in values]


def _with_expanded(
    budget: Budget, rows: list[int], symbol: str, unit: str = "", factor: float = 1.0
) -> _Columns:
    values, expanded = factor * budget.value[rows], factor * (budget.k * budget.u)[rows]
    pairs = [rounded(*pair) for pair in zip(values.tolist(), expanded.tolist(), strict=True)]
    return {
        f"{symbol}{unit}": _points_aligned([value for value, _ in pairs]),
        f"U({symbol}){unit}": _points_aligned([half for _, half in pairs]),
    }


def _points_aligned(numbers: list[str]) -> list[str]:
    """Padded with spaces as wide as a digit, so that the decimal points stand in line."""
    decimals = [len(number.partition(".")[2]) for number in numbers]
    most = max(decimals)
    return [
        number + "\N{FIGURE SPACE}" * (most - own) if number else _NOTHING
        for number, own in zip(numbers, decimals, strict=True)
    ]


def _values(
    results: Results, rows: list[int], places: _Columns, letters: dict[str, str]
) -> TextTable:
    budget, quantity = results.budget, results.quantity
    over_unit = f" / {quantity.unit}" if quantity.unit else ""
    columns = places | _with_expanded(budget, rows, quantity.symbol, over_unit)
    if quantity.has_radiance_factor:
        wider = columns | _with_expanded(budget, rows, "β", factor=np.pi)
        if _digits(wider) <= _PAGE_DIGITS - 12:  # k and the flags follow, and β is only π f
            columns = wider
    columns["k"] = [f"{k:.2f}" if np.isfinite(k) else _NOTHING for k in budget.k[rows]]
    if not letters:
        return _table(columns)
    flags = (Flag(each).words.split() for each in results.flags[rows].tolist())
    columns["Flags"] = [" ".join(letters[word] for word in words) for words in flags]
    return _table(columns, (len(columns) - 1,))


def _refusals(results: Results) -> TextTable:
    reasons: dict[tuple[str, str], list[int]] = defaultdict(list)
    for row in np.flatnonzero(results.flags & Flag.REFUSED).tolist():
        geometry = format_geometry(results.points.angles_deg[row])
        reasons[geometry, str(results.points.refusal[row])].append(row)
    rows = [(*key, f"{len(points):,}") for key, points in reasons.items()]
    return TextTable(("Geometry", "Reason", "Points"), rows, (0, 1)).truncated(_MOST_REFUSALS)


def budget_table(results: Results) -> TextTable:
    """By effect, over the points that have a result other than 0."""
    budget = results.budget
    rows = np.isfinite(budget.value) & (budget.value != 0)
    if not rows.any():
        return TextTable((), ())
    types: dict[str, set[str]] = defaultdict(set)
    for part in budget.components:
        types[part.quantity.effect].add(part.quantity.type)
    summaries: dict[str, Any] = {"Least": np.min, "Median": np.median, "Greatest": np.max}
    if rows.sum() == 1:
        summaries = {"Contribution": np.max}

    def sizes(u: Floats) -> list[float]:
        shares = relative_percent(u, budget.value)[rows] / 100
        return [float(summary(shares)) for summary in summaries.values()]

    found = {effect: sizes(budget.u_of_effect(effect)) for effect in types}
    ranked = sorted(found, key=lambda effect: -found[effect][len(summaries) // 2])
    lines = [(EFFECTS.get(e, e), ", ".join(sorted(types[e])), found[e]) for e in ranked]
    lines.append(("Combined standard uncertainty", "", sizes(budget.u)))
    cells = [(name, kind, *map(_share, shares)) for name, kind, shares in lines]
    return TextTable(("Effect", "Type", *summaries), cells, (0, 1))


def _share(relative: float) -> str:
    return "< 0.001 %" if relative < 1e-5 else percent(relative)


def missing_table(run: Run) -> TextTable:
    measured = int(np.isfinite(run.results.budget.value).sum())
    rows = [
        (effect, "all" if count >= measured else f"{count:,} of {measured:,}")
        for effect, count in not_evaluated(run).items()
    ]
    return TextTable(("Effect", "Points"), rows)
