"""What the calibration report and the exchange formats state about a run, besides its values."""

import hashlib
from collections.abc import Sequence
from pathlib import PureWindowsPath

import numpy as np

from gonio.config.sample import Sample
from gonio.formats.accounting import FLAG_MEANINGS, budget_notes, budget_warnings
from gonio.model.arrays import Floats, Ints
from gonio.model.flags import Flag
from gonio.storage.run import Run

# Plain ASCII, which the readers of the text formats expect.
CONVENTION = (
    "Angles are in the sample's frame. Theta counts from the normal, and phi anticlockwise from "
    "the mark on the sample. Both directions point away from the surface, so the specular "
    "direction has phi_r - phi_i = 180 degrees."
)
SIMULATED = "SIMULATED DATA: these values come from a simulation, and describe no real sample."
UNFINISHED = "UNFINISHED RUN: it stopped before all its points were measured."

_METHODS = {
    "under-illumination": "Absolute, by under-illumination: the flux that the sample sends into a "
    "precision aperture is compared with the incident flux.",
    "over-illumination": "Absolute, by over-illumination: the radiance of the sample is compared "
    "with that of a uniform source behind a precision aperture.",
    "relative-radiance": "Relative: the radiance of the sample is compared with that of a "
    "calibrated standard.",
    "relative-flux": "Relative: the flux from the sample is compared with that from a calibrated "
    "standard.",
}


def describe_method(run: Run) -> str:
    """Return a sentence on how the run's quantity was measured."""
    quantity = run.results.quantity
    if not quantity.follows_beam:
        return _METHODS[run.bench.method]
    beam = "transmitted" if quantity.transmitted else "reflected"
    return f"Absolute: the whole {beam} beam is compared with the incident beam."


def status_warnings(run: Run) -> list[str]:
    """Return the warnings for a simulated or an unfinished run."""
    warnings = []
    if run.simulated:
        warnings.append(SIMULATED)
    if not run.complete:
        warnings.append(UNFINISHED)
    return warnings


def warnings_of(run: Run, rows: Ints) -> list[str]:
    """Return the warnings that head an export of some rows."""
    return [*status_warnings(run), *budget_warnings(run.results, rows)]


def bandwidth_nm(run: Run) -> float:
    """Return the spectral bandwidth (FWHM): the scan's if it sets one, or else the bench's."""
    if run.scan and run.scan.scan.bandwidth_nm:
        return run.scan.scan.bandwidth_nm
    return run.bench.optics.bandwidth_nm


def describe_size(sample: Sample) -> str:
    """Return the sample's dimensions as text."""
    shape = "{:g} mm in diameter" if sample.is_round else "{:g} mm by {:g} mm"
    return f"{shape.format(*sample.size_mm)}, {sample.thickness_mm:g} mm thick"


def describe_standard(run: Run) -> str:
    """Return a sentence that names the reference standard, or "" if the run had none.

    It includes a checksum, which identifies the certificate that was used.
    """
    if run.scan is None or (reference := run.scan.reference) is None:
        return ""
    content = run.scan.files.named.get(reference.certificate, b"")
    checksum = hashlib.sha256(content).hexdigest()[:16]
    name = PureWindowsPath(reference.certificate).name  # splits at either kind of slash
    if reference.geometry is None:
        where = ""
    elif reference.geometry == "same":
        where = ", in each geometry of the scan"
    else:
        where = f", at {reference.geometry}"
    return (
        f"Compared with {reference.name}{where}; its values are those of "
        f"{name} (SHA-256 {checksum})."
    )


def room_temperatures_c(run: Run) -> Floats:
    """Return the room temperature of each block for which one was read."""
    read = np.array([block.room_c for block in run.blocks()], dtype=float)
    return np.extract(np.isfinite(read), read)


def flag_counts(run: Run, rows: Ints | slice = slice(None)) -> dict[str, int]:
    """Count the rows that carry each flag, by the flag's name. Unused flags are left out."""
    counts = {flag.words: np.count_nonzero(run.results.flags[rows] & flag) for flag in Flag}
    return {name: int(count) for name, count in counts.items() if count}


def describe_omissions(run: Run, rows: Ints, *others: str) -> str:
    """Return a sentence on what an export leaves out. `others` adds the format's own omissions."""
    omitted = list(others)
    if empty := len(run) - len(rows):
        omitted.append(f"{empty} point(s) without a result")
    if f"{run.results.measurand}_s" in run.results.budgets:
        omitted.append("the s and p values behind the unpolarized ones")
    if run.results.monte_carlo:
        omitted.append("the Monte Carlo intervals")
    return f"Left out: {'; '.join(omitted)}."


def caveats(run: Run, rows: Ints) -> list[str]:
    """Return a sentence for each flag on the rows, and on bounded and missing effects."""
    sentences = [
        f"{count} point(s) are flagged {flag}. {FLAG_MEANINGS.get(flag, '')}".strip()
        for flag, count in flag_counts(run, rows).items()
    ]
    return [*sentences, *budget_notes(run.results, rows)]


def comment_lines(texts: Sequence[str]) -> str:
    """Format each text as one `#` line, so that a line break in it cannot end the comment."""
    return "".join(f"# {one_line(text)}\n" for text in texts if text)


def one_line(text: str) -> str:
    """Replace each run of white space, including line breaks, by one space."""
    return " ".join(text.split())


def describe_origin(run: Run) -> str:
    """Return a sentence that identifies the run, the bench and the software version."""
    return (
        f"Run {run.setup.run_id} of {run.setup.started} on the bench {run.bench.name}, "
        f"by gonio {run.setup.software['gonio']}."
    )
