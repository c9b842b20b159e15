"""Rerun the comparison of Basic et al., Appl. Opt. 62 (2023), on six simulated benches.

    python examples/basic_comparison.py FOLDER

Three samples are measured on six preset benches, in the paper's five geometries at 550 nm.
The numbers come from the simulator, and say nothing about the institutes.
"""

import subprocess
import sys
from pathlib import Path

import gonio

SAMPLES = {"PTFE99": "ptfe", "PTFE50": "grey-ptfe", "Satin20": "satin"}
# Each bench, with the geometry in which its standard is calibrated. An absolute bench needs none.
BENCHES = {"metas": "45:0", "csic": "0:45", "cnam": None, "cmi": None, "msl": None, "ptb": None}
CERTIFICATE = "wavelength_nm,radiance_factor\n500,1.005\n550,1.006\n600,1.006\n"  # made up


def measure(folder: Path) -> list[str]:
    """Simulate a run for each bench and sample in the folder, and return the files' names."""
    certificate = folder / "standard.csv"
    certificate.write_text(CERTIFICATE, encoding="utf-8")
    names = []
    # A seed fixes a bench's hidden errors, so they are the same for its three samples.
    for seed, (bench, geometry) in enumerate(BENCHES.items(), 1):
        for sample, model in SAMPLES.items():
            scan = {
                "sample": {"name": sample, "size_mm": 50, "thickness_mm": 10, "simulate": model},
                "scan": {"geometries": ["basic-2023"], "wavelengths_nm": [550], "readings": 10},
            }
            if geometry:
                scan["reference"] = {
                    "certificate": certificate,
                    "quantity": "radiance_factor",
                    "geometry": geometry,
                    "u_rel": 0.002,
                }
            names.append(f"{bench}-{sample}.h5")
            gonio.run(scan, bench, folder / names[-1], simulate=True, seed=seed)
    return names


def main(folder: Path) -> None:
    """Measure the samples, and write the comparison's report to comparison.html in the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    compare = ["compare", *measure(folder), "--method", "ccpr", "--out", "comparison.html"]
    subprocess.run([sys.executable, "-m", "gonio", *compare], cwd=folder, check=True)


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else "basic-comparison"))
    except gonio.GonioError as error:
        sys.exit(str(error))
