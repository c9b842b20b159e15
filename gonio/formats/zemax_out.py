"""Write Zemax's tabular BSDF, whose scatter angles are centred on the specular ray.

The format needs values on a full grid of azimuths and radial angles. A scan that lies on such a
grid keeps it. Any other is resampled by linear interpolation between the measured directions, and
is refused if these are too sparse for that.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, KDTree

from gonio.errors import RefusedError
from gonio.formats import statements
from gonio.formats.export_format import ExportFormat
from gonio.formats.rows import (
    measured_rows,
    require_one_polarization,
    require_one_position,
)
from gonio.geometry.angles import Floats, Geometry, direction
from gonio.geometry.zemax_grid import from_zemax, to_zemax
from gonio.model.arrays import Ints
from gonio.model.quantities import BRDF
from gonio.storage.run import Run

# Up to θr = COVERED_DEG, every direction must be within MAX_GAP_DEG of a measured one.
COVERED_DEG = 70.0
MAX_GAP_DEG = 20.0
_SAME_DEG = 0.01  # directions that are closer count as one
# Gaps are sought at this many radial angles, which puts them at most 2° apart.
_GAP_SEARCH_RADIALS = 91
# For the total scatter, each radial step of the grid is split into this many, to follow a peak.
_INTEGRATION_SUBSTEPS = 16
# A scan on a grid lacks the nodes that are below the horizon or out of the bench's reach. Scattered
# directions give far more nodes than this, as each brings its own azimuth and radial angle.
_MAX_NODES_PER_POINT = 4
# A scan that ends within this angle of the horizon is taken to cover the hemisphere, since no bench
# reaches grazing angles. One that ends sooner has kept to a cone about the specular ray.
_HORIZON_MARGIN_DEG = 30
_ADVICE = 'measure the named set "zemax", which lies on the format\'s grid'


class _Grid(NamedTuple):
    """The azimuths and radial angles about the specular ray at which the table has values."""

    azimuth_deg: Floats
    radial_deg: Floats
    reach_deg: float  # from the specular ray, within which the data must be dense


class _Lobe:
    """The BRDF for one direction of incidence, interpolated over the viewing directions.

    In its methods, `theta` is θr and `phi` is φr − φi, both in degrees. If it is `mirrored`, each
    result also stands for its mirror image in the plane of incidence.

    It is made from N geometries (θi, φi, θr, φr), with their BRDF and its standard uncertainty.
    """

    def __init__(self, angles_deg: Floats, brdf: Floats, u_brdf: Floats, mirrored: bool) -> None:
        self.theta_i, self.phi_i = angles_deg[0, :2].tolist()
        theta, phi = angles_deg[:, 2], angles_deg[:, 3] - self.phi_i
        if mirrored:
            theta, phi = np.tile(theta, 2), np.r_[phi, -phi]
            brdf, u_brdf = np.tile(brdf, 2), np.tile(u_brdf, 2)
        projected = _project(theta, phi).round(6) + 0.0  # adding 0.0 turns -0.0 into 0.0
        # Results in the same direction are averaged.
        self._projected, first, same = np.unique(
            projected, axis=0, return_index=True, return_inverse=True
        )
        self._brdf = np.bincount(same.ravel(), brdf) / np.bincount(same.ravel())
        self._u_brdf = u_brdf[first]
        self._tree = KDTree(direction(theta[first], phi[first]))

    @cached_property
    def _mesh(self) -> Delaunay:
        return Delaunay(self._projected)

    def directions(self, azimuth_deg: Floats, radial_deg: Floats) -> tuple[Floats, Floats]:
        """Convert a grid to `theta` and `phi`, with a row for each azimuth."""
        nodes = np.broadcast_arrays(0.0, self.theta_i, azimuth_deg[:, None], radial_deg)
        angles = from_zemax(np.stack(nodes, axis=-1))
        return angles[..., 2], angles[..., 3]

    def nearest(self, theta: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """Return the angle in degrees to the nearest measured direction, and the BRDF there."""
        chord, index = self._tree.query(direction(theta, phi))
        return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))), self._brdf[index]

    def interpolate(self, theta: Floats, phi: Floats) -> Floats:
        """Return the BRDF, which is never negative and is 0 below the horizon.

        It is linear between the measured directions, and that of the nearest outside them.
        """
        gap_deg, nearest = self.nearest(theta, phi)
        between = LinearNDInterpolator(self._mesh, self._brdf)(_project(theta, phi))
        value = np.where(np.isnan(between) | (gap_deg < _SAME_DEG), nearest, between)
        return np.where(theta < 90, np.maximum(value, 0), 0.0)

    def is_steep(self, theta: Floats, phi: Floats) -> bool:
        """Whether any direction lies between results that differ by over half the peak.

        The part of a difference that twice the uncertainty at either end explains does not count.
        """
        inside = self._mesh.find_simplex(_project(theta, phi))
        corners = self._mesh.simplices[inside[inside >= 0]]
        highest = (self._brdf - 2 * self._u_brdf)[corners].max(axis=1)
        lowest = (self._brdf + 2 * self._u_brdf)[corners].min(axis=1)
        return bool((highest - lowest > abs(self._brdf.max()) / 2).any())

    def total_scatter(self, grid: _Grid) -> float:
        """Integrate f cos θr over the grid's extent, in steps finer than the grid's."""
        steps = np.linspace(grid.radial_deg[:-1], grid.radial_deg[1:], _INTEGRATION_SUBSTEPS + 1)
        edges = np.unique(steps.round(9))
        # The middles of cells that are 2° wide in azimuth.
        theta, phi = self.directions(np.arange(1.0, 360, 2), (edges[1:] + edges[:-1]) / 2)
        rings_sr = -2 * np.pi * np.diff(np.cos(np.radians(edges)))
        return float(
            (self.interpolate(theta, phi) * np.cos(np.radians(theta))).mean(axis=0) @ rings_sr
        )


class _Resampled(NamedTuple):
    """The results at one wavelength, prepared for writing."""

    rotations_deg: Floats
    incidences_deg: Floats
    lobes: list[_Lobe]  # for each rotation, one for each incidence
    totals: list[float]  # the total integrated scatter (TIS) of each lobe
    grid: _Grid
    mirrored: bool  # one side of the plane of incidence stands for both
    filled: int  # the number of nodes above the horizon that were not measured


def _project(theta: Floats, phi: Floats) -> Floats:
    """Project directions onto a plane, with θ as the radius and φ as the angle."""
    return np.asarray(theta[..., None] * direction(90, phi)[..., :2])


def zemax_text(run: Run, wavelength: str = "") -> list[str]:
    """Return the file's text. `wavelength` is in nm, and may be "" if the run has only one."""
    rows = _at_one_wavelength(run, measured_rows(run), wavelength)
    require_one_position(run, rows, "zemax")
    polarization = require_one_polarization(run, rows, "zemax")
    table = _resample(run, rows)
    return [statements.comment_lines(_comments(run, rows, table, polarization)), _body(table)]


