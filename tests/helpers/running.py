"""Short ways to run a simulated scan and the command line."""

import contextlib
import csv
import io
from typing import NamedTuple

import tomli_w

import gonio
from gonio.cli import main
from gonio.config.presets import preset_paths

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
