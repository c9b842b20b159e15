"""Measure how the CPU time and memory of `gonio run` grow from 1,000 to 10,000 points.

    python benchmarks/scaling.py [--bench NAME]

Runs on Linux and macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import tomli_w

import gonio

SAMPLE = {"name": "PTFE", "size_mm": 50, "thickness_mm": 10, "simulate": "ptfe"}


class Cost(NamedTuple):
    """What one run measured, and the CPU time and peak memory that it took."""

    points: int
    cpu_s: float
    peak_mb: float


def wavelengths(points):
    """Return scan settings with ten geometries, and enough wavelengths to make `points`."""
    return {
        "geometries": [f"0:{theta_r}" for theta_r in range(15, 65, 5)],
        "wavelengths_nm": [round(400 + 3000 * step / points, 3) for step in range(points // 10)],
    }


def geometries(points):
    """Return scan settings with one wavelength and `points` geometries."""
    return {
        "geometries": [f"hemisphere(theta_i=45, n={points})"],
        "wavelengths_nm": [550],
        "refused": "skip",
    }


def cost(settings, bench):
    """Simulate a scan in a process of its own, and return its `Cost`."""
    with tempfile.TemporaryDirectory() as folder:
        scan, out = Path(folder, "scan.toml"), Path(folder, "run.h5")
        scan.write_text(tomli_w.dumps({"sample": SAMPLE, "scan": settings}), encoding="utf-8")
        command = ["gonio", "run", scan, "--bench", bench, "--out", out, "--simulate"]
        with Path(folder, "log").open("w+", encoding="utf-8") as log:
            child = subprocess.Popen([sys.executable, "-m", *command], stdout=log, stderr=log)
            _, child.returncode, usage = os.wait4(child.pid, 0)
            log.seek(0)
            assert child.returncode == 0, log.read()[-2000:]
        measured = int((gonio.open_run(out)["u_brdf"] > 0).sum())
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return Cost(measured, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit_bytes / 1e6)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench", default="cnam")
    bench = parser.parse_args().bench
    for scan in (wavelengths, geometries):
        costs = [cost(scan(points), bench) for points in (1000, 10_000)]
        for measured, cpu_s, peak_mb in costs:
            print(f"many {scan.__name__}: {measured:,} points, {cpu_s:.1f} CPU s, {peak_mb:.0f} MB")
        small, large = costs
        print(
            f"many {scan.__name__}: {large.cpu_s / small.cpu_s:.1f} times the time, "
            f"{large.peak_mb - small.peak_mb:.0f} MB more",
            flush=True,
        )


if __name__ == "__main__":
    main()