def _resample(run: Run, rows: Ints) -> _Resampled:
    """Group the results into lobes and choose their grid. Refuse data that are too sparse."""
    angles = run.results.points.angles_deg[rows].round(6)
    brdf, u_brdf = run[BRDF.column][rows], run["u_brdf"][rows]
    rotations, incidences = np.unique(angles[:, 1]), np.unique(angles[:, 0])
    # The component of each viewing direction across the plane of incidence.
    across = np.sin(np.radians(angles[:, 3] - angles[:, 1])) * np.sin(np.radians(angles[:, 2]))
    has_both_sides = across.min() < -1e-6 and across.max() > 1e-6
    mirrored = len(rotations) == 1 and not has_both_sides
    lobes = []
    for phi_i, theta_i in product(rotations, incidences):
        in_lobe = (angles[:, 0] == theta_i) & (angles[:, 1] == phi_i)
        if not in_lobe.any():
            raise RefusedError(
                f"{run.path}: zemax needs every θi at every φi, "
                f"and θi = {theta_i:g}° has no result at φi = {phi_i:g}°"
            )
        lobes.append(_Lobe(angles[in_lobe], brdf[in_lobe], u_brdf[in_lobe], mirrored))
    # From all that was to be measured, so that an unfinished scan is not taken for a small cone.
    planned = run.results.points.angles_deg[run.results.points.refusal == ""]
    grid = _choose_grid(np.unique(planned.round(6), axis=0), len(lobes), mirrored)
    filled = 0
    for lobe in lobes:
        _require_no_gap(run, lobe, grid)
        theta, phi = _unmeasured_nodes(lobe, grid)
        _require_resolved_peak(run, lobe, theta, phi)
        filled += len(theta)
    totals = [lobe.total_scatter(grid) for lobe in lobes]
    return _Resampled(rotations, incidences, lobes, totals, grid, mirrored, filled)


