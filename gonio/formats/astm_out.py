"""Write ASTM E1392 text, in the dialect of Cornell's BRDF database."""

import numpy as np

from gonio.errors import RefusedError
from gonio.formats import common_out
from gonio.formats.common_out import one_line
from gonio.formats.export_format import ExportFormat
from gonio.model.quantities import BRDF
from gonio.storage.run import Run


def astm_text(run: Run) -> list[str]:
    """A row for each geometry, and a column for each wavelength."""
    rows = common_out.measured_rows(run)
    common_out.require_one_position(run, rows, "astm")
    light = common_out.one_polarization(run, rows, "astm")
    points = run.results.points
    geometries, first, geometry = np.unique(
        points.angles_deg, axis=0, return_index=True, return_inverse=True
    )
    wavelengths_nm, band = np.unique(points.wavelength_nm, return_inverse=True)
    cell = geometry.ravel() * len(wavelengths_nm) + band
    if len(np.unique(cell)) < len(geometries) * len(wavelengths_nm):
        raise RefusedError(
            f"{run.path}: its geometries have different wavelengths, and astm has one list for "
            "all; use bird, dcc or results"
        )
    counts, sums = (
        np.bincount(cell[rows], weights, len(geometries) * len(wavelengths_nm))
        .reshape(len(geometries), -1)
        for weights in (None, run[BRDF.column][rows])
    )  # fmt: skip
    bands = counts.any(axis=0)
    whole = np.array([at for at in np.argsort(first) if counts[at, bands].all()], dtype=np.intp)
    if not len(whole):
        raise RefusedError(
            f"{run.path}: no geometry has a result at every wavelength, as astm needs; "
            "use bird, dcc or results"
        )
    kept = np.ix_(whole, np.flatnonzero(bands))
    partial = len(rows) - counts[kept].sum()
    lost = (
        "the uncertainties, and which point has which flag",
        f"{partial} result(s) of geometries that lack a wavelength" * bool(partial),
        "the Stokes parameters" * ("dop" in run.results.budgets),
    )
    comments = [
        *common_out.warnings_of(run),
        common_out.CONVENTION,
        f"The angles below are in radians, and the BRDF in 1/sr. Incident light: {light}.",
        "Repeated points are averaged." * bool(counts.max() > 1),
        common_out.describe_omissions(run, rows, *lost),
        *common_out.caveats(run, rows),
        common_out.describe_origin(run),
    ]
    names = ["theta_i", "phi_i", "theta_s", "phi_s"]
    keywords = {
        "LAB_NAME": run.bench.lab.name,
        "SAMPLE_NAME": run.sample,
        "MEAS_NAME": run.setup.run_id,
        "SIMULATED": "true" * run.simulated,
        "NUM_POINTS": str(len(whole)),
        "VARS": ",".join(names + [f"{nm:.10g}nm" for nm in wavelengths_nm[bands]]),
    }
    table = np.hstack([np.radians(geometries[whole]), sums[kept] / counts[kept]])
    return [
        common_out.comment_lines(comments),
        *(f"{keyword} {one_line(text)}\n" for keyword, text in keywords.items() if text),
        *(",".join(map(repr, row)) + "\n" for row in table.tolist()),
    ]


ASTM = ExportFormat(
    label="ASTM E1392", suffix=".astm", media_type="text/plain", write=astm_text, only_for=BRDF
)
