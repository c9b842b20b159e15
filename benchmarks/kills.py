"""Kill `gonio run` and `gonio resume` at random moments, and count the readings that are lost."""

import argparse
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import gonio

from helpers.faulting import u_random
from helpers.killing import check_finished, kill_until_done, timed_sitting
from helpers.running import scan_of, write_toml

SCAN = scan_of(
    "ptfe", ["0:45", "30:0"], [450, 550, 650], readings=8, order="as-listed", probes=True
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    kills, counts, worst = parser.parse_args().kills, Counter(), 0.0
    with TemporaryDirectory() as name:
        folder = Path(name)
        run = ["run", write_toml(folder / "scan.toml", SCAN), "--bench", "rosi", "--simulate"]
        timed_sitting([*run, "--out", folder / "first.h5"])  # pays for the imports
        whole_s, blocks = timed_sitting([*run, "--out", folder / "whole.h5"])
        whole = gonio.open_run(folder / "whole.h5")
        points = len(gonio.check(SCAN, "rosi").context.points)  # with the probes
        while counts["kills"] < kills:
            out = folder / f"run-{counts['runs']}.h5"
            left = kills - counts["kills"]
            counts += kill_until_done(run, out, counts["runs"], left, blocks // 2, whole_s / 2)
            counts += Counter(runs=1, unused=check_finished(out, points, states=2))
            resumed = gonio.open_run(out)
            u = (u_random(resumed) ** 2 + u_random(whole) ** 2) ** 0.5
            worst = max(worst, *abs(resumed["brdf"] - whole["brdf"]) / u)
    print(
        f"{counts['kills']} kills in {counts['runs']} runs: {counts['lost']} of "
        f"{counts['acknowledged']:,} acknowledged blocks lost, {counts['unused']} kept but unused\n"
        "every run opens in h5py and holds each point once\n"
        f"largest difference from the run without kills: {worst:.1f} times its random uncertainty"
    )
    sys.exit(bool(counts["lost"]))


if __name__ == "__main__":
    main()