def _comments(run: Run, rows: Ints, table: _Resampled, polarization: str) -> list[str]:
    comments = [*statements.warnings_of(run, rows), f"Sample: {run.sample}"]
    if run.bench.lab.name:
        comments.append(f"Laboratory: {run.bench.lab.name}")
    comments += [
        f"BRDF in 1/sr at {run['wavelength_nm'][rows[0]]:g} nm. Incident light: {polarization}.",
        "Angles are in degrees. The radial angle counts from the specular ray; azimuth 0 points "
        "from that ray towards the normal, and azimuths run anticlockwise as seen from above. "
        "The sample's rotation is the source's azimuth, from the mark on the sample.",
        *_resampling_notes(table),
    ]
    if (run[BRDF.column][rows] < 0).any():
        comments.append("Values below 0 are written as 0.")
    measured = measured_rows(run)
    omitted = ["the uncertainties, and which point has which flag"]
    if len(rows) < len(measured):
        omitted.append("the other wavelengths")
    if "dop" in run.results.budgets:
        omitted.append("the Stokes parameters")
    return [
        *comments,
        statements.describe_omissions(run, measured, *omitted),
        *statements.caveats(run, rows),
        statements.describe_origin(run),
    ]


def _resampling_notes(table: _Resampled) -> Iterator[str]:
    """Yield a sentence for each way in which the table departs from what was measured."""
    if table.mirrored:
        yield (
            "One side of the plane of incidence was measured; the other is taken to be its mirror "
            "image."
        )
    yield (
        f"{table.filled} value(s) above the horizon were not measured: they are interpolated "
        "linearly or, outside the measured directions, equal to the nearest. Below the horizon "
        "stands 0."
    )
    for lobe in table.lobes:
        gap_deg, _ = lobe.nearest(np.array(lobe.theta_i), np.array(180.0))
        if gap_deg >= _SAME_DEG:
            yield (
                f"At incidence {lobe.theta_i:g} the specular ray was not measured; the nearest "
                f"result is {gap_deg:.3g} degrees from it. A narrower peak is missing from the "
                "table."
            )
    yield (
        f"TIS is the integral of the BRDF times cos(theta_r), up to {table.grid.radial_deg[-1]:g} "
        "degrees from the specular ray, with the same filling."
    )
    if max(table.totals) > 1:
        yield f"A TIS above 1 is written as 1; the greatest is {max(table.totals):.4f}."


def _body(table: _Resampled) -> str:
    """Return the header and the data, which follow the comments."""
    if table.mirrored:
        symmetry = "PlaneSymmetrical"
    elif len(table.rotations_deg) > 1:
        symmetry = "Asymmetrical4D"
    else:
        symmetry = "Asymmetrical"
    lines = ["Source  Measured", f"Symmetry  {symmetry}"]
    lines += ["SpectralContent  Monochrome", "ScatterType  BRDF"]
    axes = {
        "SampleRotation": table.rotations_deg,
        "AngleOfIncidence": table.incidences_deg,
        "ScatterAzimuth": table.grid.azimuth_deg,
        "ScatterRadial": table.grid.radial_deg,
    }
    for name, angles_deg in axes.items():
        lines += [f"{name}  {len(angles_deg)}", _format_row(angles_deg)]
    lines += ["", "Monochrome", "DataBegin"]
    for lobe, total in zip(table.lobes, table.totals, strict=True):
        theta, phi = lobe.directions(table.grid.azimuth_deg, table.grid.radial_deg)
        lines += [f"TIS {min(total, 1):.6g}", *map(_format_row, lobe.interpolate(theta, phi))]
    return "\n".join([*lines, "DataEnd", ""])


def _format_row(values: Floats) -> str:
    return "\t".join(f"{value:.8g}" for value in values)


def _at_one_wavelength(run: Run, rows: Ints, wanted: str) -> Ints:
    """Return the rows at the wanted wavelength, or for "" at the only one."""
    names = np.array([f"{nm:.10g}" for nm in run["wavelength_nm"][rows]])
    known = list(dict.fromkeys(names.tolist()))
    if wanted in known or (not wanted and len(known) == 1):
        return np.asarray(rows[names == (wanted or known[0])])
    listed = ", ".join(known if len(known) < 9 else [*known[:3], "…", known[-1]])
    raise RefusedError(
        f"{run.path}: has results at {listed} nm, and a Zemax file holds one wavelength; "
        f"name it, as in --format zemax:{known[len(known) // 2]}"
    )


