"""What a campaign has done so far, as attributes for a script and as text for a person."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gonio.campaign.check_standards import CheckVerdict
from gonio.campaign.layout import CampaignLayout
from gonio.evaluation.combining import REPRODUCIBILITY
from gonio.formats.accounting import budget_warnings
from gonio.model.arrays import Floats
from gonio.report.wording import format_duration, format_point_count, percent
from gonio.storage.run import Run

# How the log entries that count as interruptions begin. A run file stores only their text.
_INTERRUPTION_PREFIXES = ("trying again", "waiting", "beginning the bracket again", "resumed")


class CampaignSummary:
    """The files and verdicts of a campaign, as `gonio.run_campaign` returns them.

    `str(summary)` is the text that `gonio campaign` prints. The keys of `results`, `runs` and
    `checks` are the names of run files without the suffix, such as `"01-white"`.

    Attributes:
        path: The file `summary.txt` in the campaign's folder, which holds that text.
        results: The result file of each finished `[[scans]]` entry: the mean of its repetitions,
            or its only run.
        runs: The file of every single run, including a check standard's runs that failed.
        checks: The verdict on each run of a check standard, with `en`, `limit`, `passed` and
            `text`. A first run that serves as the expected value has none.
        warnings: What went wrong outside the runs, such as a lamp that may still be burning.
        reason: Why the campaign stopped early, or an empty string if it did not.
    """

    def __init__(self, layout: CampaignLayout) -> None:
        self.path = layout.folder / "summary.txt"
        self.results: dict[str, Path] = {}
        self.runs: dict[str, Path] = {}
        self.checks: dict[str, CheckVerdict] = {}
        self.warnings: list[str] = []
        self.reason = ""
        self._layout = layout
        self._duration_s = 0.0
        self._descriptions: dict[str, str] = {}
        self._budget_warnings: dict[str, list[str]] = {}

    def add_run(self, run: Run) -> None:
        """List a single run, and add its duration to the total. The campaign calls this.

        Args:
            run: The finished run.
        """
        self.runs[run.path.stem] = run.path
        self._duration_s += run.history.duration_s
        self._descriptions[run.path.stem] = _describe(run)

    def add_result(self, name: str, run: Run) -> None:
        """List the result of a finished entry. The campaign calls this.

        Args:
            name: The entry's key in `results`.
            run: The mean of its repetitions, or its only run.
        """
        self.results[name] = run.path
        self._budget_warnings[run.path.name] = budget_warnings(run.results)
        self._descriptions[run.path.stem] = _describe(run)

    def __str__(self) -> str:
        gaps = [f"{name}: {text}" for name, each in self._budget_warnings.items() for text in each]
        return "\n".join([self._headline(), *gaps, *self._run_lines(), *self._problem_lines()])

    def _headline(self) -> str:
        layout = self._layout
        mark = ", SIMULATED" if layout.simulation or layout.bench.simulated else ""
        state = "STOPPED" if self.reason else "complete"
        return (
            f"{Path(layout.campaign.files.name).name} on {layout.bench.name}{mark}: {state}, "
            f"{len(self.results)} of {len(layout.entries)} scans, "
            f"{format_duration(self._duration_s)} of bench time"
        )

    def _run_lines(self) -> Iterator[str]:
        width = max(map(len, self._descriptions), default=0) + len(".h5")
        for name, description in self._descriptions.items():
            yield f"{name + '.h5':{width}}  {description}"
            if verdict := self.checks.get(name):
                outcome = "passed" if verdict.passed else "FAILED"
                yield f"{'':{width}}  check {outcome}: {verdict.text}"

    def _problem_lines(self) -> Iterator[str]:
        layout = self._layout
        if unfinished := [entry.name for entry in layout.entries if entry.name not in self.results]:
            yield f"Not finished: {', '.join(unfinished)}"
        if failed := [name for name, verdict in self.checks.items() if not verdict.passed]:
            yield f"FAILED checks: {', '.join(failed)}. Doubt the runs before and after them."
        for warning in dict.fromkeys([*layout.warnings, *self.warnings]):
            yield f"warning: {warning}"
        if self.reason:
            yield f"Stopped: {self.reason}"


def _describe(run: Run) -> str:
    """Return a run's line of the summary: its size, typical uncertainty and interruptions."""
    budget = run.results.budget
    measured = np.isfinite(budget.value) & (budget.value != 0)

    def median_percent(u: Floats) -> str:
        return percent(float(np.median(u[measured] / abs(budget.value[measured]))))

    parts = [f"{run.sample}: {format_point_count(len(run))}"]
    if flagged := np.count_nonzero(run.results.flags):
        parts.append(f"{flagged:,} flagged")
    if measured.any():
        parts.append(f"median u {median_percent(budget.u)}")
    if run.setup.kind == "combined":
        parts.append("combined")
        if measured.any():
            parts.append(f"reproducibility {median_percent(budget.u_of_effect(REPRODUCIBILITY))}")
    count = sum(entry.text.startswith(_INTERRUPTION_PREFIXES) for entry in run.history.log)
    if count:
        noun = "interruption" if count == 1 else "interruptions"
        parts.append(f"{count} {noun} in its log")
    return ", ".join(parts)
