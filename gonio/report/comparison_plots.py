"""The plots of a comparison.

They follow Basic et al. (2023) for single points, and Strothkämper et al. (2017) for spectra.
"""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from gonio.comparison import Comparison, Consensus, Group, Measurand
from gonio.comparison.methods import COVERAGE
from gonio.model.arrays import Floats
from gonio.report.comparison_tables import format_measurand, labs_of, quantity_label, with_consensus
from gonio.report.curves import relative_percent
from gonio.report.figures import COLOURS, WARNING_COLOUR, Plot, escape_label, style_axes, style_of

_Evaluated: TypeAlias = list[tuple[Group, Consensus]]

_MIN_SPECTRUM_POINTS = 4
_MOST_COLUMNS = 5
_MOST_LABS_ACROSS = 32  # in all the columns of a figure
_MOST_BARS = 45


class _LabArrays(NamedTuple):
    """The labs' results: a row for each measurand, a column for each lab, and NaN in gaps."""

    labs: list[str]
    value: Floats
    expanded: Floats  # the expanded uncertainty, as reported
    adjusted: Floats  # the same with the interlaboratory term
    d: Floats  # the degree of equivalence, in percent if it is relative
    expanded_d: Floats
    included: Floats  # 1 if the result is in the mean, and 0 if not

    @classmethod
    def of(cls, groups: _Evaluated, all_labs: list[str]) -> "_LabArrays":
        """Collect the groups' results, with the labs in the order of `all_labs`."""
        present = {entry.lab for group, _ in groups for entry in group.entries}
        labs = [lab for lab in all_labs if lab in present]
        table = np.full((6, len(groups), len(labs)), np.nan)
        for row, (group, result) in enumerate(groups):
            scale = 100 if result.relative else 1
            for index, entry in enumerate(group.entries):
                table[:, row, labs.index(entry.lab)] = (
                    entry.value,
                    COVERAGE * entry.u,
                    COVERAGE * math.hypot(entry.u, result.s),
                    scale * result.d[index],
                    scale * result.expanded_d[index],
                    entry.include,
                )
        return cls(labs, *table)

    def at(self, index: Any) -> list[Floats]:
        """Index all six arrays alike, and return the parts in the order of the fields."""
        arrays = (self.value, self.expanded, self.adjusted, self.d, self.expanded_d, self.included)
        return [array[index] for array in arrays]


