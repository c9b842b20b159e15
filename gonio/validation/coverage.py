"""The budget put to the test, on many benches drawn from what the bench file states."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.direct import measure_directly
from gonio.acquisition.simulating import Simulation, sample_surface, simulated_bench
from gonio.config.bench import Bench
from gonio.config.files import Files
from gonio.config.presets import BenchLike, load_bench, preset_paths
from gonio.config.scan import Scan, ScanLike
from gonio.errors import GonioError, RefusedError
from gonio.evaluation.results import evaluate_blocks
from gonio.model.arrays import Floats
from gonio.model.coverage import Coverage

MIN_BENCHES, MAX_BENCHES = 10, 1_000_000
MAX_RESULTS = 20_000_000
_BATCH = 25
_PREFERRED_NM = 550


class _Batch(NamedTuple):
    columns: Floats  # (3, benches, points): relative error, relative u and k
    not_evaluated: list[str]


def default_scan(bench: Bench) -> dict[str, Any]:
    """PTFE at 0:45 and, where the bench can, out of plane."""
    low, high = min(
        (band.range_nm for band in bench.bands),
        key=lambda span: abs(np.clip(_PREFERRED_NM, *span) - _PREFERRED_NM),
    )
    size_mm = float(np.clip(50, *bench.limits.sample_size_mm))
    thickness_mm = min(10.0, bench.limits.max_thickness_mm)
    scan: dict[str, Any] = {
        "sample": {
            "name": "PTFE",
            "size_mm": size_mm,
            "thickness_mm": thickness_mm,
            "simulate": "ptfe",
        },
        "scan": {
            "geometries": ["0:45", "45:0" if bench.goniometer.kind == "in-plane" else "45,0:45,90"],
            "wavelengths_nm": [float(np.clip(_PREFERRED_NM, low, high))],
            "refused": "skip",
        },
    }
    if bench.is_relative:
        example = Files.open(path := preset_paths("csic")[1]).toml()
        certificate = path.with_name(example["reference"]["certificate"])
        scan["reference"] = example["reference"] | {"certificate": certificate}
    return scan


def validate(
    bench: BenchLike,
    scan: ScanLike | None = None,
    benches: int = 400,
    seed: int = 0,
    jobs: int = 1,
    progress: Callable[[int], object] = int,
) -> Coverage:
    """Bench number n is the one that `--simulate --seed` gives with `seed` + n."""
    bench = load_bench(bench).as_stated()
    checked = CheckedScan(default_scan(bench) if scan is None else scan, bench)
    checked.require_ok()
    if not MIN_BENCHES <= benches <= min(MAX_BENCHES, MAX_RESULTS // checked.points):
        raise RefusedError(
            f"validation takes {MIN_BENCHES} to {MAX_BENCHES:,} benches and at most "
            f"{MAX_RESULTS:,} results, not {benches:,} benches of {checked.points:,} points"
        )
    if jobs < 1:
        raise RefusedError(f"validation needs at least 1 job, not {jobs}")
    for last in (seed, seed + benches):
        Simulation(last)
    sample_surface(checked.scan, checked.notes)
    seeds = range(seed, seed + benches)
    parts = [seeds[start : start + _BATCH] for start in range(0, benches, _BATCH)]
    batches = []
    for part, batch in zip(parts, _batches(checked, parts, jobs), strict=True):
        batches.append(batch)
        progress(len(part))
    points = checked.context.points
    error_rel, u_rel, k = np.concatenate([batch.columns for batch in batches], axis=1)
    return Coverage(
        bench.name,
        checked.scan.sample.name,
        points.take(points.requested & (points.refusal == "")),
        error_rel,
        u_rel,
        k,
        not_evaluated=tuple(dict.fromkeys(e for batch in batches for e in batch.not_evaluated)),
    )


def _batches(checked: CheckedScan, parts: list[range], jobs: int) -> Iterator[_Batch]:
    if min(jobs, len(parts)) == 1:
        yield from map(partial(_measure, checked), parts)
        return
    files = checked.bench.files, checked.scan.files
    pool = ProcessPoolExecutor(
        min(jobs, len(parts)), multiprocessing.get_context("spawn"), _load, files
    )
    try:
        yield from pool.map(_measure_loaded, parts)
    finally:
        pool.shutdown(cancel_futures=True)


_loaded: list[CheckedScan] = []  # in a worker


def _load(bench: Files, scan: Files) -> None:
    _loaded.append(CheckedScan(Scan.from_files(scan), Bench.from_files(bench).as_stated()))


def _measure_loaded(seeds: range) -> _Batch:
    return _measure(_loaded[0], seeds)


def _measure(checked: CheckedScan, seeds: range) -> _Batch:
    settings, points = checked.scan.scan, checked.context.points
    rows = np.flatnonzero(points.requested & (points.refusal == ""))
    surface, found = sample_surface(checked.scan, []), []
    missing: dict[str, object] = {}
    state = "unpolarized" if settings.polarization == "stokes" else settings.polarization
    truth = None
    for seed in seeds:
        simulated = simulated_bench(checked, Simulation(seed), surface)
        if truth is None:
            where = points.angles_deg[rows], points.wavelength_nm[rows]
            truth = simulated.truth(*where, state, settings.quantity)
            if not (truth > 0).all():
                raise checked.scan.files.refuse(
                    ("sample", "simulate"), "is 0 at a point of this scan"
                )
        try:
            results = evaluate_blocks(checked.context, measure_directly(checked, simulated))
        except GonioError as error:
            raise GonioError(
                f"the simulated bench of seed {seed} could not measure: {error}"
            ) from None
        budget = results.budget
        found.append([budget.value[rows] / truth - 1, budget.u[rows] / truth, budget.k[rows]])
        missing |= results.not_evaluated
    return _Batch(np.swapaxes(found, 0, 1), list(missing))
