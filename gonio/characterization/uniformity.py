"""Measures a sample's non-uniformity: the relative standard deviation over its surface.

The sample is read on a raster, with regular returns to the centre. These remove drift, and their
scatter is subtracted as noise (Patrick et al. 2021, equation 15).
"""

import math
from typing import Any

import numpy as np

from gonio.characterization.findings import (
    Findings,
    InconclusiveError,
    RecordContent,
    excess_deviation,
)
from gonio.characterization.plots import DepartureMap
from gonio.characterization.signals import NetSignals, relative_to_centre
from gonio.characterization.steps import (
    Experiment,
    ProcedureStep,
    ReadingSeries,
    SpectralSetting,
    UnsuitableError,
    middle,
)
from gonio.config.cell import footprint_mm
from gonio.geometry.sets import raster
from gonio.model.arrays import Floats

_STEPS_IN_A_RADIUS = 4.3  # 61 positions
_LEAST_POSITIONS, _MOST_POSITIONS = 9, 5000
_CENTRE_EVERY = 4
_EDGE_MM = 1.0
# In units of one block's variance: a position's own, plus on average that of the line between
# two readings of the centre.
_NOISE_VARIANCES = 1 + 2 / 3


def _spot_half_axes_mm(experiment: Experiment) -> tuple[float, float]:
    """Return the short and the long half-axis of the measured area on the sample."""
    theta_deg = experiment.scan.angles_deg[0, 2 if experiment.bench.reads_radiance else 0]
    radius_mm = footprint_mm(experiment.bench)
    return radius_mm, radius_mm / abs(math.cos(math.radians(theta_deg)))


def _scan_order(experiment: Experiment) -> tuple[Floats, Any]:
    """Return the positions in mm to visit in turn, and a mask of the returns to the centre.

    They are the scan's own positions if it lists several, or else a raster over the sample.
    """
    positions = np.unique(np.array(experiment.scan.scan.positions_mm, dtype=float), axis=0)
    if len(positions) == 1:
        free_mm = (
            min(experiment.scan.sample.size_mm) / 2 - _spot_half_axes_mm(experiment)[1] - _EDGE_MM
        )
        radius_mm = min(free_mm, experiment.bench.limits.max_translation_mm)
        if radius_mm < _spot_half_axes_mm(experiment)[0]:
            raise UnsuitableError(
                "the sample, or the goniometer's travel, is hardly wider than the spot"
            )
        positions = raster(radius_mm / _STEPS_IN_A_RADIUS, radius_mm)
    if not _LEAST_POSITIONS <= len(positions) <= _MOST_POSITIONS:
        raise UnsuitableError(
            f"it needs {_LEAST_POSITIONS} to {_MOST_POSITIONS:,} positions, not {len(positions)}; "
            "leave positions_mm out for a raster over the whole sample"
        )
    returns = [*range(0, len(positions), _CENTRE_EVERY), len(positions)]
    is_centre = np.insert(np.zeros(len(positions), dtype=bool), returns, True)
    return np.insert(positions, returns, 0.0, axis=0), is_centre


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a series over the sample at the shortest, a middle and the longest wavelength."""
    if not experiment.bench.limits.max_translation_mm:
        raise UnsuitableError("it cannot shift the sample, and measures only the centre")
    poses, spectral_settings = (
        experiment.sample_poses(_scan_order(experiment)[0]),
        experiment.spectral_settings,
    )
    asked_deg, readings = (
        tuple(experiment.scan.angles_deg[0].tolist()),
        experiment.scan.scan.readings,
    )

    def series(spectral: SpectralSetting) -> ReadingSeries:
        acquisitions = [
            experiment.acquisition("reflected", pose, spectral, max(readings, 2)) for pose in poses
        ]
        acquisitions = [acquisition._replace(asked_deg=asked_deg) for acquisition in acquisitions]
        return ReadingSeries(spectral.wavelength_nm, acquisitions, ranging=acquisitions[0])

    spectral_settings = sorted(spectral_settings, key=lambda spectral: spectral.wavelength_nm)
    chosen = dict.fromkeys([spectral_settings[0], middle(spectral_settings), spectral_settings[-1]])
    return [experiment.mount_sample(), *map(series, chosen)]


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Estimate the non-uniformity at each wavelength, and record the largest."""
    positions, is_centre = _scan_order(experiment)
    places = positions[~is_centre]
    # Spots that overlap see the same surface, so they give fewer degrees of freedom.
    independent_spots = np.var(places, axis=0).sum() * 2 / math.prod(_spot_half_axes_mm(experiment))
    dof = min(len(places) - 1, max(independent_spots, 2.0))
    estimates, plots, resolution = {}, [], 0.0
    for signals in measured:
        if not (signals.value > 5 * signals.u).all():
            raise InconclusiveError(f"the signal at {signals.label:g} nm is too weak to compare")
        relative, scatter = relative_to_centre(signals, is_centre)
        departure = relative[~is_centre] / relative[~is_centre].mean() - 1
        noise = _NOISE_VARIANCES * scatter**2
        u_noise = noise * math.sqrt(4 / is_centre.sum())
        resolution = max(resolution, math.sqrt(u_noise))
        variance = float(departure.var(ddof=1))
        estimates[f"uniformity.{signals.label:g}"] = excess_deviation(variance, dof, noise, u_noise)
        title, span = f"signal over the sample at {signals.label:g} nm", 100 * abs(departure).max()
        plots.append(
            DepartureMap(title, places[:, 0], places[:, 1], 100 * departure, max(span, 1e-4))
        )
    largest = max(estimates.values(), key=lambda each: each.value)
    summary = f"standard deviation over {len(places)} positions {largest}"
    record = RecordContent(
        summary,
        365,
        {},
        experiment.range_nm,
        of_sample=True,
        uniformity_rel=min(max(largest.value, resolution), 0.99),
    )
    remark = (
        "The record holds the largest of these, or what noise could hide if that is more. Noise, "
        "drift and the axes' repeatability are subtracted, as the centre's readings show them. A "
        "goniometer that tilts the sample as it shifts it cannot be told from the sample. One "
        "geometry was measured."
    )
    return Findings(estimates, [record], plots, [remark])
