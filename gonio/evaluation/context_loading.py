"""Builds the context of an evaluation from a bench, a scan and the tables that they name."""

from pathlib import Path

import numpy as np

from gonio.config.bench import Bench
from gonio.config.fields import Curve
from gonio.config.scan import Scan
from gonio.errors import RefusedError
from gonio.evaluation.bench_effects import check_components
from gonio.evaluation.context import Context
from gonio.evaluation.sample_effects import fluorescence_correction
from gonio.evaluation.standard_loading import load_standard
from gonio.evaluation.tabulated import TabulatedSpectra
from gonio.model.arrays import Floats
from gonio.model.points import Points
from gonio.model.quantities import quantity_named
from gonio.storage.runfile import HDF5_MAGIC, read_run
from gonio.tables import read_fluorescence, read_stokes


def context_for(
    bench: Bench, scan: Scan | None, points: Points, quantity: str, notes: list[str]
) -> Context:
    """Load and check all that the evaluation of these points will need.

    Call it before a run, so that nothing is refused only after the readings have been taken.

    Args:
        bench: The bench.
        scan: The scan, or None for a table of readings that comes without one.
        points: The points of the run.
        quantity: The name of the measured quantity.
        notes: A list to which the calibrations used and the assumptions made are appended.

    Raises:
        RefusedError: The scan does not suit the bench, or a table does not cover the points.
    """
    if bench.is_relative and (scan is None or scan.reference is None):
        cause = f"{bench.name} measures relative to a standard, so needs a [reference] section"
        if scan is None:
            raise RefusedError(f"{cause}: give a scan file with --scan")
        raise scan.files.refuse(("reference",), cause)
    check_components(bench)
    uniformity_rel = _note_calibrations(bench, scan, notes)
    measurable = points.take((points.refusal == "") & (points.parent < 0))
    _check_curves(bench, measurable, scan)
    if scan is None:
        return Context(bench, points, bench.optics.bandwidth_nm, quantity_named(quantity))
    if scan.reference and not bench.is_relative:
        raise scan.files.refuse(("reference",), f"{bench.name} is absolute, and uses no standard")
    if scan.sample.stokes and "polarizer" in bench.instruments:
        cause = f"this correction is for unpolarized light, and {bench.name} has a polarizer"
        raise scan.files.refuse(("sample", "stokes"), cause)
    settings, sample, fluorescence = scan.scan, scan.sample, None
    if name := sample.fluorescence:
        if sample.fluorescent is False:
            cause = "is false, but the sample has a table of its fluorescence"
            raise scan.files.refuse(("sample", "fluorescent"), cause)
        fluorescence = read_fluorescence(scan.files.read(name, "sample", "fluorescence"), name)
        notes += [f"{name}: {note}" for note in fluorescence.notes]
    scanned_deg = (measurable if len(measurable) else points).angles_deg
    context = Context(
        bench=bench,
        points=points,
        bandwidth_nm=settings.bandwidth_nm or bench.optics.bandwidth_nm,
        quantity=quantity_named(quantity),
        slopes=settings.slopes,
        target_u_rel=settings.target_u_rel,
        uniformity_rel=uniformity_rel,
        standard=load_standard(scan, scanned_deg, notes),
        stokes=_load_stokes(scan, notes),
        fluorescence=fluorescence,
        sample=sample,
    )
    if len(measurable):
        _check_tables(context, measurable)
    return context


def _note_calibrations(bench: Bench, scan: Scan | None, notes: list[str]) -> float | None:
    """Note each calibration record in use, and refuse one that is for another sample.

    Returns the sample's relative uniformity: from a record that measured it, or else the scan's.
    """
    uniformity_rel = scan.sample.uniformity_rel if scan else None
    sample_name = scan.sample.name if scan else None
    for number, (path, record) in enumerate(zip(bench.calibrations, bench.records, strict=True)):
        if record.sample not in (None, sample_name):
            cause = f"{path} holds only for the sample {record.sample!r}"
            raise bench.files.refuse(("calibrations", number), cause)
        if record.uniformity_rel is not None:
            uniformity_rel = record.uniformity_rel
        origin = f", from {record.run}" if record.run else ""
        notes.append(f"uses the {record.kind} calibration {path} of {record.date}{origin}")
    return uniformity_rel


