"""Write Zemax's tabular BSDF, whose scatter angles are centred on the specular ray."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, KDTree

from gonio.errors import RefusedError
from gonio.formats import common_out
from gonio.formats.export_format import ExportFormat
from gonio.geometry.angles import Floats, Geometry, direction
from gonio.geometry.zemax_grid import from_zemax, to_zemax
from gonio.model.arrays import Ints
from gonio.model.quantities import BRDF
from gonio.storage.run import Run

# Up to this θr, no direction may be further than the gap from a measured one.
COVERED_DEG = 70.0
MAX_GAP_DEG = 20.0
_SAME_DEG = 0.01
_ADVICE = 'measure the named set "zemax", which lies on the format\'s grid'


class _Grid(NamedTuple):
    azimuth_deg: Floats
    radial_deg: Floats
    reach_deg: float  # from the specular ray, within which the data must be dense


class _Lobe:
    """What was measured for one incidence, with φ counted from φi."""

    def __init__(self, angles_deg: Floats, value: Floats, u: Floats, mirrored: bool) -> None:
        self.theta_i, self.phi_i = angles_deg[0, :2].tolist()
        theta, phi = angles_deg[:, 2], angles_deg[:, 3] - self.phi_i
        if mirrored:
            theta, phi, value, u = np.tile(theta, 2), np.r_[phi, -phi], *np.tile([value, u], 2)
        flat = _flat(theta, phi).round(6) + 0.0
        self._flat, first, same = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        self._value = np.bincount(same.ravel(), value) / np.bincount(same.ravel())
        self._u = u[first]
        self._tree = KDTree(direction(theta[first], phi[first]))

    @cached_property
    def _mesh(self) -> Delaunay:
        return Delaunay(self._flat)

    def directions(self, azimuth_deg: Floats, radial_deg: Floats) -> tuple[Floats, Floats]:
        """θr and φr − φi, with a row for each azimuth."""
        nodes = np.broadcast_arrays(0.0, self.theta_i, azimuth_deg[:, None], radial_deg)
        angles = from_zemax(np.stack(nodes, axis=-1))
        return angles[..., 2], angles[..., 3]

    def nearest(self, theta: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """The angle to the nearest measured direction, and the value there."""
        chord, index = self._tree.query(direction(theta, phi))
        return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))), self._value[index]

    def at(self, theta: Floats, phi: Floats) -> Floats:
        gap_deg, nearest = self.nearest(theta, phi)
        between = LinearNDInterpolator(self._mesh, self._value)(_flat(theta, phi))
        value = np.where(np.isnan(between) | (gap_deg < _SAME_DEG), nearest, between)
        return np.where(theta < 90, np.maximum(value, 0), 0.0)

    def is_steep(self, theta: Floats, phi: Floats) -> bool:
        """Whether interpolation there would bridge half of the peak, and more than noise."""
        inside = self._mesh.find_simplex(_flat(theta, phi))
        corners = self._mesh.simplices[inside[inside >= 0]]
        low, high = (self._value + 2 * self._u)[corners], (self._value - 2 * self._u)[corners]
        return bool((high.max(axis=1) - low.min(axis=1) > abs(self._value.max()) / 2).any())

    def total_scatter(self, grid: _Grid) -> float:
        """The integral of f cos θr, in steps finer than the table's."""
        steps = np.linspace(grid.radial_deg[:-1], grid.radial_deg[1:], 17)
        edges = np.unique(steps.round(9))
        theta, phi = self.directions(np.arange(1.0, 360, 2), (edges[1:] + edges[:-1]) / 2)
        rings_sr = -2 * np.pi * np.diff(np.cos(np.radians(edges)))
        return float((self.at(theta, phi) * np.cos(np.radians(theta))).mean(axis=0) @ rings_sr)


def _flat(theta: Floats, phi: Floats) -> Floats:
    return np.asarray(theta[..., None] * direction(90, phi)[..., :2])


