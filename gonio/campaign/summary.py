"""What a campaign has done so far, for a script and in words."""

from pathlib import Path

import numpy as np

from gonio.campaign.check_standards import Verdict
from gonio.campaign.layout import CampaignLayout
from gonio.evaluation.combining import REPRODUCIBILITY
from gonio.model.arrays import Floats
from gonio.report.wording import format_duration, percent
from gonio.storage.run import Run


class CampaignSummary:
    """`results` has a file for each finished entry, `runs` every single run, and `checks` a
    verdict for each run of a check standard. All go by the file's name without its suffix."""

    def __init__(self, steps: CampaignLayout) -> None:
        self.path = steps.folder / "summary.txt"
        self.results: dict[str, Path] = {}
        self.runs: dict[str, Path] = {}
        self.checks: dict[str, Verdict] = {}
        self.warnings: list[str] = []
        self.reason = ""  # for a stop
        self._steps, self._duration_s = steps, 0.0
        self._lines: dict[str, str] = {}

    def add_run(self, run: Run) -> None:
        self.runs[run.path.stem] = run.path
        self._duration_s += run.history.duration_s
        self._lines[run.path.stem] = _words(run)

    def add_result(self, name: str, run: Run) -> None:
        self.results[name] = run.path
        self._lines[run.path.stem] = _words(run)

    def __str__(self) -> str:
        steps = self._steps
        marks = ", SIMULATED" * bool(steps.simulation or steps.bench.simulated)
        state = "STOPPED" if self.reason else "complete"
        lines = [
            f"{Path(steps.campaign.files.name).name} on {steps.bench.name}{marks}: {state}, "
            f"{len(self.results)} of {len(steps.series)} scans, "
            f"{format_duration(self._duration_s)} of bench time"
        ]
        width = max(map(len, self._lines), default=0) + len(".h5")
        for name, words in self._lines.items():
            lines.append(f"{name + '.h5':{width}}  {words}")
            if verdict := self.checks.get(name):
                outcome = "passed" if verdict.passed else "FAILED"
                lines.append(f"{'':{width}}  check {outcome}: {verdict.text}")
        if left := [series.name for series in steps.series if series.name not in self.results]:
            lines.append(f"Not finished: {', '.join(left)}")
        if failed := [name for name, verdict in self.checks.items() if not verdict.passed]:
            lines.append(
                f"FAILED checks: {', '.join(failed)}. Doubt the runs before and after them."
            )
        lines += [f"warning: {text}" for text in dict.fromkeys([*steps.warnings, *self.warnings])]
        return "\n".join(lines + [f"Stopped: {self.reason}"] * bool(self.reason))


def _words(run: Run) -> str:
    budget = run.results.budget
    measured = np.isfinite(budget.value) & (budget.value != 0)

    def typical(u: Floats) -> str:
        return percent(float(np.median(u[measured] / abs(budget.value[measured]))))

    parts = [f"{run.sample}: {len(run):,} point{'s' * (len(run) != 1)}"]
    if flagged := np.count_nonzero(run.results.flags):
        parts.append(f"{flagged:,} flagged")
    if measured.any():
        parts.append(f"median u {typical(budget.u)}")
        if run.setup.kind == "combined":
            parts.append(
                f"combined, reproducibility {typical(budget.u_of_effect(REPRODUCIBILITY))}"
            )
    elif run.setup.kind == "combined":
        parts.append("combined")
    troubles = ("trying again", "waiting", "beginning the bracket again", "resumed")
    if events := sum(event.text.startswith(troubles) for event in run.history.log):
        parts.append(f"{events} interruption{'s' * (events > 1)} in its log")
    return ", ".join(parts)
