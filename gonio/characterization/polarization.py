"""Measures the polarization sensitivity P2 of the detection path.

The operator turns a polarizer before the detector by hand. With Ss and Sp as the signals for its
axis vertical and horizontal, P2 = (Ss − Sp) / (Ss + Sp) (Santourian et al. 2022, equation 14).
"""

import math

import numpy as np

from gonio.characterization.findings import Estimate, Findings, RecordContent
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.signals import NetSignals, interpolation_errors
from gonio.characterization.steps import (
    Experiment,
    OperatorRequest,
    ProcedureStep,
    ReadingSeries,
    UnsuitableError,
)

# The pair 0°, 90° is repeated in reverse order and half a turn on, which cancels a linear drift
# and reveals a wedge in the polarizer. The diagonals show how much an error of angle matters.
_POLARIZER_ANGLES_DEG = (0, 90, 45, 135, 270, 180)
_READINGS = 10
_U_ANGLE_RAD = math.radians(1.0) / math.sqrt(3)
_U_LEAK = 1e-3 / math.sqrt(3)  # the polarizer's transmission, crossed over parallel
_U_SPHERE = 1e-3 / math.sqrt(3)  # the degree of polarization of a sphere source


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a series over all wavelengths for each angle of the polarizer."""
    polarized = "polarizer" in experiment.bench.instruments
    if not (polarized or experiment.bench.source_on_ring):
        raise UnsuitableError(
            "its source is no sphere and has no polarizer, so the source's own polarization "
            "could not be told from the detector's"
        )
    experiment.require_curves()
    spectral_settings = [spectral for each in experiment.by_detector.values() for spectral in each]
    found: list[ProcedureStep] = [experiment.mount_for_strongest_light()]
    for angle_deg in _POLARIZER_ANGLES_DEG:
        acquisitions = [
            experiment.direct_beam(spectral, _READINGS) for spectral in spectral_settings
        ]
        if polarized:
            # The beam's polarizer is set 45° to either side, so that its own effect cancels.
            angles = [45.0 - angle_deg % 90, 135.0 - angle_deg % 90]
            acquisitions = [
                acquisition._replace(setting_deg=angle)
                for acquisition in acquisitions
                for angle in angles
            ]
        text = f"Set a polarizer before the detector, its axis {angle_deg}° from the vertical"
        request = OperatorRequest(
            f"{text} within 1°, then leave the cell", {"polarizer_deg": angle_deg}
        )
        found += [request, ReadingSeries(angle_deg, acquisitions)]
    return [
        *found,
        OperatorRequest("Take the polarizer out, then leave the cell", {"polarizer_deg": None}),
    ]


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Compute P2 and its budget for each detector and wavelength."""
    by_angle = {signals.label: signals for signals in measured}
    states = 2 if "polarizer" in experiment.bench.instruments else 1  # blocks for each wavelength

    def contrast(first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """Return (a − b) / (a + b) for two angles at each wavelength, and its uncertainty."""
        a, b = by_angle[first], by_angle[second]
        total = a.value + b.value
        u = 2 * np.hypot(a.u * b.value, b.u * a.value) / total**2
        value = ((a.value - b.value) / total).reshape(-1, states).mean(axis=1)
        return value, np.linalg.norm(u.reshape(-1, states), axis=1) / states

    (forward, u_forward), (reverse, u_reverse) = contrast(0, 90), contrast(180, 270)
    diagonal, blocks = contrast(45, 135)[0], by_angle[0].blocks[::states]
    estimates, values, traces, spans = {}, {}, [], []
    for name in experiment.by_detector:
        rows = [block.detector == name for block in blocks]
        wavelength_nm = np.array([block.wavelength_nm for block in blocks])[rows]
        p2, detector = (forward + reverse)[rows] / 2, experiment.bench.detectors[name]
        noise = np.hypot(u_forward, u_reverse)[rows] / 2
        excess_variance = float(np.mean((forward - reverse)[rows] ** 2 / 4 - noise**2))
        # The two readings of a contrast may lie on different gains and ranges, or parts of a scale.
        u_ratio = math.hypot(detector.u_gain_ratio_rel or 0, detector.u_range_ratio_rel or 0)
        if bend := detector.nonlinearity_rel:
            u_ratio = math.hypot(u_ratio, math.hypot(bend.value, bend.standard_u) / math.sqrt(6))
        u_interpolation = np.zeros(len(p2))
        if len(p2) > 2:  # halfway between two wavelengths, a line misses a quarter as much
            u_interpolation = np.pad(abs(interpolation_errors(wavelength_nm, p2)), 1, "edge") / 4
        parts = {
            "noise": noise,
            "drift and wedge": math.sqrt(max(excess_variance, 0.0)),
            "gains and ranges": u_ratio / 2,
            "polarizer": np.hypot(_U_ANGLE_RAD * diagonal[rows], 2 * _U_LEAK * p2),
            "source": _U_SPHERE if states == 1 else 8 * _U_ANGLE_RAD**2 * abs(p2),
            "interpolation": u_interpolation,
        }
        table = np.column_stack(np.broadcast_arrays(*parts.values()))
        for nm, value, row in zip(wavelength_nm, p2, table.tolist(), strict=True):
            estimates[f"p2.{name}.{nm:g}"] = Estimate(value, dict(zip(parts, row, strict=True)))
        u = np.linalg.norm(table, axis=1)
        values[name] = {"polarization": {"wavelength_nm": wavelength_nm, "value": p2, "u": u}}
        traces.append(Trace(name, wavelength_nm, p2, u))
        spans.append(f"{p2.min():+.4f} to {p2.max():+.4f} for {name}")
    remark = "Assumed: the polarizer is set within 1° and leaks less than 0.1 %"
    if states == 1:
        remark += ", and the sphere is less than 0.1 % polarized, which this cannot tell from P2"
    remark += ". The curves are never extrapolated."
    plot = Curves("polarization sensitivity, s vertical", "wavelength / nm", "P2", traces)
    record = RecordContent(
        f"P2 from {', '.join(spans)}", 365, {"detectors": values}, experiment.range_nm
    )
    return Findings(estimates, [record], [plot], [remark])