def comparison_plots(comparison: Comparison) -> list[Plot]:
    """Return a plot for each spectrum, and plots by sample of the points that form none.

    A bar chart of χ² comes first, if the number of such single points suits one.
    """
    all_labs = labs_of(comparison)
    spectra: dict[Measurand, _Evaluated] = defaultdict(list)
    for pair in with_consensus(comparison):
        spectra[pair[0].measurand._replace(wavelength_nm=None)].append(pair)
    samples: dict[Measurand, _Evaluated] = defaultdict(list)
    plots = []
    for measurand, groups in spectra.items():
        known = sorted((p for p in groups if p[0].measurand.wavelength_nm), key=_wavelength_nm)
        if len(known) >= _MIN_SPECTRUM_POINTS:
            plots.append(_spectrum_plot(measurand, known, all_labs))
            groups = [pair for pair in groups if not pair[0].measurand.wavelength_nm]
        samples[measurand._replace(geometry=None)] += groups
    columns = min(max(_MOST_LABS_ACROSS // len(all_labs), 1), _MOST_COLUMNS)
    for measurand, groups in samples.items():
        for start in range(0, len(groups), columns):
            plots.append(_points_plot(measurand, groups[start : start + columns], all_labs))
    points = [pair for groups in samples.values() for pair in groups]
    if 1 < len(points) <= _MOST_BARS:
        plots.insert(0, _consistency_plot(points))
    return plots


def _wavelength_nm(pair: tuple[Group, Consensus]) -> float:
    return pair[0].measurand.wavelength_nm or math.nan


def _d_label(groups: _Evaluated) -> str:
    return "Degree of equivalence / %" if groups[0][1].relative else "Degree of equivalence"


def _draw_error_bars(
    axes: Axes, x: Any, y: Any, half_width: Any, included: Any, number: int
) -> None:
    """Draw results in the style of the lab `number`, with open markers if not in the mean."""
    style: dict[str, Any] = style_of(number) | {"markersize": 4, "linestyle": "none"}
    axes.vlines(x, y - half_width, y + half_width, color=style["color"], linewidth=1)
    for state, face in ((1, style["color"]), (0, "white")):
        axes.plot(x, np.where(included == state, y, np.nan), markerfacecolor=face, **style)


def _consistency_plot(groups: _Evaluated) -> Plot:
    """Return a bar chart of each measurand's χ² and its limit."""

    def draw(figure: SubFigure) -> None:
        axes, places = figure.subplots(), np.arange(len(groups))
        results = [result for _, result in groups]
        colours = [COLOURS[0] if result.consistent else WARNING_COLOUR for result in results]
        axes.barh(places, [result.chi2 for result in results], color=colours, height=0.65)
        axes.vlines([r.chi2_limit for r in results], places - 0.5, places + 0.5, color="black")
        if max(result.chi2 / result.chi2_limit for result in results) > 10:
            axes.set_xscale("symlog", linthresh=10)
            axes.xaxis.set_major_formatter("{x:g}")
        style_axes(axes)
        names = [escape_label(format_measurand(group.measurand), 50) for group, _ in groups]
        axes.set_yticks(places, names, fontsize="small")
        axes.set(xlabel="χ²", ylim=(len(groups) - 0.5, -0.5))

    caption = "χ² before an interlaboratory term is added. The black line is its 95 % quantile."
    return Plot("consistency", caption, 1 + 0.19 * len(groups), draw)


def _points_plot(sample: Measurand, groups: _Evaluated, all_labs: list[str]) -> Plot:
    """Return the plot of a few measurands of one sample, with a column for each."""

    def draw(figure: SubFigure) -> None:
        arrays = _LabArrays.of(groups, all_labs)
        grid = figure.subplots(3, len(groups), sharex=True, squeeze=False, height_ratios=(3, 2, 3))
        for row, (group, result) in enumerate(groups):
            _draw_measurand(list(grid[:, row]), arrays, row, result, all_labs)
            # The figure's title has the rest of the measurand.
            varying = group.measurand._replace(
                sample=None, polarization="unpolarized", quantity="value"
            )
            if varying.geometry or varying.wavelength_nm:
                title = format_measurand(varying).replace(", ", "\n")
                grid[0, row].set_title(title, fontsize="small")
            for axes in grid[:, row]:
                style_axes(axes)
                axes.tick_params(labelsize="x-small" if len(groups) > 2 else "small")
            names = [escape_label(lab, 16) for lab in arrays.labs]
            crowded = max(map(len, names)) * len(names) * len(groups) > 70
            grid[-1, row].set_xticks(np.arange(len(names)), names, rotation=90 if crowded else 0)
            grid[-1, row].set_xlim(-0.6, len(names) - 0.4)
        labels = (quantity_label(sample), "U / %", _d_label(groups))
        for axes, label in zip(grid[:, 0], labels, strict=True):
            axes.set_ylabel(label, fontsize="small")

    caption = (
        "Top: the reported values and the reference value (line and band), with their expanded "
        "uncertainties. Middle: those uncertainties as reported (black) and with any "
        "interlaboratory term (blue). Bottom: the degrees of equivalence d, with U(d). "
        "Every expanded uncertainty has k = 2."
    )
    return Plot(_title(sample), caption + _excluded_note(groups), 4.9, draw)


def _draw_measurand(
    column: Sequence[Axes], arrays: _LabArrays, row: int, result: Consensus, all_labs: list[str]
) -> None:
    """Draw the values, their uncertainties and the degrees of equivalence, one below the other."""
    upper, middle, lower = column
    half_width = COVERAGE * result.u_reference
    upper.axhspan(result.reference - half_width, result.reference + half_width, color="#dddddd")
    upper.axhline(result.reference, color="black", linewidth=0.8)
    lower.axhline(0, color="black", linewidth=0.8)
    value, expanded, adjusted, d, expanded_d, included = arrays.at(row)
    for x, lab in enumerate(arrays.labs):
        number = all_labs.index(lab)
        _draw_error_bars(upper, x, value[x], expanded[x], included[x], number)
        _draw_error_bars(lower, x, d[x], expanded_d[x], included[x], number)
    sizes = relative_percent(np.array([expanded, adjusted]), value)
    places = np.arange(len(arrays.labs))
    if result.s:
        middle.plot(places, sizes[1], "D", color=COLOURS[0], markersize=4)
    middle.plot(places, sizes[0], "o", color="black", markersize=3.5)
    middle.set_ylim(0, 1.15 * np.nanmax(sizes, initial=0) or 1)


def _spectrum_plot(measurand: Measurand, groups: _Evaluated, all_labs: list[str]) -> Plot:
    """Return the plot of one sample and geometry against wavelength."""

    def draw(figure: SubFigure) -> None:
        arrays, x = _LabArrays.of(groups, all_labs), np.array(list(map(_wavelength_nm, groups)))
        # Values, Uncertainties and Chi-squared, above the Degrees of equivalence.
        grid = figure.subplot_mosaic("VUC;DDD", height_ratios=(1, 1.15))
        shift = 0.5 * np.diff(x).min() * np.linspace(-0.5, 0.5, len(arrays.labs))
        handles = []
        for index, lab in enumerate(arrays.labs):
            value, expanded, _, d, expanded_d, included = arrays.at(np.s_[:, index])
            known, number = np.isfinite(value), all_labs.index(lab)
            line: dict[str, Any] = style_of(number) | {"linewidth": 1, "markersize": 2}
            grid["V"].plot(x[known], value[known], **line)
            grid["U"].plot(x[known], relative_percent(expanded / COVERAGE, value)[known], **line)
            _draw_error_bars(grid["D"], x + shift[index], d, expanded_d, included, number)
            handles.append(Line2D([], [], **style_of(number)))
        grid["C"].plot(x, [result.chi2 for _, result in groups], ".-", color="black", linewidth=1)
        limits = [result.chi2_limit for _, result in groups]
        grid["C"].step(x, limits, "--", where="mid", color=WARNING_COLOUR, linewidth=1)
        grid["D"].axhline(0, color="black", linewidth=0.8)
        labels = {"V": quantity_label(measurand), "U": "u / %", "C": "χ²", "D": _d_label(groups)}
        for key, label in labels.items():
            style_axes(grid[key])
            grid[key].set_ylabel(label, fontsize="small")
            grid[key].tick_params(labelsize="small")
            grid[key].set_rasterized(len(x) > 200)
        for key in "UC":
            grid[key].set_ylim(bottom=0)
        grid["D"].set_xlabel("Wavelength / nm", fontsize="small")
        names = [textwrap.fill(escape_label(lab), 22) for lab in arrays.labs]
        style: dict[str, Any] = {"frameon": False, "fontsize": "small", "ncols": 5}
        figure.legend(handles, names, loc="outside lower center", **style)

    caption = (
        "Top: the reported values, their relative standard uncertainties, and χ² with its 95 % "
        "quantile (dashed). Bottom: the degrees of equivalence d with U(d), k = 2, set slightly "
        "apart in wavelength."
    )
    return Plot(_title(measurand), caption + _excluded_note(groups), 4.9, draw)


def _title(measurand: Measurand) -> str:
    return escape_label(format_measurand(measurand), 60)


def _excluded_note(groups: _Evaluated) -> str:
    if all(entry.include for group, _ in groups for entry in group.entries):
        return ""
    return " Open markers are not in the mean."
