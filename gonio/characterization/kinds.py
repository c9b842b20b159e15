"""The characterizations by name, and the job that each does when no scan file describes one."""

from collections.abc import Callable
from typing import NamedTuple

from gonio.characterization import (
    alignment,
    gains,
    polarization,
    signature,
    solid_angle,
    stability,
    uniformity,
    wavelength,
)
from gonio.characterization.findings import Findings
from gonio.characterization.levels import Levels
from gonio.characterization.steps import Job, SpectralSetting, Step, sweep
from gonio.config.bench import Bench
from gonio.config.scan import Scan, load_scan
from gonio.planning.checks import light_paths

UNNAMED = "unnamed sample"
_VISIBLE_NM = (400, 700)


class Kind(NamedTuple):
    steps: Callable[[Job], list[Step]]
    analyse: Callable[[Job, list[Levels]], Findings]
    step_nm: float = 50.0
    on_sample: bool = False  # the light is weak, so by default only the visible is used


KINDS = {
    "gains": Kind(gains.steps, gains.analyse),
    "solid-angle": Kind(solid_angle.steps, solid_angle.analyse),
    "signature": Kind(signature.steps, signature.analyse),
    "stability": Kind(stability.steps, stability.analyse, 25.0),
    "alignment": Kind(alignment.steps, alignment.analyse),
    "polarization": Kind(polarization.steps, polarization.analyse, 25.0),
    "wavelength": Kind(wavelength.steps, wavelength.analyse),
    "uniformity": Kind(uniformity.steps, uniformity.analyse, on_sample=True),
}


def job_for(kind: Kind, bench: Bench, scan: Scan | None) -> Job:
    if scan is not None:
        # No result is corrected here, so a record of another sample does no harm.
        paths = light_paths(bench.uncalibrated.model_copy(update={"calibrations": ()}), scan)
        return Job(bench, scan, list(map(SpectralSetting, paths, scan.scan.wavelengths_nm)))
    colours, limits = sweep(bench, kind.step_nm), bench.limits
    sample = {
        "name": UNNAMED,
        "size_mm": min(max(50.0, limits.sample_size_mm[0]), limits.sample_size_mm[1]),
        "thickness_mm": min(10.0, limits.max_thickness_mm),
        "simulate": "ptfe",
    }
    if kind.on_sample:
        low, high = _VISIBLE_NM
        colours = [each for each in colours if low <= each.wavelength_nm <= high] or colours
        sample["uniformity_rel"] = 1e-3  # for a simulator to hide
    wavelengths_nm = sorted({colour.wavelength_nm for colour in colours})
    settings = {"geometries": ["0:45"], "wavelengths_nm": wavelengths_nm}
    return Job(bench, load_scan({"sample": sample, "scan": settings}), colours)
