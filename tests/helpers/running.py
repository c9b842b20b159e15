"""Short ways to run a simulated scan and the command line."""

import contextlib
import csv
import dataclasses
import io
from typing import NamedTuple

import numpy as np
import tomli_w

import gonio
from gonio.acquisition.direct import measure_directly
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.cli import main
from gonio.config.presets import preset_paths
from gonio.evaluation.results import evaluate_blocks

from helpers.wired import preset_content

STANDARD = preset_paths("csic")[1].with_name("standard.csv")
REFERENCE = {
    "certificate": str(STANDARD),
    "quantity": "radiance_factor",
    "geometry": "0:45",
    "k": 2,
}


def scan_of(simulate="lambertian", geometries=("0:45",), wavelengths_nm=(550,), **settings):
    """A scan's content. `sample` and `reference` add to those sections, the rest to [scan].

    Probes are off unless a test asks for them, since they would treble the time of most tests.
    """
    settings = {"probes": False} | settings
    sample = {"name": "Test", "size_mm": 50, "thickness_mm": 10, "simulate": str(simulate)}
    content = {"sample": sample | settings.pop("sample", {})}
    if reference := settings.pop("reference", None):
        content["reference"] = reference
    wavelengths = wavelengths_nm if isinstance(wavelengths_nm, dict) else list(wavelengths_nm)
    return content | {
        "scan": {"geometries": list(geometries), "wavelengths_nm": wavelengths, **settings}
    }


def write_toml(path, content):
    path.write_text(tomli_w.dumps(content), encoding="utf-8")
    return path


def simulate(folder, scan, bench="rosi", **options):
    """The finished run, and the simulated bench that knows the truth."""
    out = folder / f"run{len(list(folder.glob('*.h5')))}.h5"
    measurement = gonio.begin(scan, bench, out, simulate=True, **options)
    return measurement.run(), measurement.session.simulated


def directly(checked, seed=0, ideal=False, evaluated_as=None):
    """The results without a run file, and their errors against the truth as fractions."""
    simulated = simulated_bench(checked, Simulation(seed, ideal))
    context = checked.context
    if evaluated_as:
        context = dataclasses.replace(evaluated_as.context, points=context.points)
    results = evaluate_blocks(context, measure_directly(checked, simulated))
    points, state = results.points, results.points.polarization[0].replace("stokes", "unpolarized")
    truth = simulated.truth(points.angles_deg, points.wavelength_nm, state)
    return results, results.budget.value / np.where(truth > 0, truth, np.nan) - 1


def bench_with(folder, preset, **changes):
    """Keys are dotted paths with double underscores. None removes one."""
    content = preset_content(preset)
    for path, value in changes.items():
        *parents, key = path.split("__")
        section = content
        for parent in parents:
            section = section[parent]
        section.pop(key) if value is None else section.update({key: value})
    return write_toml(folder / f"bench{len(list(folder.glob('bench*')))}.toml", content)


def truth_of(run, simulated, **options):
    return simulated.truth(run.results.points.angles_deg, run["wavelength_nm"], **options)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))


def cli(*arguments):
    """Run a command in this process. A traceback fails the test."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            status = end.code or 0
    return Outcome(status, out.getvalue(), err.getvalue())