def _choose_grid(angles_deg: Floats, lobe_count: int, mirrored: bool) -> _Grid:
    """Return the scan's own grid if it has one, or else one that is finer than the scan."""
    _, _, azimuth, radial = to_zemax(angles_deg).T
    azimuth = np.minimum(azimuth, 360 - azimuth) if mirrored else azimuth
    full_turn_deg = 180.0 if mirrored else 360.0
    azimuths = np.unique(np.r_[0, azimuth[radial > _SAME_DEG].round(3), full_turn_deg])
    radials = np.unique(np.r_[0, radial.round(3)])
    points_per_lobe = len(angles_deg) / lobe_count
    horizon_deg = 90 + angles_deg[:, 0].max()  # the greatest radial angle above the surface
    # The scan lies on a grid if the combinations of its angles are not many more than its points.
    if (
        len(radials) > 2
        and np.diff(azimuths).max() <= 90
        and len(azimuths) * len(radials) < _MAX_NODES_PER_POINT * points_per_lobe
    ):
        # Unless the scan kept to a cone about the specular ray, the table goes on to the horizon.
        if horizon_deg - _HORIZON_MARGIN_DEG <= radials[-1] < horizon_deg:
            radials = np.append(radials, horizon_deg)
        return _Grid(azimuths, radials, radials[-1])
    # The points' mean spacing: the hemisphere has 2π sr, and its mirrored half π sr.
    spacing_deg = np.degrees(np.sqrt(np.radians(full_turn_deg) / points_per_lobe))
    step_deg = next((step_deg for step_deg in (5.0, 2.0) if step_deg < spacing_deg / 2), 1.0)
    # Fine near the specular ray, where a scan is often denser than elsewhere.
    near = np.arange(0, 10, step_deg / 5)
    far = np.arange(10, horizon_deg + step_deg, step_deg)
    return _Grid(np.arange(0, full_turn_deg + 1, 5.0), np.r_[near, far[far <= 180]].round(6), 180.0)


def _require_no_gap(run: Run, lobe: _Lobe, grid: _Grid) -> None:
    """Refuse a lobe in which some direction is too far from every measured one."""
    radial_deg = np.linspace(0, grid.reach_deg, _GAP_SEARCH_RADIALS)
    theta, phi = lobe.directions(np.arange(0, 360, 3.0), radial_deg)
    gap_deg = np.where(theta <= COVERED_DEG, lobe.nearest(theta, phi)[0], 0)
    if gap_deg.max() > MAX_GAP_DEG:
        worst = np.unravel_index(gap_deg.argmax(), gap_deg.shape)
        viewed = round(theta[worst]), round(phi[worst] + lobe.phi_i) % 360
        raise RefusedError(
            f"{run.path}: too sparse to resample for zemax: "
            f"{Geometry(lobe.theta_i, lobe.phi_i, *viewed)} is {gap_deg.max():.0f}° from the "
            f"nearest result, and {MAX_GAP_DEG:g}° is the limit; {_ADVICE}"
        )


def _unmeasured_nodes(lobe: _Lobe, grid: _Grid) -> tuple[Floats, Floats]:
    """Return `theta` and `phi` of the grid's nodes above the horizon that must be filled in."""
    theta, phi = lobe.directions(grid.azimuth_deg, grid.radial_deg)
    gap_deg, _ = lobe.nearest(theta, phi)
    unmeasured = (gap_deg >= _SAME_DEG) & (theta < 90)
    return theta[unmeasured], phi[unmeasured]


def _require_resolved_peak(run: Run, lobe: _Lobe, theta: Floats, phi: Floats) -> None:
    """Refuse a lobe that changes too fast to be interpolated in the given directions."""
    judged = theta <= COVERED_DEG
    if lobe.is_steep(theta[judged], phi[judged]):
        raise RefusedError(
            f"{run.path}: too sparse to resample for zemax: at θi = {lobe.theta_i:g}° the BRDF "
            f"changes by more than half its peak from one direction to the next; {_ADVICE}, "
            "or add directions about the peak"
        )


ZEMAX = ExportFormat(
    label="Zemax",
    suffix=".bsdf",
    media_type="text/plain",
    write=zemax_text,
    only_for=BRDF,
    one_wavelength=True,
)
