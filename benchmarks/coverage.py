"""Measure how often the 95 % interval holds the simulator's true value, over random scans.

    python benchmarks/coverage.py SEED [--cases 300] [--benches 20] [--worst-benches 200]

Each case is a scan with default settings, drawn from all presets and built-in samples. It is
measured on many simulated benches, each with other hidden errors. The ten cases that came out worst
are then measured on more. This takes about ten minutes on two cores.
"""

import argparse
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import gonio

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.random_cases import draw_cases

WORST = 10


def measure(case, benches, first_seed):
    """Return z and whether the interval held for each unflagged result, and the number flagged."""
    found = gonio.validate(case.bench, case.scan, benches, first_seed)
    trusted = ~found.flagged
    return found.z[trusted], (abs(found.z) <= found.k)[trusted], int(found.flagged.sum())


def describe(outcomes):
    z, held = (np.concatenate([each[column] for each in outcomes]) for column in (0, 1))
    flagged = sum(each[2] for each in outcomes)
    return (
        f"{100 * held.mean():5.1f} % of {len(z):7,}; rms of z {np.sqrt(np.mean(z**2)):.2f}; "
        f"{100 * flagged / (flagged + len(z)):.1f} % flagged"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, help="chooses the cases and their benches")
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--benches", type=int, default=20)
    parser.add_argument("--worst-benches", type=int, default=200)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        cases = draw_cases(options.cases, options.seed, Path(folder))
        # No two runs share a seed, so that one unlucky bench does not show in many cases.
        seeds = (
            np.random.default_rng(options.seed).integers(2**62, size=len(cases) + WORST).tolist()
        )
        outcomes = list(pool.map(measure, cases, [options.benches] * len(cases), seeds))
        print(f"{'All':18}{describe(outcomes)}")
        for name_of in (lambda case: case.bench, lambda case: case.scan["sample"]["name"]):
            groups = defaultdict(list)
            for case, outcome in zip(cases, outcomes, strict=True):
                groups[name_of(case)].append(outcome)
            for name, group in sorted(groups.items()):
                print(f"{name:18}{describe(group)}", flush=True)

        shares = [held.mean() if len(held) else 1.0 for _, held, _ in outcomes]
        worst = np.argsort(shares, kind="stable")[:WORST].tolist()
        benches = [options.worst_benches] * WORST
        again = pool.map(measure, [cases[number] for number in worst], benches, seeds[-WORST:])
        print(f"The worst cases, and each again on {options.worst_benches} benches:")
        for number, outcome in zip(worst, again, strict=True):
            print(f"{100 * shares[number]:5.1f} %, {describe([outcome])}: {cases[number]}")


if __name__ == "__main__":
    main()
