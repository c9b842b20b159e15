"""A comparison's plots: those of Basic et al. (2023) for single points, and those of
Strothkämper et al. (2017) for spectra."""

import math
import textwrap
from collections import defaultdict
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from gonio.comparison import Comparison, Consensus, Group, Measurand
from gonio.comparison.methods import COVERAGE
from gonio.model.arrays import Floats
from gonio.report.comparison_tables import evaluated, format_measurand, labs_of, quantity_label
from gonio.report.curves import relative_percent
from gonio.report.figures import COLOURS, WARNING_COLOUR, Plot, escape_label, style_axes, style_of

_Evaluated: TypeAlias = list[tuple[Group, Consensus]]

_LEAST_SPECTRUM = 4  # wavelengths
_MOST_COLUMNS = 5
_MOST_ACROSS = 32  # labs, in all the columns of a figure
_MOST_BARS = 45
_LEFT_OUT = " Open markers are not in the mean."


class _Numbers(NamedTuple):
    """A row for each measurand and a column for each lab; NaN where a lab gave nothing."""

    labs: list[str]
    value: Floats
    expanded: Floats
    adjusted: Floats  # with the interlaboratory term
    d: Floats
    expanded_d: Floats
    included: Floats

    @classmethod
    def of(cls, part: _Evaluated, order: list[str]) -> "_Numbers":
        present = {entry.lab for group, _ in part for entry in group.entries}
        labs = [lab for lab in order if lab in present]
        table = np.full((6, len(part), len(labs)), np.nan)
        for row, (group, result) in enumerate(part):
            scale = 100 if result.relative else 1
            for at, entry in enumerate(group.entries):
                table[:, row, labs.index(entry.lab)] = (
                    entry.value, COVERAGE * entry.u, COVERAGE * math.hypot(entry.u, result.s),
                    scale * result.d[at], scale * result.expanded_d[at], entry.include,
                )  # fmt: skip
        return cls(labs, *table)