def _load_stokes(scan: Scan, notes: list[str]) -> TabulatedSpectra | None:
    """Read s1 and s2 from the table or the earlier run that `sample.stokes` names, if any."""
    if (name := scan.sample.stokes) is None:
        return None
    data = scan.files.read(name, "sample", "stokes")
    if not data.startswith(HDF5_MAGIC):
        table = read_stokes(data, name)
        notes += [f"{name}: {note}" for note in table.notes]
        columns = np.column_stack([table.s1, table.s2])
        return TabulatedSpectra(name, table.angles_deg, table.wavelength_nm, columns)
    results = read_run(Path(name), data).results
    rows = np.isfinite(results.budget.value)
    if "s1" not in results.budgets or not rows.any():
        raise scan.files.refuse(("sample", "stokes"), f"{name} holds no Stokes analysis")
    columns = np.column_stack([results.budgets[key].value for key in ("s1", "s2")])
    points = results.points.take(rows)
    return TabulatedSpectra(name, points.angles_deg, points.wavelength_nm, columns[rows])


def _check_curves(bench: Bench, points: Points, scan: Scan | None) -> None:
    """Refuse points beyond a curve of the bench file that their evaluation needs."""
    wavelength_nm, is_stokes = points.wavelength_nm, "stokes" in points.polarization[:1]
    needed: list[tuple[tuple[str, ...], object, Floats]] = [
        (("optics", "wavelength_error_nm"), bench.optics.wavelength_error_nm, wavelength_nm)
    ]
    if bench.analyzer and is_stokes:
        needed.append(
            (("analyzer", "retardance_deg"), bench.analyzer.retardance_deg, wavelength_nm)
        )
    for name, detector in bench.detectors.items():
        own_nm = wavelength_nm[points.detector == name]
        keys = ("efficiency", "spectral_stray_rel", *(() if is_stokes else ("polarization",)))
        needed += [(("detectors", name, key), getattr(detector, key), own_nm) for key in keys]
    if scan and scan.sample.fluorescence and not bench.monochromatic_source:
        for name, source in bench.sources.items():
            own_nm = wavelength_nm[points.source == name]
            needed.append((("sources", name, "spectrum"), source.spectrum, own_nm))
    for key_path, stated, own_nm in needed:
        if isinstance(stated, Curve):
            low_nm, high_nm = stated.wavelength_nm[0], stated.wavelength_nm[-1]
            if len(outside_nm := own_nm[(own_nm < low_nm) | (own_nm > high_nm)]):
                cause = f"covers {low_nm:g} to {high_nm:g} nm, not {outside_nm[0]:g} nm"
                raise bench.files.refuse(key_path, f"{cause}, and is never extrapolated")


def _check_tables(context: Context, points: Points) -> None:
    """Refuse points that the standard, the fluorescence or the polarization data do not cover."""
    if context.standard:
        brdf = context.standard.at(points.angles_deg, points.wavelength_nm)[:, 0]
        if (brdf <= 0).any():
            at_nm = points.wavelength_nm[brdf <= 0][0]
            raise RefusedError(f"{context.standard.table.name}: is not above 0 at {at_nm:g} nm")
    fluorescence_correction(context, points)  # this and the calls below only serve to raise
    if context.stokes is None or points.polarization[0] == "stokes":
        return
    for name, detector in context.bench.detectors.items():
        own = points.take(points.requested & (points.detector == name))
        if detector.senses_polarization and len(own):
            context.stokes.at(own.angles_deg, own.wavelength_nm)
