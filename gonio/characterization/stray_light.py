"""Measures spectral stray light with sharp-cut long-pass filters: the opaque filter method.

Well below its edge a filter passes none of the wanted light, so what is still read there is stray
light of longer wavelengths. Behind a monochromator that is compared with the signal without a
filter, and in an array with the mean of all channels. Stray light of shorter wavelengths is blocked
with the wanted light, and can only be guessed.
"""

import math
from collections import defaultdict
from typing import Any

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
    middle,
    served_range_nm,
    settings_between,
)
from gonio.config.bench import Bench
from gonio.model.blocks import Block

_EDGES_NM = (400, 495, 610, 715, 850, 1000, 1300, 1600, 2000)
_OPAQUE_BELOW_NM = 30.0  # from the edge to where a filter passes nothing
_TRANSMISSION, _U_TRANSMISSION_REL = 0.9, 0.03  # above the edge
_STEP_NM, _READINGS = 50.0, 10
_ORDER_SORTING_REL = 0.9  # an order-sorting filter's edge, over the shortest wavelength it serves
_MOST_UNSEEN = 3.0  # over what is seen; beyond that, a filter tells too little
_LEAST_PASSED_NM = 50.0  # of an array's channels
# For an array: light of shorter wavelengths may scatter otherwise, and so may that in the channels
# that no filter darkens.
_U_ARRAY_REL, _U_ARRAY_BEYOND_REL = 0.1, 0.3
_LEAST_SIGNAL_IN_U = 5.0
_MOST_REL = 0.1  # that a bench file may state


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List a series without a filter, and one for each filter at the wavelengths that it tests."""
    bench = experiment.bench
    by_edge: dict[int, list[SpectralSetting]] = defaultdict(list)  # 0 stands for no filter
    for name in experiment.by_detector:
        spectral_settings = _settings(bench, name)
        if bench.detector_kind(name).needs_monochromator:
            tested = [(edge, each) for each in spectral_settings if (edge := _edge_nm(bench, each))]
            by_edge[0] += spectral_settings
        elif bench.monochromatic_source:
            raise UnsuitableError(f"the array {name!r} gets no white light for a filter to cut")
        else:
            low_nm, high_nm = bench.detectors[name].range_nm
            usable = [
                e
                for e in _EDGES_NM
                if low_nm < _opaque_nm(bench, e) and e < high_nm - _LEAST_PASSED_NM
            ]
            tested = [(edge, middle(spectral_settings)) for edge in usable]
        if not tested:
            raise UnsuitableError(
                f"no long-pass filter has its edge well within the range of {name!r}"
            )
        for edge_nm, spectral in tested:
            by_edge[edge_nm].append(spectral)
    found: list[ProcedureStep] = [experiment.mount_for_strongest_light()]
    for edge_nm, spectral_settings in sorted(by_edge.items()):
        lit = [experiment.strongest_light(spectral, _READINGS) for spectral in spectral_settings]
        if edge_nm:
            text = f"Put a {edge_nm} nm long-pass filter, and no other, before the detector"
            found.append(OperatorRequest(f"{text}, then leave the cell", {"long_pass_nm": edge_nm}))
            lit = [each._replace(may_be_dark=True) for each in lit]
        found.append(ReadingSeries(edge_nm, lit, own_darks=bool(edge_nm)))
    text = "Take the long-pass filter out, then leave the cell"
    return [*found, OperatorRequest(text, {"long_pass_nm": None})]


def _settings(bench: Bench, name: str) -> list[SpectralSetting]:
    """Return wavelengths over all that a detector can read, whichever a scan file lists."""
    low_nm, high_nm = np.clip(bench.detectors[name].range_nm, *served_range_nm(bench))
    return settings_between(bench, name, low_nm, high_nm, _STEP_NM)


def _opaque_nm(bench: Bench, edge_nm: float) -> float:
    """Return the longest wavelength whose whole band a filter blocks."""
    return edge_nm - _OPAQUE_BELOW_NM - bench.optics.bandwidth_nm


def _edge_nm(bench: Bench, spectral: SpectralSetting) -> int | None:
    """Return the edge of the nearest filter that blocks a wavelength, if it passes enough else."""
    edge_nm = next((e for e in _EDGES_NM if spectral.wavelength_nm <= _opaque_nm(bench, e)), None)
    return edge_nm if edge_nm and _unseen(bench, spectral, edge_nm) <= _MOST_UNSEEN else None


def _unseen(bench: Bench, spectral: SpectralSetting, edge_nm: float) -> float:
    """Return the stray light below an edge over that above it, if its spectrum were flat."""
    path = spectral.path
    spans = bench.sources[path.source].range_nm, bench.detectors[path.detector].range_nm
    low_nm, high_nm = max(span[0] for span in spans), min(span[1] for span in spans)
    if path.filter:
        first_nm = min(band.range_nm[0] for band in bench.bands if band.filter == path.filter)
        low_nm = max(low_nm, _ORDER_SORTING_REL * first_nm)
    return (edge_nm - low_nm) / (high_nm - edge_nm) if edge_nm < high_nm else math.inf


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Estimate the stray light of each detector, as a curve over its whole range."""
    bench, traces, phrases = experiment.bench, [], []
    estimates: dict[str, Estimate] = {}
    values: dict[str, Any] = {}
    remarks = {
        f"Assumed: each filter passes nothing from {_OPAQUE_BELOW_NM:g} nm below its edge, and "
        "does not fluoresce." + " The sample must be white." * bench.is_relative: None
    }
    for name in experiment.by_detector:
        is_array = not bench.detector_kind(name).needs_monochromator
        shares, remark = (_in_array if is_array else _behind_monochromator)(bench, name, measured)
        value, u = np.array([(each.value, each.u) for each in shares.values()]).T
        if not value.max() < _MOST_REL:
            raise InconclusiveError(
                f"{name} still reads {value.max():.0%} of the light at "
                f"{list(shares)[value.argmax()]:g} nm. Check that the right filter was in the beam"
            )
        estimates |= {f"spectral_stray.{name}.{nm:g}": each for nm, each in shares.items()}
        knots_nm = np.union1d(list(shares), bench.detectors[name].range_nm)
        value_at, u_at = (
            np.interp(knots_nm, list(shares), each).clip(0, _MOST_REL) for each in (value, u)
        )
        curve = {"wavelength_nm": knots_nm, "value": value_at, "u": u_at}
        values[name] = {"spectral_stray_rel": curve}
        traces.append(Trace(name, list(shares), value, u))
        phrases.append(f"{value_at.min():.2g} to {value_at.max():.2g} for {name}")
        remarks[remark] = None
    plot = Curves("spectral stray light", "wavelength / nm", "share of the signal", traces)
    record = RecordContent(f"spectral stray light {', '.join(phrases)}", 365, {"detectors": values})
    return Findings(estimates, [record], [plot], list(remarks))


