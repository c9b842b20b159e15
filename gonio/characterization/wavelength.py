"""Measures the offset of the monochromator's wavelength scale, with spectral lamps.

Each known line is scanned upwards and downwards, and its centroid is compared with its wavelength.
The record holds one offset, or a curve if the lines show a trend.
"""

import math
from typing import Any

import numpy as np
from scipy.special import chdtrc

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
    served_range_nm,
)
from gonio.config.fields import Curve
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
_CHANCE = 1e-3  # lines that would differ so much less often than this by noise show a trend
_LEAST_SPAN_NM = 0.3  # of the lines' offsets, for a curve; a smaller trend goes into u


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
    """Estimate the offset, true minus indicated, at each line, as their mean and as a curve."""
    measured = sorted(measured, key=lambda signals: signals.label)
    lines = {signals.label: _offset(signals) for signals in measured}
    offsets, u = np.array([(each.value, each.u) for each in lines.values()]).T
    u_filling_nm = _U_FILLING_REL * experiment.bench.optics.bandwidth_nm
    # One offset serves all gratings, so the lines' scatter counts in full and not as a mean's.
    parts = {
        "lines": float(np.linalg.norm(u)) / len(u),
        "scatter between lines": float(offsets.std(ddof=1)),
        "filling of the slit": u_filling_nm,
    }
    remarks = [
        "Assumed: the line lamp's centroid lies within 1 % of the bandwidth of the source's."
    ]
    traces, curve = [Trace("lines", list(lines), offsets, u, joined=False)], None
    if _differ(offsets, u):
        range_nm = served_range_nm(experiment.bench)
        curve = _curve(np.array(list(lines)), offsets, np.hypot(u, u_filling_nm), range_nm)
        # So that ±2u of the one offset holds the trend at the ends of the range too.
        worst_nm = np.hypot(np.subtract(curve.value, offsets.mean()), curve.u).max()
        parts["trend"] = float(worst_nm) / 2
        remarks.append(
            f"The offset changes with wavelength. Below {min(lines):g} nm and above "
            f"{max(lines):g} nm it was not measured, and u allows it to go on changing as fast."
        )
    error = Estimate(float(offsets.mean()), parts, "nm")
    stated: dict[str, Any] = error.stated()
    summary = f"true − indicated = {error}, from {len(lines)} lines"
    if curve and np.ptp(offsets) > _LEAST_SPAN_NM:
        stated = curve.model_dump()
        summary = (
            f"true − indicated is a curve between {offsets.min():+.2f} and "
            f"{offsets.max():+.2f} nm, from {len(lines)} lines"
        )
        traces.append(Trace("recorded", curve.wavelength_nm, curve.value, curve.u))
    profiles = [
        Trace(
            f"{each.label:g} nm", _indicated_nm(each) - each.label, each.signal / max(each.signal)
        )
        for each in measured
    ]
    mean = (f"mean, {error}", error.value)
    plots = [
        Curves("profiles of the lines", "indicated − true / nm", "signal / peak", profiles),
        Curves("offset of the scale", "wavelength / nm", "true − indicated / nm", traces, mean),
    ]
    estimates = {f"line.{nm:g}": each for nm, each in lines.items()}
    values = {"optics": {"wavelength_error_nm": stated}}
    record = RecordContent(summary, 180, values, (min(lines), max(lines)))
    return Findings(estimates | {"wavelength_error_nm": error}, [record], plots, remarks)


def _differ(offsets: Floats, u: Floats) -> bool:
    """Whether the lines' offsets differ by more than their uncertainties explain."""
    departures = (offsets - np.average(offsets, weights=u**-2)) / u
    return bool(chdtrc(len(u) - 1, departures @ departures) < _CHANCE)


def _curve(lines_nm: Floats, offsets: Floats, u: Floats, range_nm: tuple[float, float]) -> Curve:
    """Return a curve through the lines, which keeps its end values out to the ends of a range."""
    changes = np.diff(offsets)
    # Between two lines the offset may change in one step, as at a change of grating. A straight
    # line then misses by 1/√6 of the step, as a root mean square.
    beside = np.maximum(abs(np.append(changes, 0)), abs(np.append(0, changes)))
    u = np.hypot(u, beside / math.sqrt(6))
    slope = math.sqrt(np.average((changes / np.diff(lines_nm)) ** 2, weights=np.diff(lines_nm)))
    knots_nm = np.union1d(lines_nm, range_nm)
    beyond_nm = knots_nm - knots_nm.clip(lines_nm[0], lines_nm[-1])
    return Curve(
        wavelength_nm=tuple(knots_nm),
        value=tuple(np.interp(knots_nm, lines_nm, offsets)),
        u=tuple(np.hypot(np.interp(knots_nm, lines_nm, u), slope * beyond_nm)),
    )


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
