"""The instrument signature: what the detector sees with no sample (Patrick et al. 2021, 6.A)."""

import math

import numpy as np

from gonio.characterization.findings import Adoptable, Estimate, Findings
from gonio.characterization.levels import Levels
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.steps import Job, Series, Step, UnfitError

_RING_DEG = 45.0
_INCIDENT_READINGS = 5
_COVERAGE = 2.0
_U_DRIFT_REL = 0.01  # generous, for the time between the two sweeps


def steps(job: Job) -> list[Step]:
    if job.bench.is_relative:
        raise UnfitError("it takes its scale from a standard, and does not read the incident beam")
    job.require_curves()
    side = math.copysign(1.0, job.motion.incident().ring_deg)
    aside = job.motion.out_of_beam(side * max(_RING_DEG, job.bench.limits.min_separation_deg))
    colours = [colour for each in job.by_detector.values() for colour in each]
    readings = max(job.scan.scan.readings, _INCIDENT_READINGS)
    empty = [job.take("reflected", aside, colour, readings) for colour in colours]
    empty = [take._replace(may_be_dark=True) for take in empty]
    return [
        job.mount_for_steady(),
        Series("incident", [job.direct(colour, _INCIDENT_READINGS) for colour in colours]),
        Series("empty", empty, own_darks=True),
    ]


def analyse(job: Job, measured: list[Levels]) -> Findings:
    bench, (incident, empty) = job.bench, measured
    omega_sr = bench.optics.aperture_area_mm2.value / bench.optics.distance_mm.value**2
    estimates, values, seen, floors, worst = {}, {}, [], [], 0.0
    for name in job.by_detector:
        rows = [block.detector == name for block in empty.blocks]
        wavelength_nm = np.array([block.wavelength_nm for block in empty.blocks])[rows]
        scale = 1 / (incident.value[rows] * omega_sr)
        if bench.attenuator and bench.detectors[name].attenuated:
            scale *= bench.attenuator.transmission.value
        level, u = empty.value[rows] * scale, empty.u[rows] * scale
        for nm, value, noise in zip(wavelength_nm, level, u, strict=True):
            parts = {"noise": noise, "drift and scale": _U_DRIFT_REL * abs(value)}
            estimates[f"signature.{name}.{nm:g}"] = Estimate(value, parts, "sr⁻¹")
        u = np.hypot(u, _U_DRIFT_REL * level)
        floor = level.clip(0) + _COVERAGE * u
        values[name] = {"signature_sr": {"wavelength_nm": wavelength_nm, "value": floor, "u": u}}
        seen.append(Trace(name, wavelength_nm, level, u, joined=False))
        floors.append(Trace(name, wavelength_nm, floor))
        worst = max(worst, float(floor.max()))
    best = min(float(trace.y.min()) for trace in floors)
    to_factor = math.pi / math.cos(math.radians(_RING_DEG))
    summary = (
        f"least measurable BRDF {best:.2g} to {worst:.2g} sr⁻¹ along the normal; at best a "
        f"reflectance factor of {best * to_factor:.2g} at 0:45, or a specular reflectance of "
        f"{best * omega_sr:.2g}"
    )
    plots = [
        Curves("signal with no sample", "wavelength / nm", "as a BRDF / sr⁻¹", seen),
        Curves("least measurable BRDF", "wavelength / nm", "BRDF / sr⁻¹", floors, log_y=best > 0),
    ]
    remark = (
        f"The record holds the signal, where it is above 0, plus {_COVERAGE:g} u of "
        f"{len(empty.blocks[0].signal)} readings. Results below that are flagged; nothing is "
        f"subtracted. Stray light was read at one angle of the ring, {empty.blocks[0].ring_deg:g}°."
    )
    adoptable = Adoptable(summary, 180, {"detectors": values}, job.range_nm)
    return Findings(estimates, [adoptable], plots, [remark])
