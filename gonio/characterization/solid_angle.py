"""The collection efficiency Ce, from a mirror's scan over the aperture (Patrick et al. 2021, 9)."""

import math
from typing import Any

import numpy as np

from gonio.characterization.findings import Adoptable, Estimate, Findings, InconclusiveError
from gonio.characterization.levels import Levels, against_centre
from gonio.characterization.mirror import RIM_REL, Mirror
from gonio.characterization.plots import DepartureMap
from gonio.characterization.steps import Ask, Job, Series, Step, UnfitError
from gonio.geometry.sets import raster

_GRID, _CENTRE, _SIDE_EDGE, _TOP_EDGE = range(4)


def _tour(mirror: Mirror) -> tuple[Any, Any]:
    """Nodes of the grid, and what each visit is for. After each row come the centre, for drift,
    and two places on the edge, whose scatter shows how well the beam is pointed."""
    nodes = np.rint(raster(1.0, mirror.reach_mm / mirror.step_mm)).astype(int)
    edge = round(mirror.aperture_mm / mirror.step_mm)
    visits = [(0, 0, _CENTRE)]
    for row in np.unique(nodes[:, 1]):
        visits += [(x, y, _GRID) for x, y in nodes[nodes[:, 1] == row]]
        visits += [(edge, 0, _SIDE_EDGE), (0, edge, _TOP_EDGE), (0, 0, _CENTRE)]
    table = np.array(visits)
    return table[:, :2], table[:, 2]


def steps(job: Job) -> list[Step]:
    if job.bench.method != "under-illumination":
        raise UnfitError("only under-illumination has the aperture on the detector, and so a Ce")
    mirror = Mirror(job)
    if not mirror.can_tilt:
        raise UnfitError("an in-plane goniometer cannot scan the aperture upwards")
    takes = mirror.takes(job.colours[0], mirror.least_deg, _tour(mirror)[0] * mirror.step_mm)
    text = f"Mount a plane front-surface mirror, {job.size_words}, then leave the cell"
    found: list[Step] = [Ask(text, {"mount": "mirror"})]
    for name, colours in job.by_detector.items():
        for path, wavelength_nm in dict.fromkeys([colours[0], colours[-1]]):
            tuned = [take._replace(path=path, wavelength_nm=wavelength_nm) for take in takes]
            found.append(Series(name, tuned, ranging=tuned[0]))
    return found


def analyse(job: Job, measured: list[Levels]) -> Findings:
    mirror, estimates, plots, values = Mirror(job), {}, [], {}
    for name in job.by_detector:
        scans = [_one_scan(mirror, levels) for levels in measured if levels.label == name]
        plots += [plot for _, plot in scans]
        each = np.array([estimate.value for estimate, _ in scans])
        parts = {
            cause: math.hypot(*(estimate.parts[cause] for estimate, _ in scans)) / len(scans)
            for cause in scans[0][0].parts
        }
        if len(scans) > 1:
            chance = len(scans) * math.hypot(*parts.values()) ** 2
            parts["wavelength"] = math.sqrt(max(each.var(ddof=1) - chance, 0.0))
        estimate = Estimate(float(each.mean()), parts | _common_parts(mirror, name))
        estimates[f"efficiency.{name}"] = estimate
        values[name] = {"efficiency": estimate.stated()}
    summary = ", ".join(f"Ce = {estimates[f'efficiency.{name}']} for {name}" for name in values)
    remark = (
        "The scan measures Ce A / D², so u(Ce) includes the stated u(A) and u(D). The mirror's "
        "face must lie where the sample's would."
    )
    adoptable = Adoptable(summary, 365, {"detectors": values}, job.range_nm)
    return Findings(estimates, [adoptable], plots, [remark])


def _common_parts(mirror: Mirror, name: str) -> dict[str, float]:
    bench = mirror.job.bench
    optics, area = bench.optics, bench.optics.aperture_area_mm2
    nearer_mm = (optics.u_centring_mm or 0.0) * math.tan(math.radians(mirror.least_deg))
    return {
        # Four waves of the grid, each at its root mean square.
        "step of the scan": 2 * float(mirror.ripple(1 / mirror.step_mm).prod()),
        "distance": 2 * math.hypot(optics.distance_mm.standard_u, nearer_mm) / mirror.distance_mm,
        "area": area.standard_u / area.value,
        "place of the incident beam": bench.detectors[name].u_specular_uniformity_rel or 0.0,
    }


def _one_scan(mirror: Mirror, levels: Levels) -> tuple[Estimate, DepartureMap]:
    nodes, purpose = _tour(mirror)
    share, centre_scatter = against_centre(levels, purpose == _CENTRE)
    grid, on_grid = nodes[purpose == _GRID], share[purpose == _GRID]
    x_mm, y_mm = grid.T * mirror.step_mm
    rim = on_grid[np.hypot(x_mm, y_mm) > mirror.reach_mm - mirror.step_mm / 2]
    if not rim.max() < RIM_REL:
        raise InconclusiveError(
            "light still reaches the detector at the rim of the scan. Check that a mirror is "
            f"mounted, and that its beam lies within {mirror.margin_mm:g} mm of the centre"
        )
    incidence = math.radians(mirror.least_deg)
    d_alpha = mirror.step_mm / (2 * mirror.distance_mm)
    d_beta = d_alpha / math.cos(incidence)
    weights = np.cos(incidence + grid[:, 0] * d_alpha) * np.cos(grid[:, 1] * d_beta) ** 2
    omega_sr = 4 * float(on_grid @ weights) * d_alpha * d_beta
    # The disc's exact solid angle, since Cf already holds what A / D² lacks of it.
    disc_sr = 2 * math.pi * (1 - math.cos(math.atan2(mirror.aperture_mm, mirror.distance_mm)))
    efficiency, total = omega_sr / disc_sr, float(on_grid.sum())

    reach = int(grid.max())
    image = np.zeros((2 * reach + 1,) * 2)
    image[tuple(grid.T + reach)] = on_grid
    pointing = 0.0
    for slope, edge in zip(np.gradient(image), (_SIDE_EDGE, _TOP_EDGE), strict=True):
        there = max(abs(slope[tuple(nodes[purpose == edge][0] + reach)]), abs(slope).max() / 4)
        pointing += share[purpose == edge].var(ddof=1) * np.sum(slope**2) / there**2
    centre = levels.value[purpose == _CENTRE]
    off_centre = math.hypot(on_grid @ x_mm, on_grid @ y_mm) / total / mirror.aperture_mm
    parts = {
        "pointing": math.sqrt(pointing) / total,
        "drift": 2 * centre_scatter / math.sqrt(len(centre)),  # half the rows cross the aperture
        "noise": math.hypot(
            np.linalg.norm(levels.u_light[purpose == _GRID]), levels.u_dark.mean() * len(grid)
        )
        / (centre.mean() * total),
        "light beside the aperture": abs(float(rim.mean())) * len(grid) / total,
        # For an efficiency that changes with the square of the radius.
        "off centre": 2 * abs(efficiency - 1) * off_centre**2,
    }
    block, percent = levels.blocks[0], np.where(on_grid > 0.5, 100 * (on_grid - 1), np.nan)
    title = f"{block.detector} at {block.wavelength_nm:g} nm, within the aperture's edge"
    return Estimate(efficiency, parts), DepartureMap(title, x_mm, y_mm, percent, 1.5)
