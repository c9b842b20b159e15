"""The detection path's P2, with a polarizer turned by hand (Santourian et al. 2022, 14)."""

import math

import numpy as np

from gonio.characterization.findings import Adoptable, Estimate, Findings
from gonio.characterization.levels import Levels, interpolation_errors
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.steps import Ask, Job, Series, Step, UnfitError

# There and back, half a turn on: that cancels a steady drift and shows a wedge in the polarizer.
# The diagonals tell how much an error of its angle matters.
_HAND_DEG = (0, 90, 45, 135, 270, 180)
_READINGS = 10
_U_HAND_RAD = math.radians(1.0) / math.sqrt(3)
_U_LEAK = 1e-3 / math.sqrt(3)  # of the polarizer, crossed over parallel
_U_SPHERE = 1e-3 / math.sqrt(3)  # its degree of polarization


def steps(job: Job) -> list[Step]:
    polarized = "polarizer" in job.bench.instruments
    if not (polarized or job.bench.source_on_ring):
        raise UnfitError(
            "its source is no sphere and has no polarizer, so the source's own polarization "
            "could not be told from the detector's"
        )
    job.require_curves()
    colours = [colour for each in job.by_detector.values() for colour in each]
    found: list[Step] = [job.mount_for_steady()]
    for hand_deg in _HAND_DEG:
        takes = [job.direct(colour, _READINGS) for colour in colours]
        if polarized:  # halfway between the two angles that are compared, on either side
            angles = [45.0 - hand_deg % 90, 135.0 - hand_deg % 90]
            takes = [take._replace(setting_deg=angle) for take in takes for angle in angles]
        text = f"Set a polarizer before the detector, its axis {hand_deg}° from the vertical"
        ask = Ask(f"{text} within 1°, then leave the cell", {"polarizer_deg": hand_deg})
        found += [ask, Series(hand_deg, takes)]
    return [*found, Ask("Take the polarizer out, then leave the cell", {"polarizer_deg": None})]


def analyse(job: Job, measured: list[Levels]) -> Findings:
    at = {levels.label: levels for levels in measured}
    states = 2 if "polarizer" in job.bench.instruments else 1

    def contrast(first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        a, b = at[first], at[second]
        total = a.value + b.value
        u = 2 * np.hypot(a.u * b.value, b.u * a.value) / total**2
        value = ((a.value - b.value) / total).reshape(-1, states).mean(axis=1)
        return value, np.linalg.norm(u.reshape(-1, states), axis=1) / states

    (there, u_there), (back, u_back) = contrast(0, 90), contrast(180, 270)
    diagonal, blocks = contrast(45, 135)[0], at[0].blocks[::states]
    estimates, values, traces, spans = {}, {}, [], []
    for name in job.by_detector:
        rows = [block.detector == name for block in blocks]
        wavelength_nm = np.array([block.wavelength_nm for block in blocks])[rows]
        p2, detector = (there + back)[rows] / 2, job.bench.detectors[name]
        noise = np.hypot(u_there, u_back)[rows] / 2
        unrepeated = float(np.mean((there - back)[rows] ** 2 / 4 - noise**2))
        # The two readings of a contrast may lie on different gains and ranges.
        u_ratio = math.hypot(detector.u_gain_ratio_rel or 0, detector.u_range_ratio_rel or 0)
        bend = np.zeros(len(p2))
        if len(p2) > 2:  # halfway between two wavelengths, a line misses a quarter as much
            bend = np.pad(abs(interpolation_errors(wavelength_nm, p2)), 1, "edge") / 4
        parts = {
            "noise": noise,
            "drift and wedge": math.sqrt(max(unrepeated, 0.0)),
            "gains and ranges": u_ratio / 2,
            "polarizer": np.hypot(_U_HAND_RAD * diagonal[rows], 2 * _U_LEAK * p2),
            "source": _U_SPHERE if states == 1 else 8 * _U_HAND_RAD**2 * abs(p2),
            "interpolation": bend,
        }
        table = np.column_stack(np.broadcast_arrays(*parts.values()))
        for nm, value, row in zip(wavelength_nm, p2, table.tolist(), strict=True):
            estimates[f"p2.{name}.{nm:g}"] = Estimate(value, dict(zip(parts, row, strict=True)))
        u = np.linalg.norm(table, axis=1)
        values[name] = {"polarization": {"wavelength_nm": wavelength_nm, "value": p2, "u": u}}
        traces.append(Trace(name, wavelength_nm, p2, u))
        spans.append(f"{p2.min():+.4f} to {p2.max():+.4f} for {name}")
    remark = (
        "Assumed: the polarizer is set within 1° and leaks less than 0.1 %"
        + ", and the sphere is less than 0.1 % polarized, which this cannot tell from P2"
        * (states == 1)
        + ". The curves are never extrapolated."
    )
    plot = Curves("polarization sensitivity, s vertical", "wavelength / nm", "P2", traces)
    adoptable = Adoptable(f"P2 from {', '.join(spans)}", 365, {"detectors": values}, job.range_nm)
    return Findings(estimates, [adoptable], [plot], [remark])