def zemax_text(run: Run, wavelength: str = "") -> list[str]:
    measured = common_out.measured_rows(run)
    rows = _at_one_wavelength(run, measured, wavelength)
    common_out.require_one_position(run, rows, "zemax")
    light = common_out.one_polarization(run, rows, "zemax")
    angles = run.results.points.angles_deg[rows].round(6)
    rotations, incidences = np.unique(angles[:, 1]), np.unique(angles[:, 0])
    sides = np.sin(np.radians(angles[:, 3] - angles[:, 1])) * np.sin(np.radians(angles[:, 2]))
    mirrored = len(rotations) == 1 and not (sides.min() < -1e-6 and sides.max() > 1e-6)
    lobes = []
    for phi_i, theta_i in product(rotations, incidences):
        if not (own := (angles[:, 0] == theta_i) & (angles[:, 1] == phi_i)).any():
            raise RefusedError(
                f"{run.path}: zemax needs every θi at every φi, "
                f"and θi = {theta_i:g}° has no result at φi = {phi_i:g}°"
            )
        lobes.append(
            _Lobe(angles[own], run[BRDF.column][rows][own], run["u_brdf"][rows][own], mirrored)
        )
    # From all that was to be measured, so that an unfinished scan is not taken for a small cone.
    planned = run.results.points.angles_deg[run.results.points.refusal == ""]
    grid = _grid(np.unique(planned.round(6), axis=0), len(lobes), mirrored)
    filled = sum(_filled_nodes(run, lobe, grid) for lobe in lobes)
    totals = [lobe.total_scatter(grid) for lobe in lobes]
    lost = (
        "the uncertainties, and which point has which flag",
        "the other wavelengths" * (len(rows) < len(measured)),
        "the Stokes parameters" * ("dop" in run.results.budgets),
    )
    comments = [
        *common_out.warnings_of(run),
        f"Sample: {run.sample}",
        run.bench.lab.name and f"Laboratory: {run.bench.lab.name}",
        f"BRDF in 1/sr at {run['wavelength_nm'][rows[0]]:g} nm. Incident light: {light}.",
        "Angles are in degrees. The radial angle counts from the specular ray; azimuth 0 points "
        "from that ray towards the normal, and azimuths run anticlockwise as seen from above. "
        "The sample's rotation is the source's azimuth, from the mark on the sample.",
        "One side of the plane of incidence was measured; the other is taken to be its mirror "
        "image." * mirrored,
        f"{filled} value(s) above the horizon were not measured: they are interpolated linearly "
        "or, outside the measured directions, equal to the nearest. Below the horizon stands 0.",
        *map(_missed_peak, lobes),
        f"TIS is the integral of the BRDF times cos(theta_r), up to {grid.radial_deg[-1]:g} "
        "degrees from the specular ray, with the same filling.",
        f"A TIS above 1 is written as 1; the greatest is {max(totals):.4f}." * (max(totals) > 1),
        "Values below 0 are written as 0." * bool((run[BRDF.column][rows] < 0).any()),
        common_out.describe_omissions(run, measured, *lost),
        *common_out.caveats(run, rows),
        common_out.describe_origin(run),
    ]
    symmetry = "PlaneSymmetrical" if mirrored else "Asymmetrical" + "4D" * (len(rotations) > 1)
    lines = ["Source  Measured", f"Symmetry  {symmetry}"]
    lines += ["SpectralContent  Monochrome", "ScatterType  BRDF"]
    names = ("SampleRotation", "AngleOfIncidence", "ScatterAzimuth", "ScatterRadial")
    for name, listed in zip(names, (rotations, incidences, *grid[:2]), strict=True):
        lines += [f"{name}  {len(listed)}", _row(listed)]
    lines += ["", "Monochrome", "DataBegin"]
    for lobe, total in zip(lobes, totals, strict=True):
        lines += [f"TIS {min(total, 1):.6g}", *map(_row, lobe.at(*lobe.directions(*grid[:2])))]
    return [common_out.comment_lines(comments), "\n".join([*lines, "DataEnd", ""])]


def _missed_peak(lobe: _Lobe) -> str:
    gap_deg, _ = lobe.nearest(np.array(lobe.theta_i), np.array(180.0))
    return (
        f"At incidence {lobe.theta_i:g} the specular ray was not measured; the nearest result is "
        f"{gap_deg:.3g} degrees from it. A narrower peak is missing from the table."
    ) * bool(gap_deg >= _SAME_DEG)


