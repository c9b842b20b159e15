"""Chooses the plots that suit a run's results, and puts them into figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from gonio.errors import RefusedError, suggest
from gonio.report import curves, maps
from gonio.report.figures import Plot, compose_figure, draw_stamp, escape_label
from gonio.report.series import PointGrouper
from gonio.storage.run import Run

_MOST_IN_A_COLUMN = 3


def stamp_of(run: Run) -> str:
    """Return the warning that each plot and page of a run carries, or "" if it needs none."""
    warnings = []
    if run.simulated:
        warnings.append("SIMULATED")
    if not run.complete:
        warnings.append("UNFINISHED")
    if run.has_results and run.results.incomplete:
        warnings.append("INCOMPLETE BUDGET")
    return ", ".join(warnings)


def plots_of(run: Run) -> dict[str, Plot]:
    """Return the plots that a run's points support, by name. Without a result there are none."""
    results = run.results
    measured = np.flatnonzero(np.isfinite(results.budget.value))
    if not len(measured):
        return {}
    grouper = PointGrouper(results)
    families = grouper.curves()
    plots = {name: curves.values_plot(results, family) for name, family in families.items()}
    if (hemispheres := grouper.hemispheres()).groups:
        plots["hemisphere"] = maps.hemisphere_plot(results, hemispheres)
    if (surfaces := grouper.surfaces()).groups:
        plots["positions"] = maps.surface_plot(results, surfaces)
    first = next(iter(families.values()), None) or grouper.every_point()
    if "dop" in results.budgets:
        plots["stokes"] = curves.stokes_plot(results, first)
    if first.point_label is None:  # its x axis is a real variable
        plots["budget"] = curves.budget_plot(results, first)
    elif len(nonzero := measured[results.budget.value[measured] != 0]):
        plots["budget"] = curves.point_budget_plot(results, int(nonzero[0]))
    return plots


def figures_of(run: Run) -> dict[str, Figure]:
    """Return a figure for each plot, by the plot's name."""
    return {
        name: compose_figure([plot], stamp_of(run), run.sample)
        for name, plot in plots_of(run).items()
    }


def overview(run: Run, only: Sequence[str] = ()) -> Figure:
    """Return one figure with all of a run's plots, or with those named in `only`."""
    if not (plots := plots_of(run)):
        raise RefusedError(f"{run.path}: no point has a result, so there is nothing to plot")
    for name in only:
        if name not in plots:
            raise RefusedError(f"{run.path}: has no plot {name!r}; {suggest(name, plots)}")
    chosen = [plots[name] for name in dict.fromkeys(only or plots)]
    columns = 2 if len(chosen) > _MOST_IN_A_COLUMN else 1
    return compose_figure(chosen, stamp_of(run), run.sample, columns)


def side_by_side(runs: Sequence[Run]) -> Figure:
    """Return one figure with the first plot of values of each run, next to each other."""
    figure = Figure(figsize=(5.8 * len(runs), 4.2), layout="constrained")
    for part, run in zip(figure.subfigures(1, len(runs), squeeze=False).flat, runs, strict=True):
        grouper = PointGrouper(run.results)
        family = next(iter(grouper.curves().values()), None) or grouper.every_point()
        upper, lower = part.subplots(2, sharex=True, height_ratios=(3, 1))
        curves.draw_values(upper, lower, run.results, family)
        if len(family.groups) > 1:
            upper.legend(frameon=False, fontsize="small")
        part.suptitle(escape_label(run.sample), x=0.02, ha="left", weight="bold")
        draw_stamp(part, stamp_of(run))
    return figure
