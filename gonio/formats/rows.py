"""Selects the rows of a run's results to export, and refuses those that a format would mix up."""

import numpy as np

from gonio.errors import RefusedError
from gonio.model.arrays import Ints
from gonio.storage.run import Run


def measured_rows(run: Run) -> Ints:
    """Return the rows of the points that have a result. Refuse a run that has none."""
    if not len(rows := np.flatnonzero(np.isfinite(run.results.budget.value))):
        raise RefusedError(f"{run.path}: no point has a result, so there is nothing to export")
    return rows


def require_one_position(run: Run, rows: Ints, format: str) -> None:
    """Refuse rows from several positions on the sample. `format` is named in the message."""
    if (count := len(np.unique(run.results.points.position_mm[rows], axis=0))) > 1:
        raise RefusedError(
            f"{run.path}: has {count} positions on the sample, which {format} cannot tell apart; "
            "use bird, dcc or results"
        )


def require_one_polarization(run: Run, rows: Ints, format: str) -> str:
    """Return the incident polarization that the rows share. Refuse rows that differ in it."""
    if len(states := set(incident_states(run, rows))) > 1:
        raise RefusedError(
            f"{run.path}: mixes polarizations, which {format} cannot tell apart; "
            "use bird, dcc or results"
        )
    return states.pop()


def incident_states(run: Run, rows: Ints) -> list[str]:
    """Return the incident polarization of each row: "s", "p" or "unpolarized"."""
    states = run.results.points.polarization[rows].tolist()
    return [state if state in ("s", "p") else "unpolarized" for state in states]
