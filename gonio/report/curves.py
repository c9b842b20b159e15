"""Plots of results, Stokes parameters and uncertainty budgets against one variable."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from gonio.model.arrays import Floats, Ints
from gonio.model.flags import EFFECTS
from gonio.model.results import STOKES_OUTPUTS, Results
from gonio.report.figures import Plot, escape_label, legend_beside, style_axes, style_of
from gonio.report.series import Family, Series
from gonio.report.wording import format_point, percent
from gonio.uncertainty.budget import Budget

MOST_CURVES = 8
_MOST_MARKERS = 60
_MOST_NAMES = 30
_MOST_VECTOR_POINTS = 1000  # a longer curve is drawn as pixels, to bound the size of a file
_MOST_EFFECTS = 7
_NEGLIGIBLE_REL = 1e-4  # of u; rounding leaves this much of an effect that cancels
_STOKES_LABELS = ("s₁", "s₂", "s₃", "Degree of polarization")


def relative_percent(part: Floats, value: Floats) -> Floats:
    """Return `part` in percent of the magnitude of `value`, and NaN where that is 0."""
    return 100 * part / np.where(value == 0, np.nan, np.abs(value))


def spans_decades(values: Floats, ratio: float = 100) -> bool:
    """Whether values suit a logarithmic scale: all positive, and over `ratio` apart."""
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() > 0 and known.max() > ratio * known.min())


def selection_note(family: Family, most: int, noun: str) -> str:
    """Return a sentence to append to a caption if only `most` series are shown, or else ""."""
    count = len(family.groups)
    return f" Shown are {most} of {count:,} {noun}, evenly chosen." if count > most else ""


def values_plot(results: Results, family: Family) -> Plot:
    """Return the plot of a family's values, above their expanded uncertainties."""

    def draw(figure: SubFigure) -> None:
        upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        draw_values(upper, lower, results, family)
        legend_beside(upper)

    shape = "Bars" if family.point_label else "Bands"
    caption = f"{shape} and the lower panel show the expanded uncertainty U (95 %)."
    if any(np.isnan(results.budget.value[rows]).any() for _, rows in family.select(MOST_CURVES)[0]):
        caption += " A cross on the axis marks a point without a result."
    title = f"{results.quantity.label} {family.title}"
    return Plot(title, caption + selection_note(family, MOST_CURVES, "curves"), 4.2, draw)


def draw_values(upper: Axes, lower: Axes, results: Results, family: Family) -> None:
    """Draw a family's values into `upper`, and their expanded uncertainty in % into `lower`."""
    budget, (series, common) = results.budget, family.select(MOST_CURVES)
    _draw_series(upper, family, series, budget)
    relative = relative_percent(budget.k * budget.u, budget.value)
    for number, (_, rows) in enumerate(series):
        lower.plot(family.x[rows], relative[rows], **_line_style(family, rows, number))
    rows = np.concatenate([each.rows for each in series])
    if spans_decades(budget.value[rows]):
        upper.set_yscale("log")
    elif results.quantity.has_radiance_factor:
        conversions = (lambda f: np.multiply(f, np.pi), lambda beta: np.divide(beta, np.pi))
        beta = upper.secondary_yaxis("right", conversions)
        beta.set_ylabel("Radiance factor β")
        beta.ticklabel_format(axis="y", useOffset=False)
    _choose_y_scale(lower, relative[rows])
    title = common
    if len(family.groups) > len(series):
        title += f" ({len(series)} of {len(family.groups):,} curves)"
    upper.set_title(title.strip(), loc="left", fontsize="medium")
    upper.set_ylabel(results.quantity.axis_label)
    lower.set_ylabel("U / %")
    _label_x(lower, family)
    style_axes(upper)
    style_axes(lower)


def stokes_plot(results: Results, family: Family) -> Plot:
    """Return the plot of s₁, s₂, s₃ and the degree of polarization."""

    def draw(figure: SubFigure) -> None:
        series, common = family.select(MOST_CURVES)
        grid = figure.subplots(2, 2, sharex=True)
        for axes, name, label in zip(grid.flat, STOKES_OUTPUTS, _STOKES_LABELS, strict=True):
            _draw_series(axes, family, series, results.budgets[name])
            axes.set_ylabel(label)
            style_axes(axes)
        for axes in grid[1]:
            _label_x(axes, family)
        grid[0, 0].set_title(common, loc="left", fontsize="medium")
        legend_beside(grid[0, 1])

    caption = (
        "Normalized Stokes parameters of the reflected light in the sample's frame, with "
        "their expanded uncertainties (95 %). For s-polarized light, s₁ is 1."
    )
    caption += selection_note(family, MOST_CURVES, "curves")
    return Plot("Stokes parameters", caption, 4.8, draw)


def shares_by_effect(budget: Budget, rows: Any, most: int) -> dict[str, Floats]:
    """Return each effect's relative standard uncertainty in % at `rows`, the largest first.

    Effects after the first `most` are combined into one entry, if there are several.
    """
    shares = {}
    for effect in budget.effects:
        share = relative_percent(budget.u_of_effect(effect), budget.value)
        shares[EFFECTS.get(effect, effect)] = share[rows]
    sizes = {name: np.nansum(share**2) for name, share in shares.items()}
    least = _NEGLIGIBLE_REL**2 * sum(sizes.values())
    ranked = sorted((name for name in shares if sizes[name] > least), key=lambda name: -sizes[name])
    if len(ranked) <= most + 1:
        return {name: shares[name] for name in ranked}
    rest = np.sqrt(sum(shares[name] ** 2 for name in ranked[most:]))
    return {name: shares[name] for name in ranked[:most]} | {"All others": rest}


