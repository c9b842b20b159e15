"""Whether a run can go on: the bench must be the one that it began on."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gonio.acquisition.checking import CheckedScan
from gonio.config.bench import Bench
from gonio.config.files import Files
from gonio.config.presets import BenchLike, load_bench
from gonio.errors import RefusedError
from gonio.storage.run import Run

# How the instruments are reached, and how long to wait, may have had to change.
_MAY_DIFFER = (
    *("address", "baud", "timeout_s", "clock", "feedback_address", "lab"),
    *("max_wait_s", "max_bracket_s", "max_warm_up_s", "stable_rel", "rated_hours"),
)


def check_resumable(run: Run, bench: BenchLike | None) -> CheckedScan:
    if run.scan is None or run.setup.kind != "scan":
        raise RefusedError(
            f"{run.path}: only a scan can be resumed, and this is a {run.setup.kind} run"
        )
    present, original = run.bench, Path(run.setup.bench_path)
    if bench is not None:
        present = load_bench(bench)
    elif original.is_file():
        # The user has not named this file, so no driver of the lab's own is imported from it.
        files = Files.open(original)
        present = Bench.from_files(files)
        files.folder = None if _has_own_code(present) else files.folder
    if changed := next(differences(run.bench.model_dump(), present.model_dump()), None):
        raise RefusedError(
            f"{present.files.name}: {changed} has changed since {run.path} began. Restore it, or "
            "begin a new run; `gonio evaluate --bench` applies new values afterwards"
        )
    checked = CheckedScan(run.scan, present)
    stored, planned = run.setup.points, checked.context.points
    if not (
        np.array_equal(stored.angles_deg, planned.angles_deg)
        and np.array_equal(stored.refusal == "", planned.refusal == "")
    ):
        raise RefusedError(
            f"{run.path}: this version of gonio accepts other geometries than the one that began "
            f"the run; finish it with gonio {run.setup.software['gonio']}"
        )
    checked.context = replace(checked.context, points=stored)
    return checked


def _has_own_code(bench: Bench) -> bool:
    return any(":" in each.driver + (each.simulator or "") for each in bench.instruments.values())


def differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            if key not in _MAY_DIFFER:
                yield from differences(old.get(key), new.get(key), f"{place}.{key}")
    elif old != new:
        yield place.lstrip(".")
