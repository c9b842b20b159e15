"""Write ASTM E1392 text, in the dialect of Cornell's BRDF database."""

from typing import NamedTuple

import numpy as np

from gonio.errors import RefusedError
from gonio.formats import statements
from gonio.formats.export_format import ExportFormat
from gonio.formats.rows import (
    measured_rows,
    require_one_polarization,
    require_one_position,
)
from gonio.formats.statements import one_line
from gonio.model.arrays import Floats, Ints
from gonio.model.quantities import BRDF
from gonio.storage.run import Run


class _Matrix(NamedTuple):
    """Results with a row for each geometry and a column for each wavelength, without gaps."""

    angles_deg: Floats
    wavelengths_nm: Floats
    brdf: Floats
    dropped: int  # the number of results whose geometry lacks one of the wavelengths
    has_repeats: bool  # some point was measured more than once, and its results are averaged


def astm_text(run: Run) -> list[str]:
    """Return the file's text: a row for each geometry, and a column for each wavelength."""
    rows = measured_rows(run)
    require_one_position(run, rows, "astm")
    polarization = require_one_polarization(run, rows, "astm")
    matrix = _matrix(run, rows)
    bands = [f"{nm:.10g}nm" for nm in matrix.wavelengths_nm]
    keywords = {
        "LAB_NAME": run.bench.lab.name,
        "SAMPLE_NAME": run.sample,
        "MEAS_NAME": run.setup.run_id,
        "SIMULATED": "true" if run.simulated else "",
        "NUM_POINTS": str(len(matrix.angles_deg)),
        "VARS": ",".join(["theta_i", "phi_i", "theta_s", "phi_s", *bands]),
    }
    table = np.hstack([np.radians(matrix.angles_deg), matrix.brdf])
    return [
        statements.comment_lines(_comments(run, rows, matrix, polarization)),
        *(f"{keyword} {one_line(text)}\n" for keyword, text in keywords.items() if text),
        *(",".join(map(repr, row)) + "\n" for row in table.tolist()),
    ]


def _matrix(run: Run, rows: Ints) -> _Matrix:
    """Arrange the results by geometry, in the order of the scan, and by wavelength."""
    points = run.results.points
    geometries, first_row, geometry = np.unique(
        points.angles_deg, axis=0, return_index=True, return_inverse=True
    )
    wavelengths_nm, band = np.unique(points.wavelength_nm, return_inverse=True)
    cell = geometry.ravel() * len(wavelengths_nm) + band
    size = len(geometries) * len(wavelengths_nm)
    if len(np.unique(cell)) < size:
        raise RefusedError(
            f"{run.path}: its geometries have different wavelengths, and astm has one list for "
            "all; use bird, dcc or results"
        )
    counts = np.bincount(cell[rows], minlength=size).reshape(len(geometries), -1)
    sums = np.bincount(cell[rows], run[BRDF.column][rows], size).reshape(len(geometries), -1)
    measured_bands = np.flatnonzero(counts.any(axis=0))
    complete = [index for index in np.argsort(first_row) if counts[index, measured_bands].all()]
    if not complete:
        raise RefusedError(
            f"{run.path}: no geometry has a result at every wavelength, as astm needs; "
            "use bird, dcc or results"
        )
    kept = np.ix_(complete, measured_bands)
    return _Matrix(
        geometries[complete],
        wavelengths_nm[measured_bands],
        sums[kept] / counts[kept],
        dropped=len(rows) - int(counts[kept].sum()),
        has_repeats=bool(counts.max() > 1),
    )


def _comments(run: Run, rows: Ints, matrix: _Matrix, polarization: str) -> list[str]:
    omitted = ["the uncertainties, and which point has which flag"]
    if matrix.dropped:
        omitted.append(f"{matrix.dropped} result(s) of geometries that lack a wavelength")
    if "dop" in run.results.budgets:
        omitted.append("the Stokes parameters")
    comments = [
        *statements.warnings_of(run, rows),
        statements.CONVENTION,
        f"The angles below are in radians, and the BRDF in 1/sr. Incident light: {polarization}.",
    ]
    if matrix.has_repeats:
        comments.append("Repeated points are averaged.")
    return [
        *comments,
        statements.describe_omissions(run, rows, *omitted),
        *statements.caveats(run, rows),
        statements.describe_origin(run),
    ]


ASTM = ExportFormat(
    label="ASTM E1392", suffix=".astm", media_type="text/plain", write=astm_text, only_for=BRDF
)
