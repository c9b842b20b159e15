"""Turns gonio's own run files into the entries of a comparison."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gonio.comparison.entries import ComparisonEntry, Submission
from gonio.comparison.groups import name_key
from gonio.errors import RefusedError
from gonio.formats.accounting import (
    budget_warnings,
    describe_states,
    lesser_omissions,
    notable_bounds,
)
from gonio.formats.rows import incident_states
from gonio.formats.statements import flag_counts
from gonio.geometry.angles import Geometry
from gonio.storage.run import Run


def from_runs(runs: Mapping[Path, Run], file_labs: Mapping[Path, str]) -> dict[Path, Submission]:
    """Return each run's entries, under the name of its lab, or else of its bench.

    So one lab can bring several samples. If a lab has two runs of one sample, these are meant to be
    compared with each other, and each of its runs takes its name from `file_labs` instead.
    """
    labs = {path: run.bench.lab.name or run.bench.name for path, run in runs.items()}
    pairs = Counter((name_key(labs[path]), name_key(run.sample)) for path, run in runs.items())
    shared = {lab for (lab, _), count in pairs.items() if count > 1}
    return {
        path: _submission(run, file_labs[path] if name_key(labs[path]) in shared else labs[path])
        for path, run in runs.items()
    }


def joint_notes(runs: Mapping[Path, Run]) -> list[str]:
    """Return notes on the runs as a set: shared readings, and bounded and missing effects."""
    first: dict[str, Path] = {}
    notes = []
    for path, run in runs.items():
        other = first.setdefault(run.setup.run_id, path)
        if other != path:
            notes.append(f"{other} and {path} hold the same readings, so they are not independent")
    bounded, omitted = (
        dict.fromkeys(effect for run in runs.values() for effect in listed(run.results))
        for listed in (notable_bounds, lesser_omissions)
    )
    return notes + [f"in some runs or all: {line}" for line in describe_states(bounded, omitted)]


def _submission(run: Run, lab: str) -> Submission:
    """Return an entry for each point that has a result, with notes on flags and missing points."""
    points, budget = run.results.points, run.results.budget
    rows = np.flatnonzero(np.isfinite(budget.value))
    if not len(rows) or not (budget.u[rows] > 0).all():
        raise RefusedError(f"{run.path} needs results with uncertainties above 0, to be compared")
    entries = tuple(
        ComparisonEntry(
            lab=lab,
            value=float(budget.value[row]),
            u=float(budget.u[row]),
            sample=run.sample if run.scan else None,  # a table of readings names none
            geometry=Geometry(*points.angles_deg[row].tolist()),
            wavelength_nm=float(points.wavelength_nm[row]),
            quantity=run.results.measurand,
            polarization=state,
            simulated=run.simulated,
        )
        for row, state in zip(rows, incident_states(run, rows), strict=True)
    )
    notes = [f"{count} point(s) flagged {flag}" for flag, count in flag_counts(run, rows).items()]
    if empty := len(run) - len(rows):
        notes.append(f"{empty} point(s) without a result left out")
    if not run.complete:
        notes.append("the run is unfinished")
    return Submission(
        entries,
        tuple(f"{run.path}: {note}" for note in notes),
        tuple(f"{run.path}: {warning}" for warning in budget_warnings(run.results)),
    )
