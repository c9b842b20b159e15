"""Whether a bench can do what a scan asks, before any geometry is looked at."""

import datetime
from collections.abc import Iterator

from gonio.config.bench import Bench
from gonio.config.files import Place
from gonio.config.lightpaths import LightPath, NoLightPathError, light_path
from gonio.config.scan import Scan
from gonio.model.quantities import QUANTITIES


def light_paths(bench: Bench, scan: Scan) -> list[LightPath]:
    """One for each wavelength. Refuses a scan that does not suit the bench."""
    settings = scan.scan
    try:
        paths = [
            light_path(bench, wavelength_nm, settings.source, settings.detector)
            for wavelength_nm in settings.wavelengths_nm
        ]
    except NoLightPathError as error:
        raise scan.files.refuse(("scan", error.args[0]), error.args[1]) from None
    for place, cause in (*_sample_faults(bench, scan), *_method_faults(bench, scan, set(paths))):
        raise scan.files.refuse(place, cause)
    return paths


def _sample_faults(bench: Bench, scan: Scan) -> Iterator[tuple[Place, str]]:
    limits, sample = bench.limits, scan.sample
    low, high = limits.sample_size_mm
    if min(sample.size_mm) < low or max(sample.size_mm) > high:
        yield ("sample", "size_mm"), f"{bench.name} holds samples of {low:g} to {high:g} mm"
    for section, held in (("sample", sample), ("reference", scan.reference)):
        if held and (held.thickness_mm or 0) > limits.max_thickness_mm:
            cause = f"{bench.name} holds samples up to {limits.max_thickness_mm:g} mm thick"
            yield (section, "thickness_mm"), cause
    for path, record in zip(bench.calibrations, bench.records, strict=True):
        if record.sample not in (None, sample.name):
            cause = f"the bench adopts {path}, which holds only for the sample {record.sample!r}"
            yield ("sample", "name"), cause


def _method_faults(bench: Bench, scan: Scan, paths: set[LightPath]) -> Iterator[tuple[Place, str]]:
    settings, name = scan.scan, bench.name
    has_polarizer, place = "polarizer" in bench.instruments, ("scan", "polarization")
    if settings.polarization in ("s", "p") and not has_polarizer:
        yield place, f"{name} has no polarizer, and measures with unpolarized light only"
    if settings.polarization in ("s", "p") and bench.is_relative:
        yield place, "a standard's certificate holds for unpolarized light only"
    if settings.polarization == "stokes" and (has_polarizer or bench.analyzer is None):
        yield place, f"a Stokes analysis needs unpolarized light and an analyzer; {name} has not"
    if bench.is_relative and not settings.measured.has_radiance_factor:
        possible = " or ".join(key for key, each in QUANTITIES.items() if each.has_radiance_factor)
        cause = f"{name} compares with a reflecting standard, so measures {possible}"
        yield ("scan", "quantity"), cause
    if settings.measured.follows_beam and any(
        bench.detectors[p.detector].attenuated for p in paths
    ):
        beam = "the transmitted beam" if settings.measured.transmitted else "a mirror"
        yield ("scan", "quantity"), f"{beam} would overload a detector that needs the attenuator"
    if settings.slopes == "measure" and scan.reference and scan.reference.geometry == "same":
        yield ("scan", "slopes"), "the standard has no values around each geometry; give it one"
    if settings.bandwidth_nm not in (None, bench.optics.bandwidth_nm):
        slits = bench.instruments.get("monochromator")
        tuned = all(bench.detector_kind(path.detector).needs_monochromator for path in paths)
        if not tuned or slits is None or not slits.options.get("motorized_slits"):
            cause = f"the bandwidth of {name} is fixed at {bench.optics.bandwidth_nm:g} nm"
            yield ("scan", "bandwidth_nm"), f"{cause}; other values need motorized slits"


def calibration_warnings(bench: Bench, scan: Scan | None, today: datetime.date) -> Iterator[str]:
    for path, record in zip(bench.calibrations, bench.records, strict=True):
        name = f"the {record.kind} calibration {path}"
        if record.valid_until < today:
            yield f"{name} expired on {record.valid_until}"
        if record.bench != bench.name:
            yield f"{name} was made on the bench {record.bench!r}"
        if scan is None:
            continue
        shortest_nm, longest_nm = min(scan.scan.wavelengths_nm), max(scan.scan.wavelengths_nm)
        if (span := record.range_nm) and not span[0] <= shortest_nm <= longest_nm <= span[1]:
            yield (
                f"{name} covers {span[0]:g} to {span[1]:g} nm; "
                f"this scan runs from {shortest_nm:g} to {longest_nm:g} nm"
            )
