"""A run's results, budgets, readings and covariance as CSV, at full precision."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gonio.errors import RefusedError
from gonio.formats.export_format import ExportFormat
from gonio.model.blocks import DARK, Block, used_blocks
from gonio.storage.run import Run
from gonio.uncertainty.budget import BudgetLine

MAX_COVARIANCE_POINTS = 3000
_ROWS_AT_ONCE = 5000
_READING_COLUMNS = (
    *("role", "theta_i", "phi_i", "theta_r", "phi_r", "wavelength_nm", "signal", "polarization"),
    *("monitor", "gain", "range", "time_s", "point", "block", "dark_block", "used", "x_mm", "y_mm"),
    *("setting_deg", "ring_deg", "monitor_range", "aperture_c", "source", "detector", "quantity"),
    *("monochromator_nm", "simulated"),
)


def cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # A spreadsheet would take these for the beginning of a formula.
        return "'" + value if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    remaining = iter(rows)
    batch: list[Sequence[Any]] = [header]
    while batch:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([map(cell, row) for row in batch])
        yield text.getvalue()
        batch = list(islice(remaining, _ROWS_AT_ONCE))


def results_csv(run: Run) -> Iterator[str]:
    columns = run.columns
    return csv_text(list(columns), zip(*(each.tolist() for each in columns.values()), strict=True))


def budget_csv(run: Run) -> Iterator[str]:
    points = range(len(run))
    rows = ((point, *line, run.simulated) for point in points for line in run.budget(point))
    return csv_text(("point", *BudgetLine._fields, "simulated"), rows)


def covariance_csv(run: Run) -> Iterator[str]:
    if len(run) > MAX_COVARIANCE_POINTS:
        raise RefusedError(
            f"{run.path}: a covariance table is limited to {MAX_COVARIANCE_POINTS:,} points, and "
            f"this run has {len(run):,}; in Python, take run.uncertain()[points].covariance()"
        )
    covariance = run.uncertain().covariance()
    u = np.sqrt(covariance.diagonal())
    u[u == 0] = np.nan
    rows = (
        (a, b, each, correlation, run.simulated)
        for a, row in enumerate(covariance)
        for b, (each, correlation) in enumerate(
            zip(row.tolist(), (row / u / u[a]).clip(-1, 1).tolist(), strict=True)
        )
    )
    return csv_text(("point_a", "point_b", "covariance", "correlation", "simulated"), rows)


def readings_csv(run: Run) -> Iterator[str]:
    marks = np.array([(b.bracket, b.attempt, b.closes) for b in run.blocks()], int).reshape(-1, 3)
    used = used_blocks(marks[:, 0], marks[:, 1], marks[:, 2] > 0).tolist()
    rows = (row for pair in zip(run.blocks(), used, strict=False) for row in _rows(run, *pair))
    return csv_text(_READING_COLUMNS, rows)


def _rows(run: Run, block: Block, used: bool) -> Iterator[Sequence[Any]]:
    points, own = (
        run.setup.points,
        block.point >= 0 and block.role.removesuffix(DARK) == "reflected",
    )
    position = points.position_mm[block.point].tolist() if own else [math.nan] * 2
    analyzed = len(points) and points.polarization[0] == "stokes"
    last = (
        *(block.number, block.dark if block.dark >= 0 else "", used, *position, block.setting_deg),
        *(block.ring_deg, block.monitor_range, block.aperture_c, block.source, block.detector),
        *(run.setup.quantity, block.monochromator_nm, run.simulated),
    )
    monitors = block.monitor.tolist() or [math.nan] * len(block.time_s)
    served = _served(run, block, own)
    for signal, monitor, time_s in zip(
        block.signal.tolist(), monitors, block.time_s.tolist(), strict=True
    ):
        state = ("stokes" if analyzed else block.polarization, monitor, block.gain_v_per_a)
        for point, wavelength_nm, channel in served:
            value = signal if channel is None else signal[channel]
            first = (block.role, *block.asked_deg, wavelength_nm, value)
            yield *first, *state, block.range, time_s, point, *last


def _served(run: Run, block: Block, own: bool) -> list[tuple[int | str, float, int | None]]:
    """Point, wavelength and channel. Of a spectrum, only the wavelengths that were asked for."""
    if not block.is_spectrum:
        group = block.group if block.group >= 0 else block.point if own else ""
        return [(group, block.wavelength_nm, None)]
    points, kind = run.setup.points, run.bench.detector_kind(block.detector)
    if own:
        served = kind.served(block, points)
        return [(point, float(points.wavelength_nm[point]), channel) for point, channel in served]
    wavelengths_nm = (
        float(points.wavelength_nm[point])
        for point in points.in_view_of(0)
        if (points.source[point], points.detector[point]) == (block.source, block.detector)
    )
    return [("", nm, kind.channel(nm)) for nm in dict.fromkeys(wavelengths_nm)]


RESULTS = ExportFormat(
    label="Results (CSV)", suffix="-results.csv", media_type="text/csv", write=results_csv
)


BUDGET = ExportFormat(
    label="Budgets (CSV)", suffix="-budget.csv", media_type="text/csv", write=budget_csv
)


READINGS = ExportFormat(
    label="Readings (CSV)",
    suffix="-readings.csv",
    media_type="text/csv",
    write=readings_csv,
    needs_results=False,
)


COVARIANCE = ExportFormat(
    label="Covariance (CSV)", suffix="-covariance.csv", media_type="text/csv", write=covariance_csv
)
