"""Compare the duration of scans in the order "fastest" with "as-listed", which the papers use.

    python benchmarks/bench_time.py [BENCH ...]

All times are on the simulated bench's clock, from the moment that the lamps are warm.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import gonio

# For each bench: the sample, its size in mm, the geometries and the wavelengths in nm.
CASES = {
    "ptb": ("white-ceramic", 50, "basic-2023", {"start": 380, "stop": 780, "step": 10}),
    "rosi": ("ptfe", 100, "hemisphere(n=1000, theta_i=45)", [550]),
}


def measure(bench, order, folder):
    """Simulate a case and print its figures. Return its duration in s and median relative u."""
    sample, size_mm, geometries, wavelengths_nm = CASES[bench]
    scan = {
        "sample": {"name": sample, "simulate": sample, "size_mm": size_mm, "thickness_mm": 10},
        "scan": {"geometries": geometries, "wavelengths_nm": wavelengths_nm, "order": order},
    }
    predicted_s = gonio.check(scan, bench).duration_s
    run = gonio.run(scan, bench, folder / f"{bench}-{order}.h5", simulate=True)
    detectors, duration_s = run.bench.detectors, run.history.duration_s
    reflected = (block for block in run.blocks() if block.role == "reflected")
    integrating_s = sum(
        len(block.signal) * detectors[block.detector].reading_s for block in reflected
    )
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
            listed_s, listed_u = measure(bench, "as-listed", Path(folder))
            fastest_s, fastest_u = measure(bench, "fastest", Path(folder))
            print(
                f"{bench:5} fastest takes 1/{listed_s / fastest_s:.1f} of the time, "
                f"with u {fastest_u / listed_u - 1:+.1%}"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
