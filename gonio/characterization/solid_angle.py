"""Measures the collection efficiency Ce: the detector's effective solid angle over the nominal.

A mirror steers the beam over a grid that covers the aperture. The sum of the signals, relative to
that at the centre, gives the effective solid angle (Patrick et al. 2021, equation 9).
"""

import math
from typing import Any

import numpy as np

from gonio.characterization.findings import Estimate, Findings, InconclusiveError, RecordContent
from gonio.characterization.mirror import MAX_RIM_REL, MirrorSetup
from gonio.characterization.plots import DepartureMap
from gonio.characterization.signals import NetSignals, relative_to_centre
from gonio.characterization.steps import (
    Experiment,
    OperatorRequest,
    ProcedureStep,
    ReadingSeries,
    UnsuitableError,
)
from gonio.config.fields import Curve
from gonio.geometry.sets import raster
from gonio.model.arrays import Floats

# The purposes of a block.
_GRID, _CENTRE, _SIDE_EDGE, _TOP_EDGE = range(4)
_QUOTED_NM = 550.0  # where a Ce that varies with wavelength is quoted


def _scan_order(mirror: MirrorSetup) -> tuple[Any, Any]:
    """Return the nodes (x, y) to visit in turn, in steps of the grid, and the purpose of each.

    After each row come two places on the edge, whose scatter shows how well the beam is pointed,
    and the centre, which shows drift.
    """
    nodes = np.rint(raster(1.0, mirror.scan_radius_mm / mirror.step_mm)).astype(int)
    edge = round(mirror.aperture_radius_mm / mirror.step_mm)
    visits = [(0, 0, _CENTRE)]
    for row in np.unique(nodes[:, 1]):
        visits += [(x, y, _GRID) for x, y in nodes[nodes[:, 1] == row]]
        visits += [(edge, 0, _SIDE_EDGE), (0, edge, _TOP_EDGE), (0, 0, _CENTRE)]
    table = np.array(visits)
    return table[:, :2], table[:, 2]


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a scan over the aperture at the shortest and longest wavelength of each detector."""
    if experiment.bench.method != "under-illumination":
        raise UnsuitableError(
            "only under-illumination has the aperture on the detector, and so a Ce"
        )
    mirror = MirrorSetup(experiment)
    if not mirror.can_tilt:
        raise UnsuitableError("an in-plane goniometer cannot scan the aperture upwards")
    acquisitions = mirror.acquisitions(
        experiment.spectral_settings[0],
        mirror.min_incidence_deg,
        _scan_order(mirror)[0] * mirror.step_mm,
    )
    text = f"Mount a plane front-surface mirror, {experiment.size_text}, then leave the cell"
    found: list[ProcedureStep] = [OperatorRequest(text, {"mount": "mirror"})]
    for name, spectral_settings in experiment.by_detector.items():
        for path, wavelength_nm in dict.fromkeys([spectral_settings[0], spectral_settings[-1]]):
            tuned = [
                acquisition._replace(path=path, wavelength_nm=wavelength_nm)
                for acquisition in acquisitions
            ]
            found.append(ReadingSeries(name, tuned, ranging=tuned[0]))
    return found


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Compute Ce for each detector, as the mean of its scans.

    A curve in the bench file keeps its shape, and is moved to fit the scans.
    """
    mirror, estimates, plots, remarks = MirrorSetup(experiment), {}, [], []
    values: dict[str, Any] = {}
    for name in experiment.by_detector:
        own = [signals for signals in measured if signals.label == name]
        scans = [_analyse_scan(mirror, signals) for signals in own]
        plots += [plot for _, plot in scans]
        each = np.array([estimate.value for estimate, _ in scans])
        stated = experiment.bench.detectors[name].efficiency
        scanned_nm = [signals.blocks[0].wavelength_nm for signals in own]
        if stated:
            each -= stated.at(scanned_nm)[0] - stated.at(_QUOTED_NM)[0]
        parts = {
            cause: math.hypot(*(estimate.parts[cause] for estimate, _ in scans)) / len(scans)
            for cause in scans[0][0].parts
        }
        if len(scans) > 1:
            expected_variance = len(scans) * math.hypot(*parts.values()) ** 2
            parts["wavelength"] = math.sqrt(max(each.var(ddof=1) - expected_variance, 0.0))
        estimate = Estimate(float(each.mean()), parts | _common_parts(mirror, name))
        estimates[f"efficiency.{name}"] = estimate
        values[name] = {"efficiency": estimate.stated()}
        if isinstance(stated, Curve):
            values[name] = {"efficiency": _moved(stated, estimate, scanned_nm)}
            remarks.append(
                f"Ce of {name} is given at {_QUOTED_NM:g} nm, or at the nearest end of its curve. "
                "The record holds the bench file's curve, moved to fit the scans; its shape was "
                "not measured."
            )
    summary = ", ".join(f"Ce = {estimates[f'efficiency.{name}']} for {name}" for name in values)
    remark = (
        "The scan measures Ce A / D², so u(Ce) includes the stated u(A) and u(D). The mirror's "
        "face must lie where the sample's would."
    )
    record = RecordContent(summary, 365, {"detectors": values}, experiment.range_nm)
    return Findings(estimates, [record], plots, [remark, *remarks])


