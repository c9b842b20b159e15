"""The offset of the monochromator's scale, from the centroids of known lines."""

import math

import numpy as np

from gonio.characterization.findings import Adoptable, Estimate, Findings, InconclusiveError
from gonio.characterization.levels import Levels
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.steps import Ask, Job, Series, SpectralSetting, Step, UnfitError
from gonio.config.lightpaths import NoLightPathError, light_path
from gonio.model.arrays import Floats

# In air. Each has no strong neighbour within a few nanometres.
LINES_NM = {
    "mercury": (253.652, 435.833, 546.074, 1013.975, 1529.58),
    "helium": (388.865, 587.562, 667.815, 2058.13),
}
_STEPS_IN_A_BAND = 8
_READINGS = 3
_U_LINE_NM = 0.01
_U_FILLING_REL = 0.01 / math.sqrt(3)  # of the bandwidth: a line lamp fills the slit differently
_WING_REL = 0.05


def steps(job: Job) -> list[Step]:
    bench, error = job.bench, job.bench.optics.wavelength_error_nm
    if not all(bench.detector_kind(band.detector).needs_monochromator for band in bench.bands):
        raise UnfitError("an array's scale is its maker's, and gonio cannot shift its channels")
    bandwidth_nm = bench.optics.bandwidth_nm
    doubt_nm = max(bandwidth_nm / 4, 4 * error.standard_u if error else 1.0)
    count = min(math.ceil(_STEPS_IN_A_BAND * (1 + doubt_nm / bandwidth_nm)), 200)
    upwards_nm = np.arange(-count, count + 1) * bandwidth_nm / _STEPS_IN_A_BAND
    found: list[Step] = []
    for element, lines_nm in LINES_NM.items():
        for line_nm in lines_nm:
            scanned_nm = (line_nm + np.concatenate([upwards_nm, upwards_nm[::-1]])).tolist()
            try:
                (path,) = {light_path(bench, wavelength_nm) for wavelength_nm in scanned_nm}
            except (NoLightPathError, ValueError):
                continue  # not within one band
            peak = job.steady(SpectralSetting(path, line_nm), _READINGS)
            takes = [peak._replace(wavelength_nm=nm, may_be_dark=True) for nm in scanned_nm]
            text = f"Put a {element} lamp in the place of the source {path.source!r}"
            ask = Ask(f"{text}, for {line_nm:g} nm, then leave the cell", {"line_nm": line_nm})
            found += [ask, Series(line_nm, takes, ranging=peak)]
    if len(found) < 4:
        raise UnfitError("fewer than two lines of mercury and helium lie within its bands")
    last = Ask("Take the line lamp out, then leave the cell", {"line_nm": None})
    return [job.mount_for_steady(), *found, last]


def analyse(job: Job, measured: list[Levels]) -> Findings:
    measured = sorted(measured, key=lambda levels: levels.label)
    lines = {levels.label: _offset(levels) for levels in measured}
    offsets, u = np.array([(each.value, each.u) for each in lines.values()]).T
    # One offset serves all gratings, so the lines' scatter counts in full and not as a mean's.
    parts = {
        "lines": float(np.linalg.norm(u)) / len(u),
        "scatter between lines": float(offsets.std(ddof=1)),
        "filling of the slit": _U_FILLING_REL * job.bench.optics.bandwidth_nm,
    }
    error = Estimate(float(offsets.mean()), parts, "nm")
    profiles = [
        Trace(
            f"{each.label:g} nm", _indicated_nm(each) - each.label, each.signal / max(each.signal)
        )
        for each in measured
    ]
    offset = Trace("lines", list(lines), offsets, u, joined=False)
    mean = (f"mean, {error}", error.value)
    plots = [
        Curves("profiles of the lines", "indicated − true / nm", "signal / peak", profiles),
        Curves("offset of the scale", "wavelength / nm", "true − indicated / nm", [offset], mean),
    ]
    summary = f"true − indicated = {error}, from {len(lines)} lines"
    values = {"optics": {"wavelength_error_nm": error.stated()}}
    remark = "Assumed: the line lamp's centroid lies within 1 % of the bandwidth of the source's."
    estimates = {f"line.{nm:g}": each for nm, each in lines.items()}
    adoptable = Adoptable(summary, 180, values, (min(lines), max(lines)))
    return Findings(estimates | {"wavelength_error_nm": error}, [adoptable], plots, [remark])


def _indicated_nm(levels: Levels) -> Floats:
    """As read back, so that an offset which the bench has adopted before does not enter."""
    return np.array([block.monochromator_nm for block in levels.blocks])


def _offset(levels: Levels) -> Estimate:
    # Not over the monitor, which sees the line come and go too.
    x_nm, signal = _indicated_nm(levels) - levels.label, levels.signal
    half = len(signal) // 2
    wings = signal[[0, half - 1]]
    if not abs(wings).max() < _WING_REL * signal.max():
        raise InconclusiveError(
            f"no single line stands out near {levels.label:g} nm. Check the lamp; if the scale is "
            "far off, state a larger u for optics.wavelength_error_nm"
        )

    def centroid(rows: slice, weights: Floats = signal) -> float:
        return float(np.average(x_nm[rows], weights=weights[rows]))

    whole = slice(None)
    centre = centroid(whole)
    baseline = np.interp(x_nm, x_nm[[0, half - 1]], wings)
    parts = {
        "noise": float(np.linalg.norm((x_nm - centre) * levels.u_signal) / signal.sum()),
        "drift and backlash": abs(centroid(slice(half)) - centroid(slice(half, None))) / 2,
        "step of the scan": abs(centroid(slice(0, half, 2)) - centroid(slice(1, half, 2))) / 2,
        "background": abs(centroid(whole, signal - baseline) - centre),
        "the line itself": _U_LINE_NM,
    }
    return Estimate(-centre, parts, "nm")
