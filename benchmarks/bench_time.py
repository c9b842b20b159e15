"""Bench time of the fastest order against the papers' own: python benchmarks/bench_time.py

All times are on the simulated bench's clock, from the moment that the lamps are warm.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import gonio

CASES = {
    "ptb": ("white-ceramic", 50, "basic-2023", {"start": 380, "stop": 780, "step": 10}),
    "rosi": ("ptfe", 100, "hemisphere(n=1000, theta_i=45)", [550]),
}


def measure(bench, order, folder):
    sample, size_mm, geometries, wavelengths_nm = CASES[bench]
    scan = {
        "sample": {"name": sample, "simulate": sample, "size_mm": size_mm, "thickness_mm": 10},
        "scan": {"geometries": geometries, "wavelengths_nm": wavelengths_nm, "order": order},
    }
    predicted_s = gonio.check(scan, bench).duration_s
    run = gonio.run(scan, bench, folder / f"{bench}-{order}.h5", simulate=True)
    detectors, duration_s = run.bench.detectors, run.history.duration_s
    lit = (block for block in run.blocks() if block.role == "reflected")
    integrating_s = sum(len(block.signal) * detectors[block.detector].reading_s for block in lit)
    u_rel = np.median(run["u_brdf"] / run["brdf"])
    print(
        f"{bench:5} {order:9} {len(run):5} points {duration_s / 3600:6.2f} h "
        f"({duration_s / len(run):5.1f} s each, predicted {predicted_s / duration_s - 1:+.1%}), "
        f"integrating {integrating_s / duration_s:.0%}, median u {100 * u_rel:.4f} %"
    )
    return duration_s, u_rel


def main(*benches):
    with tempfile.TemporaryDirectory() as folder:
        for bench in benches or CASES:
            listed, fastest = (measure(bench, o, Path(folder)) for o in ("as-listed", "fastest"))
            time, u = np.divide(fastest, listed)
            print(f"{bench:5} fastest takes 1/{1 / time:.1f} of the time, with u {u - 1:+.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
