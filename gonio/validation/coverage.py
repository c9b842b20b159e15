"""Testing an uncertainty budget by how often its 95 % intervals hold the true value.

Each seed gives a simulated bench whose hidden errors are drawn from the uncertainties that the
bench file states. The scan is measured and evaluated on each, and the results are compared with
the simulated sample's true values. The seeds are worked through in batches, in one process or many.
"""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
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
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.coverage import Coverage
from gonio.model.flags import UNRELIABLE
from gonio.simulators.bench import SimulatedBench

MIN_BENCHES, MAX_BENCHES = 10, 1_000_000
MAX_RESULTS = 20_000_000
_BENCHES_PER_BATCH = 25
_PREFERRED_NM = 550


class _Batch(NamedTuple):
    """The outcome of a range of seeds. Arrays have a row per bench and a column per point."""

    error_rel: Floats
    u_rel: Floats
    k: Floats
    flagged: Mask
    not_evaluated: list[str]


def default_scan(bench: Bench) -> dict[str, Any]:
    """Return a scan of PTFE at 0:45 and one more geometry, out of plane if the bench allows.

    The wavelength is the nearest to 550 nm that the bench can measure.
    """
    low_nm, high_nm = min(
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
            "wavelengths_nm": [float(np.clip(_PREFERRED_NM, low_nm, high_nm))],
            "refused": "skip",
        },
    }
    if bench.is_relative:
        # A relative bench needs a reference standard, so borrow that of a preset's example scan.
        _, example_path = preset_paths("csic")
        reference = Files.open(example_path).toml()["reference"]
        certificate = example_path.with_name(reference["certificate"])
        scan["reference"] = reference | {"certificate": certificate}
    return scan


def validate(
    bench: BenchLike,
    scan: ScanLike | None = None,
    benches: int = 400,
    seed: int = 0,
    jobs: int = 1,
    progress: Callable[[int], object] = lambda count: None,
) -> Coverage:
    """Test a bench's uncertainty budget on many simulated benches, as `gonio validate` does.

    The benches are drawn from the values and uncertainties that the bench file and its calibration
    records state. If the budget is right, 95 % of the results' intervals hold the true value.
    No instrument is connected and no file is written.

    Args:
        bench: A preset's name, or a bench file.
        scan: The scan to measure on each bench, as a file or a dict. By default, PTFE at two
            geometries near 550 nm.
        benches: How many benches to simulate: 10 to 1,000,000, and at most 20,000,000 results
            in all.
        seed: The seed of the first bench. Bench n, counted from 0, has the seed `seed + n`, as
            `--simulate --seed` takes it.
        jobs: The number of processes. With more than one, a script must make this call under
            `if __name__ == "__main__":`.
        progress: Called after each batch of benches, with the number of benches in that batch.

    Returns:
        The errors and uncertainties of all results. `share` is the fraction of intervals that
        hold the true value, `by_point` the same for each point, and `verdict` the conclusion.

    Raises:
        RefusedError: An argument or file is invalid, the bench cannot measure the scan, or the
            simulated sample's true value is 0 at one of its points.
        GonioError: One of the simulated benches failed to measure the scan.
    """
    bench = load_bench(bench).as_stated()
    checked = CheckedScan(default_scan(bench) if scan is None else scan, bench)
    _require_valid(checked, benches, seed, jobs)
    seeds = range(seed, seed + benches)
    seed_ranges = [
        seeds[start : start + _BENCHES_PER_BATCH] for start in range(0, benches, _BENCHES_PER_BATCH)
    ]
    batches = []
    for batch in _measure_batches(checked, seed_ranges, jobs):
        batches.append(batch)
        progress(len(batch.k))
    return Coverage(
        bench.name,
        checked.scan.sample.name,
        checked.context.points.take(_measured_rows(checked)),
        error_rel=np.concatenate([batch.error_rel for batch in batches]),
        u_rel=np.concatenate([batch.u_rel for batch in batches]),
        k=np.concatenate([batch.k for batch in batches]),
        flagged=np.concatenate([batch.flagged for batch in batches]),
        not_evaluated=tuple(dict.fromkeys(e for batch in batches for e in batch.not_evaluated)),
    )


