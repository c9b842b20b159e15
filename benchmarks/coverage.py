"""How often the 95 % interval holds the truth: python benchmarks/coverage.py [BENCHES] [WORD]

A word picks the cases whose name holds it. All of them take about an hour of one core.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import gonio
from gonio.config.presets import load_bench
from gonio.validation.validating import default_scan


def cases():
    for bench in ("rosi", "ptb", "csic"):
        for order in ("fastest", "as-listed"):
            yield f"{bench} ptfe {order}", bench, "ptfe", {"order": order}
        for slopes in ("measure", "none"):
            settings = {"geometries": ["45,0:60,180"], "slopes": slopes}
            yield f"{bench} satin slopes={slopes}", bench, "satin", settings


def main(benches="2000", word=""):
    # Each case has benches of its own, so that one unlucky draw does not show in all.
    for number, (name, bench, sample, settings) in enumerate(cases()):
        if word in name:
            scan = default_scan(load_bench(bench))
            scan["sample"] |= {"name": sample, "simulate": sample}
            scan["scan"] |= settings
            if (bench, sample) == ("ptb", "satin"):
                # Satin polarizes strongly and ptb's grating sees that, so analyse it first.
                analysis = scan | {
                    "scan": scan["scan"] | {"polarization": "stokes", "slopes": "none"}
                }
                path = Path(tempfile.mkdtemp()) / "stokes.h5"
                scan["sample"]["stokes"] = gonio.run(analysis, bench, path, simulate=True).path
            found = gonio.validate(bench, scan, int(benches), 100_000 * number, os.cpu_count())
            for share, z, u in zip(found.by_point, found.z.T, found.u_rel.T, strict=True):
                figures = f"z {z.mean():+.2f} ± {z.std():.2f}, u {100 * np.median(u):.3f} %"
                print(f"{name:28} {100 * share:5.1f} % of {len(z)}; {figures}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
