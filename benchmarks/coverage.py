"""Measure how often the 95 % interval contains the simulator's true value.

    python benchmarks/coverage.py [BENCHES] [WORD]

Each case is run on BENCHES simulated benches (2000 by default), each with other hidden errors. WORD
selects the cases whose name contains it. All cases together take about an hour on one core.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import gonio
from gonio.config.presets import load_bench
from gonio.validation.coverage import default_scan


def cases():
    """Yield each case's name, bench, simulated sample and scan settings."""
    for bench in ("rosi", "ptb", "csic"):
        for order in ("fastest", "as-listed"):
            yield f"{bench} ptfe {order}", bench, "ptfe", {"order": order}
        for slopes in ("measure", "none"):
            settings = {"geometries": ["45,0:60,180"], "slopes": slopes}
            yield f"{bench} satin slopes={slopes}", bench, "satin", settings


def measure_stokes(scan, bench):
    """Simulate the scan as a Stokes scan, and return the path of its run file."""
    stokes_scan = scan | {"scan": scan["scan"] | {"polarization": "stokes", "slopes": "none"}}
    path = Path(tempfile.mkdtemp()) / "stokes.h5"
    return gonio.run(stokes_scan, bench, path, simulate=True).path


def main(benches="2000", name_filter=""):
    # Each case has seeds of its own, so that one unlucky draw does not show in all of them.
    for number, (name, bench, sample, settings) in enumerate(cases()):
        if name_filter in name:
            scan = default_scan(load_bench(bench))
            scan["sample"] |= {"name": sample, "simulate": sample}
            scan["scan"] |= settings
            if (bench, sample) == ("ptb", "satin"):
                # Satin polarizes strongly, and ptb's grating is sensitive to polarization.
                scan["sample"]["stokes"] = measure_stokes(scan, bench)
            validation = gonio.validate(bench, scan, int(benches), 100_000 * number, os.cpu_count())
            for covered, z, u in zip(
                validation.by_point, validation.z.T, validation.u_rel.T, strict=True
            ):
                figures = f"z {z.mean():+.2f} ± {z.std():.2f}, u {100 * np.median(u):.3f} %"
                print(f"{name:28} {100 * covered:5.1f} % of {len(z)}; {figures}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
