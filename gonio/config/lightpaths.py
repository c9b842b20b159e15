"""The source, optics and detector that serve each wavelength of a scan."""

from typing import NamedTuple

from gonio.config.bench import Bench
from gonio.config.optics import Band
from gonio.errors import suggest


class LightPath(NamedTuple):
    """The parts of the bench that serve one wavelength.

    Attributes:
        source: The source's name in the bench file.
        detector: The detector's name in the bench file.
        grating: The number of the monochromator's grating; None if the path does not set one.
        filter: The number of the monochromator's filter; None if the path does not set one.
        stages: The name and position of each auxiliary axis, in its controller's unit, with the
            attenuator and the analyzer out of the beam.
    """

    source: str
    detector: str
    grating: int | None
    filter: int | None
    stages: tuple[tuple[str, float], ...]


class NoLightPathError(ValueError):
    """The bench cannot serve a wavelength, or has no source or detector of the name asked for.

    Attributes:
        key: The key of the scan file's `[scan]` section that is to blame.
        cause: The reason, as the user will read it.
    """

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause


def light_path(
    bench: Bench, wavelength_nm: float, source: str | None = None, detector: str | None = None
) -> LightPath:
    """Return the light path of the first band that holds the wavelength.

    A `source` or `detector` overrides the band's own. Among overlapping bands, the one that agrees
    best with these is then used. Raises NoLightPathError if there is no such path.
    """
    chosen = (("source", source, bench.sources), ("detector", detector, bench.detectors))
    for key, name, known in chosen:
        if name is not None and name not in known:
            raise NoLightPathError(key, f"{bench.name} has no {name!r}; {suggest(name, known)}")
    bands = [band for band in bench.bands if band.range_nm[0] <= wavelength_nm <= band.range_nm[1]]
    if not bands:
        cause = (
            f"{wavelength_nm:g} nm is outside the range of {bench.name}, {_covered_ranges(bench)}"
        )
        raise NoLightPathError("wavelengths_nm", cause)
    band = max(bands, key=lambda each: int(each.source == source) + int(each.detector == detector))
    source, detector = source or band.source, detector or band.detector
    for kind, name, (low, high) in (
        ("source", source, bench.sources[source].range_nm),
        ("detector", detector, bench.detectors[detector].range_nm),
    ):
        if not low <= wavelength_nm <= high:
            cause = f"{wavelength_nm:g} nm is outside the range of the {kind} {name!r}"
            raise NoLightPathError("wavelengths_nm", f"{cause}, {low:g} to {high:g} nm")
    if problem := bench.detector_kind(detector).wavelength_fault(wavelength_nm):
        raise NoLightPathError("wavelengths_nm", f"the array {detector!r} {problem}")
    return _path_in_band(bench, band, source, detector)


def stage_positions(
    bench: Bench, path: LightPath, role: str, analyzed: bool = False
) -> dict[str, float]:
    """Return the position of each auxiliary axis for a reading on this light path.

    The attenuator goes in for the role "incident", if the detector needs it. The analyzer goes in
    with `analyzed`.
    """
    stages = dict(path.stages)
    if bench.attenuator and role == "incident" and bench.detectors[path.detector].attenuated:
        stages |= bench.attenuator.stages_in
    if bench.analyzer and analyzed:
        stages |= bench.analyzer.stages_in
    return stages


def _path_in_band(bench: Bench, band: Band, source: str, detector: str) -> LightPath:
    stages = band.stages | bench.sources[source].stages | bench.detectors[detector].stages
    for insert in (bench.attenuator, bench.analyzer):
        if insert:
            stages |= insert.stages_out
    if not bench.detector_kind(detector).needs_monochromator:
        return LightPath(source, detector, None, None, tuple(stages.items()))
    return LightPath(source, detector, band.grating, band.filter, tuple(stages.items()))


def _covered_ranges(bench: Bench) -> str:
    """Describe the wavelengths that the bench's bands cover, with overlapping bands merged."""
    spans: list[list[float]] = []
    for low, high in sorted(band.range_nm for band in bench.bands):
        if spans and low <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], high)
        else:
            spans.append([low, high])
    return " and ".join(f"{low:g} to {high:g} nm" for low, high in spans)
