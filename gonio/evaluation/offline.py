"""Results from stored readings: of a run, finished or not, or of a lab's own table."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from gonio.config.bench import Bench, require_real_records
from gonio.config.files import Files
from gonio.config.presets import BenchLike, load_bench
from gonio.config.scan import Scan
from gonio.errors import RefusedError
from gonio.evaluation.context import Context
from gonio.evaluation.context_loading import context_for
from gonio.evaluation.results import evaluate_blocks
from gonio.evaluation.tabulated import geometry_keys
from gonio.formats.readings_in import ReadingsImport
from gonio.geometry.angles import Geometry, viewing_separation_deg
from gonio.model.arrays import Floats
from gonio.model.flags import Flag
from gonio.model.points import Points
from gonio.model.quantities import QUANTITIES, Quantity, quantity_named, scattered_quantity
from gonio.model.results import Results
from gonio.storage.run import Run
from gonio.storage.runfile import is_run_file, journal_path, require_new, write_new
from gonio.storage.setup import RunHistory, Setup, now_iso, software_versions
from gonio.storage.writer import read_any
from gonio.tables import Readings, read_bytes, read_readings
from gonio.tables.angular import is_simulated
from gonio.uncertainty.montecarlo import MAX_DRAWS, MIN_DRAWS

_MOST_COLLECTED = 1.1
EVALUATED_KINDS = ("scan", "plan", "table")  # the kinds of run whose readings give results


def open_run(path: Path) -> Run:
    """A run that was cut off, or is still going, is evaluated as far as it got."""
    run = read_any(path)
    if run.has_results or run.setup.kind not in EVALUATED_KINDS or not len(run.setup.points):
        return run
    context = context_for(run.bench, run.scan, run.setup.points, run.setup.quantity, [])
    return Run(path, run.setup, run.history, evaluate_blocks(context, run.blocks()), run.blocks)


def evaluate(
    source: Path,
    out: Path,
    bench: BenchLike | None = None,
    scan: Path | None = None,
    quantity: str | None = None,
    draws: int | None = None,
) -> Run:
    """`scan` gives the [sample] and [reference] sections; what was measured stays as it is."""
    if draws is not None and not MIN_DRAWS <= draws <= MAX_DRAWS:
        raise RefusedError(f"Monte Carlo takes {MIN_DRAWS:,} to {MAX_DRAWS:,} draws, not {draws:,}")
    require_new(out)
    if not (is_run_file(source) or journal_path(source).exists()):
        return _evaluate_table(source, out, bench, scan, quantity, draws)
    run = read_any(source)
    if run.setup.kind not in EVALUATED_KINDS:
        raise RefusedError(f"{source}: a {run.setup.kind} run cannot be evaluated again")
    if not len(run.setup.points):
        raise RefusedError(f"{source}: its plan has measured no point")
    if quantity not in (None, run.setup.quantity):
        raise RefusedError(f"{source}: was measured as {run.setup.quantity}, not as {quantity}")
    present = run.bench if bench is None else _in_place_of(run, load_bench(bench))
    described = run.scan
    if scan is not None:
        settings = run.scan.files.toml()["scan"] if run.scan else None
        described = _described(scan, settings, run.setup.points, run.setup.scan)
    notes = [*run.setup.notes, f"evaluated again on {now_iso()}, from {source.name}"]
    context = context_for(present, described, run.setup.points, run.setup.quantity, notes)
    setup = replace(
        _described_setup(run.setup, context, described, notes),
        bench_path="" if bench else run.setup.bench_path,
        software=run.setup.software | {"evaluated_with": software_versions()["gonio"]},
    )
    history = run.history
    if history.status == "running":
        history = replace(history, status="stopped", reason="evaluated before it was finished")
    return write_new(
        out, setup, history, run.blocks(), evaluate_blocks(context, run.blocks(), draws)
    )


def _described_setup(setup: Setup, context: Context, scan: Scan | None, notes: list[str]) -> Setup:
    bench, standard = context.bench, context.standard
    simulated = setup.simulated or bench.simulated or bool(standard and standard.simulated)
    if not simulated:
        require_real_records(bench)
    return replace(
        setup,
        bench=bench.files,
        scan=scan.files if scan else None,
        sample=scan.sample.name if scan else setup.sample,
        simulated=simulated,
        notes=tuple(dict.fromkeys([*bench.files.notes, *notes])),
    )


def _in_place_of(run: Run, bench: Bench) -> Bench:
    old, points = run.bench, run.setup.points
    if bench.method != old.method:
        raise bench.files.refuse(("method",), f"{run.path} was measured by {old.method}")
    for key, names in (("sources", points.source), ("detectors", points.detector)):
        for name in np.unique(names).tolist():
            if name not in getattr(bench, key):
                raise bench.files.refuse((key,), f"lacks {name!r}, which {run.path} used")
            if key == "detectors" and bench.detector_kind(name) != old.detector_kind(name):
                raise bench.files.refuse((key, name), f"is another kind than {run.path} used")
    return bench


def _described(
    path: Path, settings: dict[str, Any] | None, points: Points, stored: Files | None
) -> Scan:
    """A scan file's sample and standard, with the [scan] section that was really measured."""
    files = Files.open(path)
    content = files.toml()
    if settings is None:
        own = content.get("scan")
        settings = (
            {k: v for k, v in own.items() if k != "positions_mm"} if isinstance(own, dict) else {}
        )
        angles = np.unique(points.angles_deg, axis=0).tolist()
        settings |= {
            "geometries": angles,
            "wavelengths_nm": np.unique(points.wavelength_nm).tolist(),
        }
    content["scan"] = settings
    files.validate(Scan, content)  # here, so that a refusal names the line in the user's file
    geometries = settings["geometries"]
    named = {n: data for n, data in (stored.named if stored else {}).items() if n in geometries}
    return Scan.from_files(Files(files.name, tomli_w.dumps(content), files.folder, named))


