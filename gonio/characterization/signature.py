"""Measures the instrument signature: the apparent BRDF with no sample in the beam.

Stray light and noise are read with the holder out of the way, and converted to a BRDF along the
normal. That plus twice its uncertainty is the least BRDF that the bench can measure (Patrick et al.
2021, section 6.A).
"""

import math

import numpy as np

from gonio.characterization.findings import Estimate, Findings, RecordContent
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.signals import NetSignals
from gonio.characterization.steps import (
    BESIDE_BEAM_DEG,
    Experiment,
    ProcedureStep,
    ReadingSeries,
    UnsuitableError,
)

_INCIDENT_READINGS = 5
_COVERAGE_FACTOR = 2.0
_U_DRIFT_REL = 0.01  # generous, for the time between the two series


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a series of the direct beam, and one with the ring turned away from it."""
    if experiment.bench.is_relative:
        raise UnsuitableError(
            "it takes its scale from a standard, and does not read the incident beam"
        )
    experiment.require_curves()
    spectral_settings = [spectral for each in experiment.by_detector.values() for spectral in each]
    readings = max(experiment.scan.scan.readings, _INCIDENT_READINGS)
    empty = [experiment.beside_beam(spectral, readings) for spectral in spectral_settings]
    return [
        experiment.mount_for_strongest_light(),
        ReadingSeries(
            "incident",
            [
                experiment.direct_beam(spectral, _INCIDENT_READINGS)
                for spectral in spectral_settings
            ],
        ),
        ReadingSeries("empty", empty, own_darks=True),
    ]


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Compute the signature and the least measurable BRDF for each detector and wavelength."""
    bench, (incident, empty) = experiment.bench, measured
    omega_sr = bench.optics.aperture_area_mm2.value / bench.optics.distance_mm.value**2
    estimates, values, signal_traces, floor_traces, worst = {}, {}, [], [], 0.0
    for name in experiment.by_detector:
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
        floor = level.clip(0) + _COVERAGE_FACTOR * u
        values[name] = {"signature_sr": {"wavelength_nm": wavelength_nm, "value": floor, "u": u}}
        signal_traces.append(Trace(name, wavelength_nm, level, u, joined=False))
        floor_traces.append(Trace(name, wavelength_nm, floor))
        worst = max(worst, float(floor.max()))
    best = min(float(trace.y.min()) for trace in floor_traces)
    to_factor = math.pi / math.cos(math.radians(BESIDE_BEAM_DEG))
    summary = (
        f"least measurable BRDF {best:.2g} to {worst:.2g} sr⁻¹ along the normal; at best a "
        f"reflectance factor of {best * to_factor:.2g} at 0:45, or a specular reflectance of "
        f"{best * omega_sr:.2g}"
    )
    plots = [
        Curves("signal with no sample", "wavelength / nm", "as a BRDF / sr⁻¹", signal_traces),
        Curves(
            "least measurable BRDF", "wavelength / nm", "BRDF / sr⁻¹", floor_traces, log_y=best > 0
        ),
    ]
    remark = (
        f"The record holds the signal, where it is above 0, plus {_COVERAGE_FACTOR:g} u of "
        f"{len(empty.blocks[0].signal)} readings. Results below that are flagged; nothing is "
        f"subtracted. Stray light was read at one angle of the ring, {empty.blocks[0].ring_deg:g}°."
    )
    record = RecordContent(summary, 180, {"detectors": values}, experiment.range_nm)
    return Findings(estimates, [record], plots, [remark])
