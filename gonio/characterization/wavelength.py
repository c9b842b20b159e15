"""Measures the offset of the monochromator's wavelength scale, with spectral lamps.

Each known line is scanned upwards and downwards, and its centroid is compared with its wavelength.
"""

import math

import numpy as np

from gonio.characterization.findings import Estimate, Findings, InconclusiveError, RecordContent
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.signals import NetSignals
from gonio.characterization.steps import (
    Experiment,
    OperatorRequest,
    ProcedureStep,
    ReadingSeries,
    SpectralSetting,
    UnsuitableError,
)
from gonio.config.lightpaths import NoLightPathError, light_path
from gonio.model.arrays import Floats

# Emission lines, as wavelengths in air. Each has no strong neighbour within a few nanometres.
LINES_NM = {
    "mercury": (253.652, 435.833, 546.074, 1013.975, 1529.58),
    "helium": (388.865, 587.562, 667.815, 2058.13),
}
_STEPS_IN_A_BANDWIDTH = 8
_READINGS = 3
_U_LINE_NM = 0.01
_U_FILLING_REL = 0.01 / math.sqrt(3)  # of the bandwidth: a line lamp fills the slit differently
_WING_REL = 0.05  # the most signal at the ends of a scan, relative to the peak


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a scan across each line that lies within one of the bench's bands."""
    bench, error = experiment.bench, experiment.bench.optics.wavelength_error_nm
    if not all(bench.detector_kind(band.detector).needs_monochromator for band in bench.bands):
        raise UnsuitableError(
            "an array's scale is its maker's, and gonio cannot shift its channels"
        )
    bandwidth_nm = bench.optics.bandwidth_nm
    margin_nm = max(bandwidth_nm / 4, 4 * float(error.at(550.0)[1]) if error else 1.0)
    count = min(math.ceil(_STEPS_IN_A_BANDWIDTH * (1 + margin_nm / bandwidth_nm)), 200)
    upwards_nm = np.arange(-count, count + 1) * bandwidth_nm / _STEPS_IN_A_BANDWIDTH
    found: list[ProcedureStep] = []
    for element, lines_nm in LINES_NM.items():
        for line_nm in lines_nm:
            scanned_nm = (line_nm + np.concatenate([upwards_nm, upwards_nm[::-1]])).tolist()
            try:
                paths = {light_path(bench, wavelength_nm) for wavelength_nm in scanned_nm}
            except NoLightPathError:
                continue
            if len(paths) > 1:  # the scan would cross from one band into another
                continue
            (path,) = paths
            peak = experiment.strongest_light(SpectralSetting(path, line_nm), _READINGS)
            acquisitions = [peak._replace(wavelength_nm=nm, may_be_dark=True) for nm in scanned_nm]
            text = f"Put a {element} lamp in the place of the source {path.source!r}"
            request = OperatorRequest(
                f"{text}, for {line_nm:g} nm, then leave the cell", {"line_nm": line_nm}
            )
            found += [request, ReadingSeries(line_nm, acquisitions, ranging=peak)]
    if sum(isinstance(step, ReadingSeries) for step in found) < 2:
        raise UnsuitableError("fewer than two lines of mercury and helium lie within its bands")
    last = OperatorRequest("Take the line lamp out, then leave the cell", {"line_nm": None})
    return [experiment.mount_for_strongest_light(), *found, last]


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Estimate the offset, true minus indicated, at each line and as their mean."""
    measured = sorted(measured, key=lambda signals: signals.label)
    lines = {signals.label: _offset(signals) for signals in measured}
    offsets, u = np.array([(each.value, each.u) for each in lines.values()]).T
    # One offset serves all gratings, so the lines' scatter counts in full and not as a mean's.
    parts = {
        "lines": float(np.linalg.norm(u)) / len(u),
        "scatter between lines": float(offsets.std(ddof=1)),
        "filling of the slit": _U_FILLING_REL * experiment.bench.optics.bandwidth_nm,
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
    record = RecordContent(summary, 180, values, (min(lines), max(lines)))
    return Findings(estimates | {"wavelength_error_nm": error}, [record], plots, [remark])


def _indicated_nm(signals: NetSignals) -> Floats:
    """Return the wavelengths as read back, which do not include an offset adopted earlier."""
    return np.array([block.monochromator_nm for block in signals.blocks])


def _offset(signals: NetSignals) -> Estimate:
    """Return true minus indicated wavelength, from the centroid of one line's scan."""
    # The signal is not divided by the monitor's, which rises and falls with the line too.
    x_nm, signal = _indicated_nm(signals) - signals.label, signals.signal
    half = len(signal) // 2
    wings = signal[[0, half - 1]]
    if not abs(wings).max() < _WING_REL * signal.max():
        raise InconclusiveError(
            f"no single line stands out near {signals.label:g} nm. Check the lamp; if the scale is "
            "far off, state a larger u for optics.wavelength_error_nm"
        )

    def centroid(rows: slice, weights: Floats = signal) -> float:
        return float(np.average(x_nm[rows], weights=weights[rows]))

    whole = slice(None)
    centre = centroid(whole)
    baseline = np.interp(x_nm, x_nm[[0, half - 1]], wings)
    parts = {
        "noise": float(np.linalg.norm((x_nm - centre) * signals.u_signal) / signal.sum()),
        "drift and backlash": abs(centroid(slice(half)) - centroid(slice(half, None))) / 2,
        "step of the scan": abs(centroid(slice(0, half, 2)) - centroid(slice(1, half, 2))) / 2,
        "background": abs(centroid(whole, signal - baseline) - centre),
        "the line itself": _U_LINE_NM,
    }
    return Estimate(-centre, parts, "nm")