def _moved(curve: Curve, estimate: Estimate, scanned_nm: list[float]) -> dict[str, Any]:
    """Return a curve of the same shape that passes through an estimate at `_QUOTED_NM`."""
    value, u = curve.at(curve.wavelength_nm)
    # One error moves a whole curve, so the scans remove the part of it that they have seen.
    u_shape = u - curve.at(scanned_nm)[1].mean()
    return {
        "wavelength_nm": curve.wavelength_nm,
        "value": value + estimate.value - curve.at(_QUOTED_NM)[0],
        "u": np.hypot(estimate.u, u_shape),
    }


def _common_parts(mirror: MirrorSetup, name: str) -> dict[str, float]:
    """Return the contributions to u(Ce) that averaging a detector's scans does not lower."""
    bench = mirror.experiment.bench
    optics, area = bench.optics, bench.optics.aperture_area_mm2
    nearer_mm = (optics.u_centring_mm or 0.0) * math.tan(math.radians(mirror.min_incidence_deg))
    return {
        # Four waves of the grid, each at its root mean square.
        "step of the scan": 2 * float(mirror.ripple(1 / mirror.step_mm).prod()),
        "distance": 2 * math.hypot(optics.distance_mm.standard_u, nearer_mm) / mirror.distance_mm,
        "height of the mirror": 2 * (optics.u_height_mm or 0.0) / mirror.distance_mm,
        "area": area.standard_u / area.value,
        "place of the incident beam": bench.detectors[name].u_specular_uniformity_rel or 0.0,
    }


def _pointing_variance(nodes: Any, purpose: Any, relative: Floats) -> float:
    """Return the variance that the beam's jitter adds to the sum of the signals over the grid.

    The scatter at a place on the edge, over the slope there, is the jitter along that axis. Each
    node then contributes by its own slope.
    """
    grid = nodes[purpose == _GRID]
    half_size = int(grid.max())
    image = np.zeros((2 * half_size + 1,) * 2)
    image[tuple(grid.T + half_size)] = relative[purpose == _GRID]
    variance = 0.0
    for slope, edge in zip(np.gradient(image), (_SIDE_EDGE, _TOP_EDGE), strict=True):
        node = tuple(nodes[purpose == edge][0] + half_size)
        edge_slope = max(abs(slope[node]), abs(slope).max() / 4)
        variance += relative[purpose == edge].var(ddof=1) * np.sum(slope**2) / edge_slope**2
    return variance


def _analyse_scan(mirror: MirrorSetup, signals: NetSignals) -> tuple[Estimate, DepartureMap]:
    """Return Ce from one scan, and the map of the response within the aperture."""
    nodes, purpose = _scan_order(mirror)
    relative, centre_scatter = relative_to_centre(signals, purpose == _CENTRE)
    grid, on_grid = nodes[purpose == _GRID], relative[purpose == _GRID]
    x_mm, y_mm = grid.T * mirror.step_mm
    rim = on_grid[np.hypot(x_mm, y_mm) > mirror.scan_radius_mm - mirror.step_mm / 2]
    if not rim.max() < MAX_RIM_REL:
        raise InconclusiveError(
            "light still reaches the detector at the rim of the scan. Check that a mirror is "
            f"mounted, and that its beam lies within {mirror.margin_mm:g} mm of the centre"
        )
    # The mirror turns by α sideways and β upwards, and the beam by twice as much.
    incidence = math.radians(mirror.min_incidence_deg)
    d_alpha = mirror.step_mm / (2 * mirror.distance_mm)
    d_beta = d_alpha / math.cos(incidence)
    weights = np.cos(incidence + grid[:, 0] * d_alpha) * np.cos(grid[:, 1] * d_beta) ** 2
    omega_sr = 4 * float(on_grid @ weights) * d_alpha * d_beta
    # The disc's exact solid angle, since the finite-aperture factor Cf already corrects A / D².
    disc_sr = (
        2 * math.pi * (1 - math.cos(math.atan2(mirror.aperture_radius_mm, mirror.distance_mm)))
    )
    efficiency, total = omega_sr / disc_sr, float(on_grid.sum())

    centre = signals.value[purpose == _CENTRE]
    off_centre = math.hypot(on_grid @ x_mm, on_grid @ y_mm) / total / mirror.aperture_radius_mm
    parts = {
        "pointing": math.sqrt(_pointing_variance(nodes, purpose, relative)) / total,
        "drift": 2 * centre_scatter / math.sqrt(len(centre)),  # half the rows cross the aperture
        "noise": math.hypot(
            np.linalg.norm(signals.u_light[purpose == _GRID]), signals.u_dark.mean() * len(grid)
        )
        / (centre.mean() * total),
        "light beside the aperture": abs(float(rim.mean())) * len(grid) / total,
        # For an efficiency that changes with the square of the radius.
        "off centre": 2 * abs(efficiency - 1) * off_centre**2,
    }
    block, percent = signals.blocks[0], np.where(on_grid > 0.5, 100 * (on_grid - 1), np.nan)
    title = f"{block.detector} at {block.wavelength_nm:g} nm, within the aperture's edge"
    return Estimate(efficiency, parts), DepartureMap(title, x_mm, y_mm, percent, 1.5)
