"""What the report and every exchange format say about a run, and the rows that they can hold."""

import hashlib
from collections.abc import Sequence
from pathlib import PureWindowsPath

import numpy as np

from gonio.config.sample import Sample
from gonio.errors import RefusedError
from gonio.model.arrays import Floats, Ints
from gonio.model.flags import EFFECTS, Flag
from gonio.storage.run import Run

# Plain ASCII, which the readers of the text formats expect.
CONVENTION = (
    "Angles are in the sample's frame. Theta counts from the normal, and phi anticlockwise from "
    "the mark on the sample. Both directions point away from the surface, so the specular "
    "direction has phi_r - phi_i = 180 degrees."
)
SIMULATED = "SIMULATED DATA: these values come from a simulation, and describe no real sample."
UNFINISHED = "UNFINISHED RUN: it stopped before all its points were measured."

FLAG_MEANINGS = {
    "refused": "The bench cannot measure this point.",
    "not-measured": "The run ended before this point was measured.",
    "provisional": "The value may still change as the run goes on.",
    "single-reading": "A signal was read once only, so its noise is not in the uncertainty.",
    "zero-spread": "All readings of a signal were equal, so its noise is not in the uncertainty.",
    "correlated": "Successive readings were correlated; the uncertainty allows for that.",
    "negative": "The value is below zero, as noise can make a very small one.",
    "weak": "The signal was hardly above the dark signal.",
    "no-dark": "No dark reading fitted this signal, so none was subtracted.",
    "one-sided": "The incident light was read only before, or only after, so drift is not removed.",
    "drifted": "The incident light changed more than the bench allows between its two readings.",
    "no-incident-light": "The incident or the monitor signal was not above zero.",
    "above-target": "The statistical uncertainty did not reach the scan's target.",
    "below-signature": "The value is below the least that the instrument can measure.",
    "dop-near-zero": "The degree of polarization is so small that noise biases it high.",
    "first-order-fails": "Monte Carlo gives another interval than U does; use that one.",
}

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
    """A sentence on how the run's quantity was measured."""
    quantity = run.results.quantity
    if not quantity.follows_beam:
        return _METHODS[run.bench.method]
    beam = "transmitted" if quantity.transmitted else "reflected"
    return f"Absolute: the whole {beam} beam is compared with the incident beam."


def warnings_of(run: Run) -> list[str]:
    return [SIMULATED] * run.simulated + [UNFINISHED] * (not run.complete)


def bandwidth_nm(run: Run) -> float:
    return (run.scan and run.scan.scan.bandwidth_nm) or run.bench.optics.bandwidth_nm


def describe_size(sample: Sample) -> str:
    shape = "{:g} mm in diameter" if sample.is_round else "{:g} mm by {:g} mm"
    return f"{shape.format(*sample.size_mm)}, {sample.thickness_mm:g} mm thick"


def describe_standard(run: Run) -> str:
    """Empty on an absolute bench. The checksum says which certificate it was."""
    if run.scan is None or (reference := run.scan.reference) is None:
        return ""
    content = run.scan.files.named.get(reference.certificate, b"")
    name = PureWindowsPath(reference.certificate).name  # which knows both kinds of slash
    where = {None: "", "same": ", in each geometry of the scan"}
    return (
        f"Compared with {reference.name}"
        f"{where.get(reference.geometry, f', at {reference.geometry}')}; its values are those of "
        f"{name} (SHA-256 {hashlib.sha256(content).hexdigest()[:16]})."
    )


def room_temperatures_c(run: Run) -> Floats:
    read = np.array([block.room_c for block in run.blocks()], dtype=float)
    return np.extract(np.isfinite(read), read)


def flag_counts(run: Run, rows: Ints | slice = slice(None)) -> dict[str, int]:
    counts = {flag.words: np.count_nonzero(run.results.flags[rows] & flag) for flag in Flag}
    return {word: int(count) for word, count in counts.items() if count}


def not_evaluated(run: Run) -> dict[str, int]:
    """The effects that the uncertainty does not cover, and at how many points."""
    missing = run.results.not_evaluated
    return {EFFECTS.get(effect, effect): int(where.sum()) for effect, where in missing.items()}


def measured_rows(run: Run) -> Ints:
    """The points that have a result. Refuses a run in which none has."""
    if not len(rows := np.flatnonzero(np.isfinite(run.results.budget.value))):
        raise RefusedError(f"{run.path}: no point has a result, so there is nothing to export")
    return rows


def require_one_position(run: Run, rows: Ints, format: str) -> None:
    if (count := len(np.unique(run.results.points.position_mm[rows], axis=0))) > 1:
        raise RefusedError(
            f"{run.path}: has {count} positions on the sample, which {format} cannot tell apart; "
            "use bird, dcc or results"
        )


def one_polarization(run: Run, rows: Ints, format: str) -> str:
    """That of the incident light."""
    if len(states := set(incident_states(run, rows))) > 1:
        raise RefusedError(
            f"{run.path}: mixes polarizations, which {format} cannot tell apart; "
            "use bird, dcc or results"
        )
    return states.pop()


def incident_states(run: Run, rows: Ints) -> list[str]:
    states = run.results.points.polarization[rows].tolist()
    return [state if state in ("s", "p") else "unpolarized" for state in states]


def describe_omissions(run: Run, rows: Ints, *others: str) -> str:
    lost = list(filter(None, others))
    if empty := len(run) - len(rows):
        lost.append(f"{empty} point(s) without a result")
    if f"{run.results.measurand}_s" in run.results.budgets:
        lost.append("the s and p values behind the unpolarized ones")
    if run.results.monte_carlo:
        lost.append("the Monte Carlo intervals")
    return f"Left out: {'; '.join(lost)}."


def caveats(run: Run, rows: Ints) -> list[str]:
    """What a reader of the values must know, a sentence each."""
    said = [
        f"{count} point(s) are flagged {word}. {FLAG_MEANINGS.get(word, '')}".strip()
        for word, count in flag_counts(run, rows).items()
    ]
    if missing := not_evaluated(run):
        said.append(f"Not in the uncertainty, at some points or all: {'; '.join(missing)}.")
    return said


def comment_lines(texts: Sequence[str]) -> str:
    """No line break in a user's text can end the comment."""
    return "".join(f"# {one_line(text)}\n" for text in texts if text)


def one_line(text: str) -> str:
    return " ".join(text.split())


def describe_origin(run: Run) -> str:
    return (
        f"Run {run.setup.run_id} of {run.setup.started} on the bench {run.bench.name}, "
        f"by gonio {run.setup.software['gonio']}."
    )
