"""A sample's non-uniformity: the standard deviation over a raster (Patrick et al. 2021, 15)."""

import math
from typing import Any

import numpy as np

from gonio.characterization.findings import (
    Adoptable,
    Findings,
    InconclusiveError,
    spread,
)
from gonio.characterization.levels import Levels, against_centre
from gonio.characterization.plots import DepartureMap
from gonio.characterization.steps import Job, Series, SpectralSetting, Step, UnfitError, middle
from gonio.config.cell import footprint_mm
from gonio.geometry.sets import raster
from gonio.model.arrays import Floats

_STEPS_IN_A_RADIUS = 4.3  # 61 positions
_LEAST_POSITIONS, _MOST_POSITIONS = 9, 5000
_CENTRE_EVERY = 4
_EDGE_MM = 1.0
# A position's own noise, and on average that of the line between two readings of the centre.
_NOISE_VARIANCES = 1 + 2 / 3


def _spot_mm(job: Job) -> tuple[float, float]:
    """The measured area's half-axes."""
    theta_deg = job.scan.angles_deg[0, 2 if job.bench.reads_radiance else 0]
    radius_mm = footprint_mm(job.bench)
    return radius_mm, radius_mm / abs(math.cos(math.radians(theta_deg)))


def _tour(job: Job) -> tuple[Floats, Any]:
    """The scan's own positions or a raster, and which visits are returns to the centre."""
    positions = np.unique(np.array(job.scan.scan.positions_mm, dtype=float), axis=0)
    if len(positions) == 1:
        free_mm = min(job.scan.sample.size_mm) / 2 - _spot_mm(job)[1] - _EDGE_MM
        radius_mm = min(free_mm, job.bench.limits.max_translation_mm)
        if radius_mm < _spot_mm(job)[0]:
            raise UnfitError(
                "the sample, or the goniometer's travel, is hardly wider than the spot"
            )
        positions = raster(radius_mm / _STEPS_IN_A_RADIUS, radius_mm)
    if not _LEAST_POSITIONS <= len(positions) <= _MOST_POSITIONS:
        raise UnfitError(
            f"it needs {_LEAST_POSITIONS} to {_MOST_POSITIONS:,} positions, not {len(positions)}; "
            "leave positions_mm out for a raster over the whole sample"
        )
    returns = [*range(0, len(positions), _CENTRE_EVERY), len(positions)]
    is_centre = np.insert(np.zeros(len(positions), dtype=bool), returns, True)
    return np.insert(positions, returns, 0.0, axis=0), is_centre


def steps(job: Job) -> list[Step]:
    if not job.bench.limits.max_translation_mm:
        raise UnfitError("it cannot shift the sample, and measures only the centre")
    poses, colours = job.on_sample(_tour(job)[0]), job.colours
    asked_deg, readings = tuple(job.scan.angles_deg[0].tolist()), job.scan.scan.readings

    def series(colour: SpectralSetting) -> Series:
        takes = [job.take("reflected", pose, colour, max(readings, 2)) for pose in poses]
        takes = [take._replace(asked_deg=asked_deg) for take in takes]
        return Series(colour.wavelength_nm, takes, ranging=takes[0])

    colours = sorted(colours, key=lambda colour: colour.wavelength_nm)
    chosen = dict.fromkeys([colours[0], middle(colours), colours[-1]])
    return [job.mount_sample(), *map(series, chosen)]


def analyse(job: Job, measured: list[Levels]) -> Findings:
    positions, is_centre = _tour(job)
    places = positions[~is_centre]
    # Spots that overlap see the same surface.
    covered = np.var(places, axis=0).sum() * 2 / math.prod(_spot_mm(job))
    dof = min(len(places) - 1, max(covered, 2.0))
    estimates, plots, resolution = {}, [], 0.0
    for levels in measured:
        if not (levels.value > 5 * levels.u).all():
            raise InconclusiveError(f"the signal at {levels.label:g} nm is too weak to compare")
        share, scatter = against_centre(levels, is_centre)
        departure = share[~is_centre] / share[~is_centre].mean() - 1
        noise = _NOISE_VARIANCES * scatter**2
        u_noise = noise * math.sqrt(4 / is_centre.sum())
        resolution = max(resolution, math.sqrt(u_noise))
        variance = float(departure.var(ddof=1))
        estimates[f"uniformity.{levels.label:g}"] = spread(variance, dof, noise, u_noise)
        title, span = f"signal over the sample at {levels.label:g} nm", 100 * abs(departure).max()
        plots.append(
            DepartureMap(title, places[:, 0], places[:, 1], 100 * departure, max(span, 1e-4))
        )
    largest = max(estimates.values(), key=lambda each: each.value)
    summary = f"standard deviation over {len(places)} positions {largest}"
    adoptable = Adoptable(
        summary, 365, {}, job.range_nm, True, min(max(largest.value, resolution), 0.99)
    )
    remark = (
        "The record holds the largest of these, or what noise could hide if that is more. Noise, "
        "drift and the axes' repeatability are subtracted, as the centre's readings show them. A "
        "goniometer that tilts the sample as it shifts it cannot be told from the sample. One "
        "geometry was measured."
    )
    return Findings(estimates, [adoptable], plots, [remark])
