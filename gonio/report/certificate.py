"""The calibration report: one HTML file that prints on A4."""

import re
from collections import Counter
from functools import cache
from pathlib import Path, PureWindowsPath

import numpy as np

from gonio.config.bench import Lab
from gonio.config.fields import InputEstimate
from gonio.formats import statements
from gonio.formats.accounting import budget_warnings
from gonio.model.arrays import Floats
from gonio.report import listings
from gonio.report.convention import convention_figure
from gonio.report.pages import data_url, picture_of, render, write_page
from gonio.report.plots import plots_of, stamp_of
from gonio.report.table import TextTable, truncated_list
from gonio.report.wording import format_duration, format_geometry, percent
from gonio.storage.run import Run
from gonio.uncertainty.rounding import rounded

_MOST_NAMED = 6
_MOST_REMARKS = 30
_POLARIZATIONS = {
    "unpolarized": "unpolarized",
    "s": "s-polarized",
    "p": "p-polarized",
    "stokes": "unpolarized; the light from the sample was analysed",
}


def report_html(run: Run) -> str:
    """Return a run's calibration report as a self-contained HTML page."""
    results, stamp = run.results, stamp_of(run)
    plots = plots_of(run)
    if len(run) == 1:
        plots.pop("points", None)
    pictures = {name: picture_of(plot, stamp) for name, plot in plots.items()}
    budget_picture = pictures.pop("budget", None)
    title = f"Calibration report: {run.sample}"
    return render(
        "certificate",
        title=f"{title} ({stamp})" if stamp else title,
        footer="Calibration report " + re.sub(r"[^0-9A-Za-z-]", "", run.setup.run_id),
        stamp=stamp,
        warnings=statements.status_warnings(run),
        budget_warnings=budget_warnings(results),
        lab=run.bench.lab,
        address=_address(run.bench.lab),
        summary=_summary(run),
        quantity=results.quantity,
        convention=_convention_image(),
        method=run.bench.method,
        method_description=statements.describe_method(run),
        conditions=_conditions(run),
        traceability=_traceability(run),
        records=_records(run),
        pictures=pictures.values(),
        listings=list(listings.listings(run)),
        budget=listings.budget_table(results),
        budget_picture=budget_picture,
        missing=listings.missing_table(results),
        remarks=_remarks(run),
        instruments=_instruments(run),
        software=", ".join(
            f"{name.replace('_', ' ')} {version}" for name, version in run.setup.software.items()
        ),
    )


def write_report(run: Run, out: Path | None) -> None:
    """Write a run's calibration report to a file, or for None to standard output."""
    write_page(report_html(run), out)


@cache
def _convention_image() -> str:
    return data_url(convention_figure())


def _address(lab: Lab) -> list[str]:
    town = ", ".join(filter(None, (f"{lab.postal_code} {lab.city}".strip(), lab.country)))
    lines = (f"{lab.street} {lab.building_nr}".strip(), town, lab.contact_person, lab.email)
    return list(filter(None, lines))


def _summary(run: Run) -> dict[str, str]:
    """Return the facts at the head of the report, by label. The page omits empty ones."""
    sample, points = run.scan.sample if run.scan else None, run.results.points
    geometries = list(dict.fromkeys(map(tuple, points.angles_deg.tolist())))
    listed = "; ".join(map(format_geometry, geometries[:_MOST_NAMED]))
    if len(geometries) > _MOST_NAMED:
        theta_i, _, theta_r, _ = (_format_range(angles, "°") for angles in points.angles_deg.T)
        listed = f"{len(geometries):,}, with θi {theta_i} and θr {theta_r}"
    measured = int(np.isfinite(run.results.budget.value).sum())
    count = f"{len(run):,}"
    if measured < len(run):
        count += f", of which {measured:,} have a result"
    dates = dict.fromkeys(filter(None, (run.setup.started[:10], run.history.ended[:10])))
    return {
        "Sample": run.sample,
        "Description": sample.description if sample else "",
        "Size": statements.describe_size(sample) if sample else "not stated",
        "Customer": sample.customer if sample else "",
        "Quantity": run.results.quantity.title,
        "Geometry" if len(geometries) == 1 else "Geometries": listed,
        "Wavelength": _format_range(points.wavelength_nm, " nm"),
        "Points": count,
        "Evaluated" if run.setup.kind == "table" else "Measured": " to ".join(dates),
        "Identifier": run.setup.run_id,
    }


