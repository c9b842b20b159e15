"""Runs with chosen results, made without measuring, for the tests of reports and exports."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from gonio.config.files import Files
from gonio.config.presets import load_bench
from gonio.config.scan import load_scan
from gonio.geometry.angles import directions, separation_deg
from gonio.model.flags import Flag
from gonio.model.points import Points
from gonio.model.results import STOKES_OUTPUTS, Results
from gonio.storage.run import Run
from gonio.storage.runfile import write_new
from gonio.storage.setup import RunHistory, Setup
from gonio.uncertainty.budget import Budget, Component
from gonio.uncertainty.inputs import Input

from helpers.running import scan_of

AWKWARD = '=1+1 <b>&"'
LAB = {
    "name": "Example Institute",
    "street": "Example Street",
    "building_nr": "1",
    "postal_code": "12345",
    "city": "Exampleton",
    "country": "Germany",
    "country_code": "DE",
    "contact_person": "Head of the laboratory",
    "email": "lab@example.org",
    "traceability": "Traceable to the metre.",
}


def glossy(points, width_deg=25):
    """A lobe about the mirror direction, on a floor that is brighter on the side of φr = 90°."""
    source, viewed = directions(points.angles_deg)
    off_deg = separation_deg(source * (-1, -1, 1), viewed)
    return 0.1 + 0.02 * viewed[:, 1] + 0.3 * np.exp(-((off_deg / width_deg) ** 2))


def made_run(
    geometries=("0:45",),
    wavelengths_nm=(550,),
    value=0.3,
    *,
    name="Tile",
    lab=None,
    records=None,
    measurand="brdf",
    flags=None,
    simulated=False,
    status="complete",
    **settings,
):
    """`value` may be a function of the points. Its u is 0.5 %: 0.4 % shared and 0.3 % noise."""
    scan = load_scan(scan_of("ptfe", geometries, wavelengths_nm, sample={"name": name}, **settings))
    points = _points(scan)
    size = len(points)
    values = np.broadcast_to(value(points) if callable(value) else value, size).astype(float)
    flagged = np.zeros(size, dtype=np.int64)
    for row, flag in (flags or {}).items():
        flagged[row] = flag
    values[(flagged & (Flag.REFUSED | Flag.NOT_MEASURED)) > 0] = np.nan
    points.refusal[(flagged & Flag.REFUSED) > 0] = "the detector would shadow the beam"
    budgets = {measurand: _budget(values)}
    if scan.scan.polarization == "stokes":
        stokes = zip(STOKES_OUTPUTS, (0.3, -0.4, 0.01, 0.5001), strict=True)
        budgets |= {key: _budget(each + 0 * values) for key, each in stokes}
    missing = {"fluorescence": np.isfinite(values)}
    results = Results(points, measurand, budgets, flagged, missing, np.full(size, np.nan))
    content = load_bench("rosi").files.toml() | {"lab": lab or {}}
    content["calibrations"] = list(records or ())
    named = {file: tomli_w.dumps(record).encode() for file, record in (records or {}).items()}
    bench = Files("bench.toml", tomli_w.dumps(content), None, named)
    setup = Setup(bench, scan.files, points, name, simulated=simulated)
    return Run(Path("made.h5"), setup, RunHistory(status), results, lambda: iter(()))


def without_scan(run, kind):
    setup = replace(run.setup, scan=None, kind=kind, attachments={"readings.csv": b"..."})
    return Run(run.path, setup, run.history, run.results, run.blocks)


def saved(run, path):
    write_new(path, run.setup, run.history, (), run.results)
    return path


def _points(scan):
    settings = scan.scan
    shape = (len(settings.positions_mm), len(scan.angles_deg), len(settings.wavelengths_nm))
    place, geometry, band = np.indices(shape).reshape(3, -1)
    size = len(band)
    return Points(
        scan.angles_deg[geometry],
        np.array(settings.positions_mm, dtype=float)[place],
        np.array(settings.wavelengths_nm, dtype=float)[band],
        np.full(size, settings.polarization),
        place * shape[1] + geometry,
        0 * band,
        np.full(size, "lamp"),
        np.full(size, "silicon"),
        np.ones(size, dtype=bool),
        np.full(size, "", dtype=object),
    )


def _budget(values):
    shared = Input.of("area", 1.0, 0.004, effect="solid-angle")
    noise = Input.of("signal", np.ones(len(values)), 0.003, type="A", effect="noise")
    own, slope = np.arange(len(values)), np.nan_to_num(values)
    return Budget(values, (Component(shared, 0 * own, slope), Component(noise, own, slope)))