def _evaluate_table(
    source: Path,
    out: Path,
    bench: BenchLike | None,
    scan: Path | None,
    quantity: str | None,
    draws: int | None,
) -> Run:
    readings = read_readings(data := read_bytes(source), str(source))
    if bench is None:
        raise RefusedError(
            f"{source}: a table of readings needs --bench, for its geometry and uncertainties"
        )
    present, notes = load_bench(bench), [f"{source.name}: {note}" for note in readings.notes]
    section = Files.open(scan).toml().get("scan") if scan else None
    stated = quantity or (section.get("quantity") if isinstance(section, dict) else None)
    measured = _quantity(readings, stated, notes)
    imported = ReadingsImport(readings, present, measured)
    notes += [f"{source.name}: {note}" for note in imported.notes()]
    described = _described(scan, None, imported.points, None) if scan else None
    context = context_for(present, described, imported.points, measured.name, notes)
    _check_standard(context, readings)
    results = evaluate_blocks(context, imported.blocks, draws)
    for point in np.flatnonzero(results.flags & Flag.NOT_MEASURED).tolist():
        side = "reference" if present.is_relative else "incident"
        cause = f"no {side} reading has this one's wavelength and polarization"
        imported.refuse_at(imported.first_rows[point], cause)
    for point in np.flatnonzero(_collected_share(present, results) > _MOST_COLLECTED).tolist():
        cause = "more light leaves the sample than reaches it; check the roles and the gains"
        imported.refuse_at(imported.first_rows[point], cause)
    setup = Setup(
        present.files, None, imported.points, source.stem, "table", measured.name,
        simulated=is_simulated(readings.table), attachments={source.name: data},
    )  # fmt: skip
    setup = _described_setup(setup, context, described, notes)
    return write_new(out, setup, RunHistory("complete", ended=now_iso()), imported.blocks, results)


def _collected_share(bench: Bench, results: Results) -> Floats:
    """Of the incident light, what the aperture takes in; less three times its uncertainty."""
    least = results.budget.value - 3 * results.budget.u
    if results.quantity.follows_beam:
        return least
    solid_angle_sr = bench.optics.aperture_area_mm2.value / bench.optics.distance_mm.value**2
    theta_deg = results.points.angles_deg[:, 0 if bench.reads_radiance else 2]
    return np.asarray(least * solid_angle_sr * abs(np.cos(np.radians(theta_deg))))


def _quantity(readings: Readings, stated: object, notes: list[str]) -> Quantity:
    table = readings.table
    if stated is None and table.has("quantity"):
        words = table.texts("quantity")
        table.refuse(words != words[0], "differs from the first row's", "quantity")
        stated = str(words[0]).lower() or None
    if stated is not None:
        return quantity_named(str(stated))
    angles = readings.angles_deg[readings.role == "reflected"]
    assumed = scattered_quantity(transmitted=len(angles) > 0 and bool((angles[:, 2] > 90).all()))
    for other in QUANTITIES.values():
        off_beam_deg = viewing_separation_deg(angles, other.into_beam(angles))
        if other.follows_beam and np.allclose(off_beam_deg, 0, atol=1e-3):
            notes.append(
                f"taken as a {assumed.noun}; for the {other.noun}, say --quantity {other.name}"
            )
    return assumed


def _check_standard(context: Context, readings: Readings) -> None:
    if context.standard is None or (geometry := context.standard.geometry) is None:
        return
    rows = np.flatnonzero(readings.role == "reference")
    (wanted,) = geometry_keys(np.array([geometry]))
    wrong = np.zeros(len(readings.role), dtype=bool)
    wrong[rows] = [key != wanted for key in geometry_keys(readings.angles_deg[rows])]
    readings.table.refuse(wrong, f"the standard's certificate holds for {Geometry(*geometry)} only")
