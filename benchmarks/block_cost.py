"""A whole simulated run against a bare Bluesky scan: python benchmarks/block_cost.py

gonio's side is everything from the check to the finished file: drivers, simulator, journal, HDF5
and live evaluation. The two take turns, and the median of their ratios counts, since a shared
computer's speed varies from second to second.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from bluesky.plans import scan as bare_scan

import gonio

POINTS, ROUNDS = 1000, 9
SAMPLE = {"name": "Tile", "size_mm": 100, "thickness_mm": 10, "simulate": "white-ceramic"}
SCANS = {
    "rosi, spectra": ("rosi", "basic-2023", {"start": 400, "stop": 790, "step": 10}),
    "rosi, hemisphere": ("rosi", "hemisphere(n=250, theta_i=45)", [550]),
    "ptb, spectra": ("ptb", "basic-2023", {"start": 400, "stop": 795, "step": 5}),
}


def timed(work):
    cpu_s, wall_s = time.process_time(), time.perf_counter()
    result = work()
    return result, time.process_time() - cpu_s, time.perf_counter() - wall_s


def bare_point_s():
    from ophyd.sim import det, motor

    engine = RunEngine()
    _, cpu_s, wall_s = timed(lambda: engine(bare_scan([det], motor, -1, 1, POINTS)))
    return cpu_s / POINTS, wall_s / POINTS


def block_s(bench, geometries, wavelengths_nm):
    settings = {"geometries": geometries, "wavelengths_nm": wavelengths_nm}
    scan = {"sample": SAMPLE, "scan": settings | {"probes": False}}  # their blocks are far shorter
    with tempfile.TemporaryDirectory() as folder:
        out, live = Path(folder) / "run.h5", lambda measurement: measurement.live.if_due()
        run, cpu_s, wall_s = timed(lambda: gonio.run(scan, bench, out, simulate=True, watch=live))
        blocks = sum(len(block.signal) for block in run.blocks()) / 20  # incident ones are half
    return cpu_s / blocks, wall_s / blocks


if __name__ == "__main__":
    for name, case in SCANS.items():
        rounds = [(*block_s(*case), *bare_point_s()) for _ in range(ROUNDS)]
        cpu_s, wall_s, bare_cpu_s, bare_wall_s = np.transpose(rounds)
        low, ratio, high = np.quantile(cpu_s / bare_cpu_s, [0.25, 0.5, 0.75])
        print(
            f"{name:17} {1000 * np.median(cpu_s):.1f} ms of CPU a block, "
            f"{1000 * np.median(bare_cpu_s):.1f} a bare point: {ratio:.2f} times (quartiles "
            f"{low:.2f} and {high:.2f}); by the wall {np.median(wall_s / bare_wall_s):.2f} times"
        )
