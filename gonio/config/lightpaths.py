"""The source, optics and detector that serve each wavelength of a scan."""

from typing import NamedTuple

from gonio.config.bench import Bench
from gonio.config.optics import Band
from gonio.errors import suggest


class LightPath(NamedTuple):
    source: str
    detector: str
    grating: int | None
    filter: int | None
    stages: tuple[tuple[str, float], ...]  # auxiliary axes, with attenuator and analyzer out


class NoLightPathError(ValueError):
    """Its arguments are the scan's key and the cause."""


def light_path(
    bench: Bench, wavelength_nm: float, source: str | None = None, detector: str | None = None
) -> LightPath:
    """The first band that holds the wavelength, or with an override the band most like it."""
    chosen = (("source", source, bench.sources), ("detector", detector, bench.detectors))
    for key, name, known in chosen:
        if name is not None and name not in known:
            raise NoLightPathError(key, f"{bench.name} has no {name!r}; {suggest(name, known)}")
    bands = [band for band in bench.bands if band.range_nm[0] <= wavelength_nm <= band.range_nm[1]]
    if not bands:
        cause = f"{wavelength_nm:g} nm is outside the range of {bench.name}, {_covered(bench)}"
        raise NoLightPathError("wavelengths_nm", cause)
    band = max(bands, key=lambda band: (band.source == source) + (band.detector == detector))
    source, detector = source or band.source, detector or band.detector
    for kind, name, (low, high) in (
        ("source", source, bench.sources[source].range_nm),
        ("detector", detector, bench.detectors[detector].range_nm),
    ):
        if not low <= wavelength_nm <= high:
            cause = f"{wavelength_nm:g} nm is outside the range of the {kind} {name!r}"
            raise NoLightPathError("wavelengths_nm", f"{cause}, {low:g} to {high:g} nm")
    if fault := bench.detector_kind(detector).wavelength_fault(wavelength_nm):
        raise NoLightPathError("wavelengths_nm", f"the array {detector!r} {fault}")
    return _path(bench, band, source, detector)


def stage_positions(
    bench: Bench, path: LightPath, role: str, analyzed: bool = False
) -> dict[str, float]:
    stages = dict(path.stages)
    if bench.attenuator and role == "incident" and bench.detectors[path.detector].attenuated:
        stages |= bench.attenuator.stages_in
    if bench.analyzer and analyzed:
        stages |= bench.analyzer.stages_in
    return stages


def _path(bench: Bench, band: Band, source: str, detector: str) -> LightPath:
    stages = band.stages | bench.sources[source].stages | bench.detectors[detector].stages
    for insert in (bench.attenuator, bench.analyzer):
        stages |= insert.stages_out if insert else {}
    tuned = bench.detector_kind(detector).needs_monochromator
    optics = (band.grating, band.filter) if tuned else (None, None)
    return LightPath(source, detector, *optics, tuple(stages.items()))


def _covered(bench: Bench) -> str:
    spans: list[list[float]] = []
    for low, high in sorted(band.range_nm for band in bench.bands):
        if spans and low <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], high)
        else:
            spans.append([low, high])
    return " and ".join(f"{low:g} to {high:g} nm" for low, high in spans)
