"""A campaign laid out as runs, all checked with nothing connected, and the folder that holds it."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.resuming import differences
from gonio.acquisition.sequences import mounting_key
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.campaign.check_standards import Expectation
from gonio.config.bench import require_real_records
from gonio.config.campaign import Campaign, CampaignEntry
from gonio.config.files import Files
from gonio.config.presets import load_bench, preset_names
from gonio.errors import RefusedError
from gonio.formats.export import write_output
from gonio.storage.writer import run_lock
from gonio.tables import read_bytes

_STATE = "campaign.json"


class Step(NamedTuple):
    name: str  # of its run file, without the suffix
    checked: CheckedScan
    mounting: int
    remount: bool  # the same sample as before is taken off and put on again


class Series(NamedTuple):
    """The runs of one entry."""

    name: str
    steps: list[Step]
    expectation: Expectation | None


class CampaignLayout:
    def __init__(self, campaign: Campaign, simulation: Simulation | None) -> None:
        self.campaign, self.simulation = campaign, simulation
        self.folder = campaign.locate(campaign.out)
        name, files = campaign.bench, campaign.files
        is_preset = name in preset_names() or not re.search(r"[./\\]", name)
        self.bench_name = name if is_preset else str(campaign.locate(name))
        with self._placed("bench"):
            self.bench = load_bench(self.bench_name)
            if not (simulation or self.bench.simulated):
                require_real_records(self.bench)
        self._checked: dict[Path, CheckedScan] = {}
        self.series = list(self._lay_out())
        self.notes = [*files.notes, *(n for c in self._checked.values() for n in c.notes)]
        self.warnings = [w for checked in self._checked.values() for w in checked.warnings]

    def __iter__(self) -> Iterator[Step]:
        return (step for series in self.series for step in series.steps)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """The folder, for this campaign and this program alone."""
        state = self.folder / _STATE
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self.campaign.files.refuse(("out",), f"cannot be made: {error}") from None
        with run_lock(state):
            present = json.loads(json.dumps(self._described()))
            if state.exists():
                self._require_same(state, present)
            elif taken := next(self.folder.glob("[0-9][0-9]*-*.h5*"), None):
                cause = f"holds {taken.name}, which is not this campaign's; choose another folder"
                raise self.campaign.files.refuse(("out",), cause)
            else:
                write_output([json.dumps(present, indent=1)], state)
            try:
                yield
            finally:
                if not any(self.folder.glob("*.h5*")):  # so the file may still be changed
                    state.unlink(missing_ok=True)

    def _lay_out(self) -> Iterator[Series]:
        entries, mounting, held = self.campaign.scans, 0, None
        for number, entry in enumerate(entries):
            checked = self._check(number, entry)
            label = entry.name or self.campaign.locate(entry.scan).stem[:60]
            name, steps = f"{number + 1:0{max(len(str(len(entries))), 2)}}-{label}", []
            for repetition in range(1, entry.repetitions + 1):
                # A relative bench exchanges sample and standard in every run by itself.
                stays = held == mounting_key(checked.scan) and not self.bench.is_relative
                mounting, held = mounting + (entry.remount or not stays), mounting_key(checked.scan)
                own = f"{name}-{repetition}" if entry.repetitions > 1 else name
                steps.append(Step(own, checked, mounting, stays and entry.remount))
            check = entry.check
            expected = Expectation(self.campaign, number, check, checked) if check else None
            yield Series(name, steps, expected)

    def _check(self, number: int, entry: CampaignEntry) -> CheckedScan:
        path = self.campaign.locate(entry.scan).resolve()
        if path not in self._checked:
            with self._placed("scans", number, "scan"):
                checked = self._checked[path] = CheckedScan(path, self.bench)
                checked.require_ok()
                if self.simulation:
                    simulated_bench(checked, self.simulation)
        return self._checked[path]

    @contextmanager
    def _placed(self, *place: str | int) -> Iterator[None]:
        try:
            yield
        except RefusedError as error:
            raise self.campaign.files.refuse(place, str(error)) from None

    def _described(self) -> dict[str, Any]:
        """What must not change. Comments and addresses may, and the folder may move."""
        simulation, scans = self.simulation, {}
        for number, (entry, series) in enumerate(
            zip(self.campaign.scans, self.series, strict=True)
        ):
            scan = series.steps[0].checked.scan
            content = entry.model_dump(mode="json") | {"content": scan.model_dump(mode="json")}
            scans[f"scans[{number + 1}]"] = content | {"tables": _digests(scan.files)}
        return {
            "--simulate": simulation is not None,
            "--seed": simulation and simulation.seed,
            "--ideal": simulation and simulation.ideal,
            "bench": self.bench.model_dump(mode="json"),
            **scans,
            "tables": _digests(self.campaign.files),
        }

    def _require_same(self, state: Path, present: dict[str, Any]) -> None:
        try:
            stored = json.loads(read_bytes(state))
        except ValueError:
            raise RefusedError(f"{state}: is damaged; choose another folder as `out`") from None
        if (changed := next(differences(stored, present), None)) is not None:
            raise RefusedError(
                f"{self.campaign.files.name}: {changed.replace('.content', '')} has changed since "
                f"the campaign in {self.folder} began. Restore it, or choose another `out`"
            )


def _digests(files: Files) -> dict[str, str]:
    return {name: hashlib.sha256(content).hexdigest() for name, content in files.named.items()}