def budget_plot(results: Results, family: Family) -> Plot:
    """Return the plot of each effect's contribution along the family's first curve."""
    rows, budget = family.groups[0], results.budget
    where = ", ".join(family.descriptors(int(rows[0])))

    def draw(figure: SubFigure) -> None:
        axes, x = figure.subplots(), family.x[rows]
        total = relative_percent(budget.u, budget.value)[rows]
        combined = _line_style(family, rows, 0)
        combined.update(color="black", linewidth=2, zorder=3)
        axes.plot(x, total, label="Combined", **combined)
        shares = shares_by_effect(budget, rows, _MOST_EFFECTS)
        for number, (name, share) in enumerate(shares.items()):
            axes.plot(x, share, label=escape_label(name, 60), **_line_style(family, rows, number))
        if _choose_y_scale(axes, total):
            axes.set_ylim(bottom=np.nanmin(total) / 30)
        axes.set_ylabel("Relative standard uncertainty / %")
        axes.set_title(where, loc="left", fontsize="medium")
        _label_x(axes, family)
        style_axes(axes)
        legend_beside(axes)

    caption = "What each effect contributes to the standard uncertainty (k = 1)."
    return Plot("uncertainty budget", caption, 3.8, draw)


def point_budget_plot(results: Results, point: int) -> Plot:
    """Return a bar chart of each effect's contribution at one point."""

    def draw(figure: SubFigure) -> None:
        axes, budget = figure.subplots(), results.budget
        shares = {"Combined": relative_percent(budget.u, budget.value)[point]}
        shares |= shares_by_effect(budget, point, _MOST_EFFECTS + 2)
        colours = ["black", *[style_of(0)["color"]] * (len(shares) - 1)]
        bars = axes.barh(range(len(shares)), list(shares.values()), color=colours)
        axes.bar_label(bars, [percent(each / 100) for each in shares.values()], padding=3)
        style_axes(axes)
        axes.set_yticks(range(len(shares)), [escape_label(name, 45) for name in shares])
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.set_xlabel("Relative standard uncertainty / %")
        axes.set_title(
            " ".join(format_point(results, point).split()), loc="left", fontsize="medium"
        )

    caption = f"What each effect contributes to the standard uncertainty (k = 1) of point {point}."
    return Plot("uncertainty budget", caption, 3.4, draw)


def _line_style(family: Family, rows: Ints, number: int) -> dict[str, Any]:
    style = style_of(number) | {"linewidth": 1.2, "markersize": 3.5}
    if family.point_label:
        style["linestyle"] = "none"
    elif len(rows) > _MOST_MARKERS:
        style |= {"marker": ".", "markersize": 1.5}  # a result between two gaps has no line
    return style | {"rasterized": len(rows) > _MOST_VECTOR_POINTS}


def _draw_series(axes: Axes, family: Family, series: list[Series], budget: Budget) -> None:
    """Draw curves with their expanded uncertainty, and a cross for each missing result."""
    for number, (label, rows) in enumerate(series):
        x, value, expanded = family.x[rows], budget.value[rows], (budget.k * budget.u)[rows]
        line = _line_style(family, rows, number)
        shade = {"color": line["color"], "rasterized": line["rasterized"]}
        axes.plot(x, value, label=label, **line)
        # A band cannot show the uncertainty of a point without neighbours, so that gets a bar.
        gaps = np.isnan(np.pad(value, 1, constant_values=np.nan))
        as_bar = (gaps[:-2] & gaps[2:]) | bool(family.point_label)
        axes.vlines(x[as_bar], (value - expanded)[as_bar], (value + expanded)[as_bar], **shade)
        if not family.point_label:
            axes.fill_between(
                x, value - expanded, value + expanded, alpha=0.25, linewidth=0, **shade
            )
        if len(empty := x[np.isnan(value)]):
            on_x_axis = axes.get_xaxis_transform()
            axes.plot(empty, np.full(len(empty), 0.03), "x", ms=4, transform=on_x_axis, **shade)


def _choose_y_scale(axes: Axes, values: Floats) -> bool:
    """Make the y axis logarithmic, or else linear from 0. Return whether it is logarithmic."""
    logarithmic = spans_decades(values, 20)
    if logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(0, 1.15 * np.nanmax(values, initial=0) or 1)
        axes.locator_params(axis="y", min_n_ticks=3)
    return logarithmic


def _label_x(axes: Axes, family: Family) -> None:
    if family.point_label and len(family.x) <= _MOST_NAMES:
        names = [family.point_label(row) or f"Point {row}" for row in range(len(family.x))]
        slanted: dict[str, Any] = {"rotation": 35, "ha": "right"}
        crowded = max(map(len, names)) * len(names) > 40
        axes.set_xticks(family.x, names, fontsize="small", **(slanted if crowded else {}))
        axes.set_xlim(-0.5, len(names) - 0.5)
    else:
        axes.set_xlabel(family.x_label)