def _behind_monochromator(
    bench: Bench, name: str, measured: list[NetSignals]
) -> tuple[dict[float, Estimate], str]:
    """Return by wavelength the stray light's share of the signal, and a remark on the method."""
    read = {
        (signals.label, block.wavelength_nm): (
            signals.value[row],
            signals.u[row],
            signals.signal[row],
        )
        for signals in measured
        for row, block in enumerate(signals.blocks)
        if block.detector == name
    }
    spectral_settings, tested = _settings(bench, name), {}
    for spectral in spectral_settings:
        nm = spectral.wavelength_nm
        if not read[0, nm][0] > _LEAST_SIGNAL_IN_U * read[0, nm][1]:
            raise InconclusiveError(f"even without a filter, {name} sees no light at {nm:g} nm")
        if edge_nm := _edge_nm(bench, spectral):
            unseen = _unseen(bench, spectral, edge_nm)
            seen, u_seen = np.divide(read[edge_nm, nm][:2], _TRANSMISSION * read[0, nm][0])
            parts = {
                "noise": u_seen * (1 + unseen),
                "shorter wavelengths": abs(seen) * unseen,
                "the filter": _U_TRANSMISSION_REL * abs(seen) * (1 + unseen),
            }
            tested[nm] = Estimate(seen * (1 + unseen), parts)
    shares = {}
    for _, nm in spectral_settings:
        nearest_nm = min(tested, key=lambda each: abs(each - nm))
        # The stray light may stay as strong where the wanted light fades.
        fading = max(read[0, nearest_nm][2] / read[0, nm][2], 1.0)
        shares[nm] = tested.get(nm) or _borrowed(tested[nearest_nm], fading)
    return shares, (
        f"Behind a monochromator, a filter passes {100 * _TRANSMISSION:g} % of the stray light "
        "above its edge and none from shorter wavelengths. That part is added as if the stray "
        "light's spectrum were flat, and counts in full in u. Where no filter serves, the nearest "
        "result stands in, with a u of its own size or more."
    )


def _in_array(
    bench: Bench, name: str, measured: list[NetSignals]
) -> tuple[dict[float, Estimate], str]:
    """Return by wavelength what a channel gets of the mean of all, and a remark on the method."""
    channels_nm = np.array(bench.detector_kind(name).channels_nm)
    knots_nm = [spectral.wavelength_nm for spectral in _settings(bench, name)]
    spectra = [(s.label, b) for s in measured for b in s.blocks if b.detector == name]
    tested = {}
    for nm in knots_nm:
        near = abs(channels_nm - nm) <= _STEP_NM / 2
        by_filter = [
            _pedestal(block, dark)
            for edge_nm, block in spectra
            if (dark := near & (channels_nm <= _opaque_nm(bench, edge_nm))).any()
        ]
        if by_filter:
            value, u = np.array(by_filter).T
            parts = {
                "noise": float(np.linalg.norm(u)) / len(u),
                "scatter between filters": float(value.std(ddof=int(len(u) > 1))),
                "shorter wavelengths": _U_ARRAY_REL * abs(value.mean()),
            }
            tested[nm] = Estimate(float(value.mean()), parts)
    last = _borrowed(tested[max(tested)], _U_ARRAY_BEYOND_REL)
    return {nm: tested.get(nm, last) for nm in knots_nm}, (
        "In an array, the channels below an edge show only what longer wavelengths scatter. "
        f"Assumed: shorter ones scatter alike, with a u of {100 * _U_ARRAY_REL:g} %, and the "
        f"channels that no filter darkens are like the last, with {100 * _U_ARRAY_BEYOND_REL:g} %."
    )


def _pedestal(block: Block, channels: Any) -> tuple[float, float]:
    """Return the mean of some channels over that of all, and its uncertainty from noise."""
    whole = block.signal.mean(axis=1)
    if not whole.min() > _LEAST_SIGNAL_IN_U * whole.std():
        raise InconclusiveError(f"no steady light reached {block.detector} through a filter")
    shares = block.signal[:, channels].mean(axis=1) / whole
    return float(shares.mean()), float(shares.std(ddof=1)) / math.sqrt(len(shares))


def _borrowed(estimate: Estimate, u_rel: float) -> Estimate:
    """Return an estimate for a wavelength that no filter tests, from that of another."""
    u = u_rel * math.hypot(estimate.value, estimate.parts["noise"])
    return Estimate(estimate.value, {**estimate.parts, "no filter here": u})