def _format_range(values: Floats, unit: str) -> str:
    low, high = (f"{round(float(end), 3):g}{unit}" for end in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _conditions(run: Run) -> dict[str, str]:
    """Return the conditions of the measurement, by label. The page omits empty ones."""
    bench, optics, points = run.bench, run.bench.optics, run.results.points
    states = dict.fromkeys(points.polarization.tolist())
    light = "; ".join(_POLARIZATIONS.get(state, state) for state in states)
    if f"{run.results.measurand}_s" in run.results.budgets:
        light += ", as the mean of s and p"
    ring_half_angle_deg = np.degrees(
        np.arctan(np.sqrt(optics.aperture_area_mm2.value / np.pi) / optics.distance_mm.value)
    )
    half_angles_deg = [optics.fixed_half_angle_deg, ring_half_angle_deg]  # source, then detector
    if bench.source_on_ring:
        half_angles_deg.reverse()
    room_c = statements.room_temperatures_c(run)
    positions = np.unique(points.position_mm, axis=0)
    position = "({:g}, {:g}) mm".format(*positions[0]) if positions.any() else "the centre"
    duration_s = run.history.duration_s
    return {
        "Bench": " — ".join(filter(None, (bench.name, bench.description))),
        "Described in": bench.publication,
        "Incident light": light,
        "Spectral bandwidth": f"{statements.bandwidth_nm(run):g} nm (FWHM)",
        "Half-angles": "{:.2g}° of the illumination, {:.2g}° of the detection".format(
            *half_angles_deg
        ),
        "Areas": f"{optics.spot_diameter_mm:g} mm lit and {optics.field_of_view_mm:g} mm viewed, "
        "as diameters along the normal",
        "Place on the sample": position if len(positions) == 1 else f"{len(positions):,} positions",
        "Readings": _readings(run),
        "Room temperature": _format_range(room_c.round(1), " °C")
        if len(room_c)
        else "not in the run file",
        "Duration": format_duration(duration_s) if duration_s else "",
    }


def _readings(run: Run) -> str:
    """Say how many readings were taken, or where they came from."""
    if run.setup.kind == "table":
        return f"imported from {', '.join(run.setup.attachments)}"
    if run.setup.kind == "combined":
        return "those of several repeated runs, whose results are combined here"
    if run.scan is None:
        return ""
    if target := run.scan.scan.target_u_rel:
        return f"as many as a statistical uncertainty of {percent(target)} needs"
    return f"{run.scan.scan.readings} of the sample's signal for each point"


def _traceability(run: Run) -> list[str]:
    optics = run.bench.optics
    paragraphs = [
        run.bench.lab.traceability or "The laboratory has made no statement of traceability."
    ]
    if run.simulated:
        paragraphs.insert(
            0, "Simulated values are traceable to nothing. What follows describes the bench."
        )
    if standard := statements.describe_standard(run):
        paragraphs.append(standard)
    elif run.results.quantity.per_solid_angle and not run.bench.is_relative:
        area = _format_estimate(optics.aperture_area_mm2, "mm²")
        distance = _format_estimate(optics.distance_mm, "mm")
        paragraphs.append(
            f"The scale rests on the aperture's area, {area}, and its distance, {distance}; "
            "u is a standard uncertainty."
        )
    return paragraphs


def _format_estimate(estimate: InputEstimate, unit: str) -> str:
    value, u = rounded(estimate.value, estimate.standard_u)
    return f"{value} {unit} (u = {u} {unit})".replace(" ", "\N{NO-BREAK SPACE}")


def _records(run: Run) -> TextTable:
    """Return the table of the calibration records that the bench applied."""
    rows = []
    for record in run.bench.records:
        kind = f"{record.kind} (simulated)" if record.simulated else record.kind
        valid_until = str(record.valid_until)
        if valid_until < run.setup.started[:10]:
            valid_until += " (EXPIRED)"
        origin = record.run_id[:8] or record.run
        rows.append((kind, str(record.date), valid_until, record.summary, origin))
    return TextTable(("Record", "Date", "Valid until", "Result", "Run"), rows, (0, 3, 4))


def _remarks(run: Run) -> list[str]:
    """Return the run's notes, why it ended early, and its log without repeats."""
    logged = Counter(text for _, text in run.history.log)
    remarks = [*run.setup.notes]
    if not run.complete and not any(run.history.reason in text for text in logged):
        remarks.append(run.history.reason)
    for text, count in logged.items():
        remarks.append(f"Logged {count} times: {text}" if count > 1 else f"Logged: {text}")
    if run.setup.scan:
        # The report goes to a customer, who should not see the lab's folders.
        for path in run.setup.scan.named:
            remarks = [text.replace(path, PureWindowsPath(path).name) for text in remarks]
    return truncated_list(list(filter(None, remarks)), _MOST_REMARKS)


def _instruments(run: Run) -> TextTable:
    drivers = {name: entry.driver for name, entry in run.bench.instruments.items()}
    rows = [
        (name, drivers.get(name, ""), identity) for name, identity in run.history.identities.items()
    ]
    return TextTable(("Instrument", "Driver", "Identity, as it reported it"), rows, (0, 1, 2))