def _require_valid(checked: CheckedScan, benches: int, seed: int, jobs: int) -> None:
    """Refuse bad arguments before any worker process is started."""
    checked.require_ok()
    if not MIN_BENCHES <= benches <= min(MAX_BENCHES, MAX_RESULTS // checked.points):
        raise RefusedError(
            f"validation takes {MIN_BENCHES} to {MAX_BENCHES:,} benches and at most "
            f"{MAX_RESULTS:,} results, not {benches:,} benches of {checked.points:,} points"
        )
    if jobs < 1:
        raise RefusedError(f"validation needs at least 1 job, not {jobs}")
    # These are built only for their checks: of the range of seeds, and of the simulated sample.
    Simulation(seed)
    Simulation(seed + benches)
    sample_surface(checked.scan, checked.notes)


def _measured_rows(checked: CheckedScan) -> Ints:
    """Return the indices of the points that the scan asks for and the bench does not refuse."""
    points = checked.context.points
    return np.flatnonzero(points.requested & (points.refusal == ""))


def _measure_batches(checked: CheckedScan, seed_ranges: list[range], jobs: int) -> Iterator[_Batch]:
    """Yield a batch for each range of seeds, in order."""
    processes = min(jobs, len(seed_ranges))
    if processes == 1:
        for seeds in seed_ranges:
            yield _measure_batch(checked, seeds)
        return
    pool = ProcessPoolExecutor(
        processes,
        multiprocessing.get_context("spawn"),
        initializer=_initialize_worker,
        initargs=(checked.bench.files, checked.scan.files),
    )
    try:
        yield from pool.map(_measure_batch_in_worker, seed_ranges)
    finally:
        pool.shutdown(cancel_futures=True)


_worker_scan: CheckedScan  # set in worker processes only


def _initialize_worker(bench: Files, scan: Files) -> None:
    """Check the scan once in each worker, for all of its batches."""
    global _worker_scan
    _worker_scan = CheckedScan(Scan.from_files(scan), Bench.from_files(bench).as_stated())


def _measure_batch_in_worker(seeds: range) -> _Batch:
    return _measure_batch(_worker_scan, seeds)


def _measure_batch(checked: CheckedScan, seeds: range) -> _Batch:
    """Measure and evaluate the scan on the simulated bench of each seed."""
    rows = _measured_rows(checked)
    surface = sample_surface(checked.scan, [])
    error_rel, u_rel, k, flagged = [], [], [], []
    not_evaluated: dict[str, object] = {}
    truth = None
    for seed in seeds:
        simulated = simulated_bench(checked, Simulation(seed), surface)
        if truth is None:  # the sample is the same on every bench
            truth = _true_values(checked, simulated)
        try:
            results = evaluate_blocks(checked.context, measure_directly(checked, simulated))
        except GonioError as error:
            raise GonioError(
                f"the simulated bench of seed {seed} could not measure: {error}"
            ) from None
        budget = results.budget
        error_rel.append(budget.value[rows] / truth - 1)
        u_rel.append(budget.u[rows] / truth)
        k.append(budget.k[rows])
        flagged.append(results.flags[rows] & UNRELIABLE > 0)
        not_evaluated |= results.not_evaluated
    columns = (np.array(error_rel), np.array(u_rel), np.array(k), np.array(flagged))
    return _Batch(*columns, list(not_evaluated))


def _true_values(checked: CheckedScan, simulated: SimulatedBench) -> Floats:
    """Return the simulated sample's true value at each measured point."""
    settings, points, rows = checked.scan.scan, checked.context.points, _measured_rows(checked)
    polarization = "unpolarized" if settings.polarization == "stokes" else settings.polarization
    truth = simulated.truth(
        points.angles_deg[rows], points.wavelength_nm[rows], polarization, settings.quantity
    )
    if not (truth > 0).all():  # a relative error would be undefined
        raise checked.scan.files.refuse(("sample", "simulate"), "is 0 at a point of this scan")
    return truth
