"""Every kind of fault, once, brief and lasting, in every phase of a run on each sort of bench."""

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.faulting import BENCHES, KINDS, all_cases, outcome

VERDICTS = ("correct", "flagged", "stopped", "unseen", "failed")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench", nargs="+", default=BENCHES, choices=BENCHES)
    parser.add_argument("--kind", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--seed", type=int, default=0, help="chooses the moments and lengths")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th case")
    options = parser.parse_args()
    counts = defaultdict(Counter)
    for case in all_cases(options.bench, options.kind, options.seed)[:: options.every]:
        with TemporaryDirectory() as folder:
            try:
                verdict = outcome(case, folder)
            except Exception as error:
                verdict = "failed"
                print(f"{case}: {error!r}", flush=True)
        if verdict in ("flagged", "unseen"):
            print(f"{case}: {verdict}", flush=True)
        counts[case.kind][verdict] += 1
    counts["all"] = sum(counts.values(), Counter())
    print(f"{'':12}" + "".join(f"{verdict:>9}" for verdict in VERDICTS))
    for kind, count in counts.items():
        print(f"{kind:12}" + "".join(f"{count[verdict]:9}" for verdict in VERDICTS))
    sys.exit(bool(counts["all"]["failed"]))


if __name__ == "__main__":
    main()