def _row(values: Floats) -> str:
    return "\t".join(f"{value:.8g}" for value in values)


def _at_one_wavelength(run: Run, rows: Ints, wanted: str) -> Ints:
    names = np.array([f"{nm:.10g}" for nm in run["wavelength_nm"][rows]])
    known = list(dict.fromkeys(names.tolist()))
    if wanted in known or (not wanted and len(known) == 1):
        return np.asarray(rows[names == (wanted or known[0])])
    listed = ", ".join(known if len(known) < 9 else [*known[:3], "…", known[-1]])
    raise RefusedError(
        f"{run.path}: has results at {listed} nm, and a Zemax file holds one wavelength; "
        f"name it, as in --format zemax:{known[len(known) // 2]}"
    )


def _grid(angles_deg: Floats, lobes: int, mirrored: bool) -> _Grid:
    """The scan's own grid if it has one, else one that is finer than the scan."""
    _, _, azimuth, radial = to_zemax(angles_deg).T
    azimuth = np.minimum(azimuth, 360 - azimuth) if mirrored else azimuth
    turn = 180.0 if mirrored else 360.0
    azimuths = np.unique(np.r_[0, azimuth[radial > _SAME_DEG].round(3), turn])
    radials = np.unique(np.r_[0, radial.round(3)])
    each, horizon_deg = len(angles_deg) / lobes, 90 + angles_deg[:, 0].max()
    if (
        len(radials) > 2
        and np.diff(azimuths).max() <= 90
        and len(azimuths) * len(radials) < 4 * each
    ):
        # Unless the scan kept to a cone about the specular ray, the table goes on to the horizon.
        if horizon_deg - 30 <= radials[-1] < horizon_deg:
            radials = np.append(radials, horizon_deg)
        return _Grid(azimuths, radials, radials[-1])
    spacing_deg = np.degrees(np.sqrt(np.radians(turn) / each))
    step = next((step for step in (5.0, 2.0) if step < spacing_deg / 2), 1.0)
    # Fine near the specular ray, where a scan is often denser than elsewhere.
    near = np.arange(0, 10, step / 5)
    far = np.arange(10, horizon_deg + step, step)
    return _Grid(np.arange(0, turn + 1, 5.0), np.r_[near, far[far <= 180]].round(6), 180.0)


def _filled_nodes(run: Run, lobe: _Lobe, grid: _Grid) -> int:
    """How many values of a table were not measured. Refuses where that would be guessing."""
    theta, phi = lobe.directions(np.arange(0, 360, 3.0), np.linspace(0, grid.reach_deg, 91))
    gap_deg = np.where(theta <= COVERED_DEG, lobe.nearest(theta, phi)[0], 0)
    if gap_deg.max() > MAX_GAP_DEG:
        worst = np.unravel_index(gap_deg.argmax(), gap_deg.shape)
        viewed = round(theta[worst]), round(phi[worst] + lobe.phi_i) % 360
        raise RefusedError(
            f"{run.path}: too sparse to resample for zemax: "
            f"{Geometry(lobe.theta_i, lobe.phi_i, *viewed)} is {gap_deg.max():.0f}° from the "
            f"nearest result, and {MAX_GAP_DEG:g}° is the limit; {_ADVICE}"
        )
    theta, phi = lobe.directions(*grid[:2])
    filled = (lobe.nearest(theta, phi)[0] >= _SAME_DEG) & (theta < 90)
    judged = filled & (theta <= COVERED_DEG)
    if lobe.is_steep(theta[judged], phi[judged]):
        raise RefusedError(
            f"{run.path}: too sparse to resample for zemax: at θi = {lobe.theta_i:g}° the BRDF "
            f"changes by more than half its peak from one direction to the next; {_ADVICE}, "
            "or add directions about the peak"
        )
    return int(filled.sum())


ZEMAX = ExportFormat(
    label="Zemax",
    suffix=".bsdf",
    media_type="text/plain",
    write=zemax_text,
    only_for=BRDF,
    one_wavelength=True,
)