def comparison_plots(comparison: Comparison) -> list[Plot]:
    order = labs_of(comparison)
    spectra: dict[Measurand, _Evaluated] = defaultdict(list)
    for pair in evaluated(comparison):
        spectra[pair[0].measurand._replace(wavelength_nm=None)].append(pair)
    samples: dict[Measurand, _Evaluated] = defaultdict(list)
    plots = []
    for measurand, part in spectra.items():
        known = sorted((p for p in part if p[0].measurand.wavelength_nm), key=_wavelength_nm)
        if len(known) >= _LEAST_SPECTRUM:
            plots.append(_spectrum_plot(measurand, known, order))
            part = [pair for pair in part if not pair[0].measurand.wavelength_nm]
        samples[measurand._replace(geometry=None)] += part
    columns = min(max(_MOST_ACROSS // len(order), 1), _MOST_COLUMNS)
    for measurand, part in samples.items():
        for start in range(0, len(part), columns):
            plots.append(_points_plot(measurand, part[start : start + columns], order))
    points = [pair for part in samples.values() for pair in part]
    return [_consistency_plot(points)] * (1 < len(points) <= _MOST_BARS) + plots


def _wavelength_nm(pair: tuple[Group, Consensus]) -> float:
    return pair[0].measurand.wavelength_nm or math.nan


def _d_label(part: _Evaluated) -> str:
    return "Degree of equivalence" + " / %" * part[0][1].relative


def _bars(axes: Axes, x: Any, y: Any, half: Any, included: Any, number: int) -> None:
    style: dict[str, Any] = style_of(number) | {"markersize": 4, "linestyle": "none"}
    axes.vlines(x, y - half, y + half, color=style["color"], linewidth=1)
    for state, face in ((1, style["color"]), (0, "white")):
        axes.plot(x, np.where(included == state, y, np.nan), markerfacecolor=face, **style)


def _consistency_plot(part: _Evaluated) -> Plot:
    def draw(figure: SubFigure) -> None:
        axes, places = figure.subplots(), np.arange(len(part))
        results = [result for _, result in part]
        colours = [COLOURS[0] if result.consistent else WARNING_COLOUR for result in results]
        axes.barh(places, [result.chi2 for result in results], color=colours, height=0.65)
        axes.vlines([r.chi2_limit for r in results], places - 0.5, places + 0.5, color="black")
        if max(result.chi2 / result.chi2_limit for result in results) > 10:
            axes.set_xscale("symlog", linthresh=10)
            axes.xaxis.set_major_formatter("{x:g}")
        style_axes(axes)
        names = [escape_label(format_measurand(group.measurand), 50) for group, _ in part]
        axes.set_yticks(places, names, fontsize="small")
        axes.set(xlabel="χ²", ylim=(len(part) - 0.5, -0.5))

    caption = "χ² before an interlaboratory term is added. The black line is its 95 % quantile."
    return Plot("consistency", caption, 1 + 0.19 * len(part), draw)


def _points_plot(sample: Measurand, part: _Evaluated, order: list[str]) -> Plot:
    def draw(figure: SubFigure) -> None:
        numbers = _Numbers.of(part, order)
        grid = figure.subplots(3, len(part), sharex=True, squeeze=False, height_ratios=(3, 2, 3))
        places = np.arange(len(numbers.labs))
        for row, ((group, result), (upper, middle, lower)) in enumerate(
            zip(part, grid.T, strict=True)
        ):
            half = COVERAGE * result.u_reference
            upper.axhspan(result.reference - half, result.reference + half, color="#dddddd")
            upper.axhline(result.reference, color="black", linewidth=0.8)
            lower.axhline(0, color="black", linewidth=0.8)
            value, expanded, adjusted, d, expanded_d, included = (n[row] for n in numbers[1:])
            for at, lab in enumerate(numbers.labs):
                _bars(upper, at, value[at], expanded[at], included[at], order.index(lab))
                _bars(lower, at, d[at], expanded_d[at], included[at], order.index(lab))
            sizes = relative_percent(np.array([expanded, adjusted]), value)
            if result.s:
                middle.plot(places, sizes[1], "D", color=COLOURS[0], markersize=4)
            middle.plot(places, sizes[0], "o", color="black", markersize=3.5)
            middle.set_ylim(0, 1.15 * np.nanmax(sizes, initial=0) or 1)
            own = group.measurand._replace(
                sample=None, polarization="unpolarized", quantity="value"
            )
            if own.geometry or own.wavelength_nm:
                upper.set_title(format_measurand(own).replace(", ", "\n"), fontsize="small")
            for axes in (upper, middle, lower):
                style_axes(axes)
                axes.tick_params(labelsize="x-small" if len(part) > 2 else "small")
            names = [escape_label(lab, 16) for lab in numbers.labs]
            crowded = max(map(len, names)) * len(names) * len(part) > 70
            lower.set_xticks(places, names, rotation=90 * crowded)
            lower.set_xlim(-0.6, len(places) - 0.4)
        labels = (quantity_label(sample), "U / %", _d_label(part))
        for axes, label in zip(grid[:, 0], labels, strict=True):
            axes.set_ylabel(label, fontsize="small")

    caption = (
        "Top: the reported values and the reference value (line and band), with their expanded "
        "uncertainties. Middle: those uncertainties as reported (black) and with any "
        "interlaboratory term (blue). Bottom: the degrees of equivalence d, with U(d). "
        "Every expanded uncertainty has k = 2."
    )
    return Plot(_title(sample), caption + _left_out(part), 4.9, draw)


def _spectrum_plot(measurand: Measurand, part: _Evaluated, order: list[str]) -> Plot:
    def draw(figure: SubFigure) -> None:
        numbers, x = _Numbers.of(part, order), np.array(list(map(_wavelength_nm, part)))
        grid = figure.subplot_mosaic("VUC;DDD", height_ratios=(1, 1.15))
        shift = 0.5 * np.diff(x).min() * np.linspace(-0.5, 0.5, len(numbers.labs))
        handles = []
        for at, lab in enumerate(numbers.labs):
            value, expanded, _, d, expanded_d, included = (n[:, at] for n in numbers[1:])
            known, number = np.isfinite(value), order.index(lab)
            line: dict[str, Any] = style_of(number) | {"linewidth": 1, "markersize": 2}
            grid["V"].plot(x[known], value[known], **line)
            grid["U"].plot(x[known], relative_percent(expanded / COVERAGE, value)[known], **line)
            _bars(grid["D"], x + shift[at], d, expanded_d, included, number)
            handles.append(Line2D([], [], **style_of(number)))
        grid["C"].plot(x, [result.chi2 for _, result in part], ".-", color="black", linewidth=1)
        limits = [result.chi2_limit for _, result in part]
        grid["C"].step(x, limits, "--", where="mid", color=WARNING_COLOUR, linewidth=1)
        grid["D"].axhline(0, color="black", linewidth=0.8)
        labels = {"V": quantity_label(measurand), "U": "u / %", "C": "χ²", "D": _d_label(part)}
        for key, label in labels.items():
            style_axes(grid[key])
            grid[key].set_ylabel(label, fontsize="small")
            grid[key].tick_params(labelsize="small")
            grid[key].set_rasterized(len(x) > 200)
        for key in "UC":
            grid[key].set_ylim(bottom=0)
        grid["D"].set_xlabel("Wavelength / nm", fontsize="small")
        names = [textwrap.fill(escape_label(lab), 22) for lab in numbers.labs]
        style: dict[str, Any] = {"frameon": False, "fontsize": "small", "ncols": 5}
        figure.legend(handles, names, loc="outside lower center", **style)

    caption = (
        "Top: the reported values, their relative standard uncertainties, and χ² with its 95 % "
        "quantile (dashed). Bottom: the degrees of equivalence d with U(d), k = 2, set slightly "
        "apart in wavelength."
    )
    return Plot(_title(measurand), caption + _left_out(part), 4.9, draw)


def _title(measurand: Measurand) -> str:
    return escape_label(format_measurand(measurand), 60)


def _left_out(part: _Evaluated) -> str:
    return _LEFT_OUT * any(not entry.include for group, _ in part for entry in group.entries)
