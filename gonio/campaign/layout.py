"""The runs that a campaign file asks for, and the folder that receives them.

Every scan is checked here with nothing connected, so that a mistake in the last entry is found
before the first one runs. The folder keeps the campaign's settings in `campaign.json`, and a
campaign whose settings have changed since it began is refused.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.resuming import changed_keys
from gonio.acquisition.sequences import mounting_key
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.campaign.check_standards import CheckStandard
from gonio.config.bench import require_real_records
from gonio.config.campaign import Campaign, CampaignEntry
from gonio.config.files import Files
from gonio.config.presets import is_preset, load_bench, preset_names
from gonio.errors import RefusedError
from gonio.formats.export import write_output
from gonio.storage.writer import run_lock
from gonio.tables import read_bytes

_SETTINGS_FILE = "campaign.json"


class PlannedRun(NamedTuple):
    """One run of a campaign: one repetition of one entry.

    Attributes:
        name: The name of its run file, without the suffix.
        checked: Its scan.
        mounting: Counts, from 1, how often a sample has been mounted in the campaign. Runs with
            the same number share the errors of the sample's alignment.
        remount: Whether the sample of the previous run must be taken off and mounted again.
    """

    name: str
    checked: CheckedScan
    mounting: int
    remount: bool


class PlannedEntry(NamedTuple):
    """One `[[scans]]` entry of the campaign file, with a run for each repetition.

    Attributes:
        name: The name of its result file, without the suffix.
        runs: Its repetitions, in order.
        check_standard: What its runs are tested against, if it has a `check`.
    """

    name: str
    runs: list[PlannedRun]
    check_standard: CheckStandard | None

    @property
    def checked(self) -> CheckedScan:
        """The scan that all of its runs measure."""
        return self.runs[0].checked


class CampaignLayout:
    """A campaign whose scans are all checked, and whose runs are named and put in order.

    Attributes:
        campaign: The campaign file's content.
        simulation: The simulator's settings, or None without `--simulate`.
        folder: The folder for the run files.
        bench_name: The preset's name, or the path of the bench file.
        bench: The bench.
        entries: The entries, in the order in which they are measured.
        notes: What was assumed in reading the files.
        warnings: The warnings from checking the scans.

    Raises:
        RefusedError: The bench, a scan or a check standard is invalid.
    """

    def __init__(self, campaign: Campaign, simulation: Simulation | None) -> None:
        self.campaign = campaign
        self.simulation = simulation
        self.folder = campaign.locate(campaign.out)
        name = campaign.bench
        # A bare word counts as a preset, so that a misspelt one is answered with the known names.
        is_preset = name in preset_names() or not re.search(r"[./\\]", name)
        self.bench_name = name if is_preset else str(campaign.locate(name))
        with self._refusals_at("bench"):
            self.bench = load_bench(self.bench_name)
            if not (simulation or self.bench.simulated):
                require_real_records(self.bench)
        self._checked_by_path: dict[Path, CheckedScan] = {}
        self.entries = list(self._plan_entries())
        scans = self._checked_by_path.values()
        self.notes = [*campaign.files.notes, *(note for scan in scans for note in scan.notes)]
        self.warnings = [warning for scan in scans for warning in scan.warnings]

    @property
    def runs(self) -> list[PlannedRun]:
        """The runs of all entries, in order."""
        return [run for entry in self.entries for run in entry.runs]

    @contextmanager
    def claim_folder(self) -> Iterator[None]:
        """Create the folder if need be, and lock it against other programs.

        Raises:
            RefusedError: The folder is in use, holds other runs, or belongs to a campaign with
                other settings.
        """
        settings_path = self.folder / _SETTINGS_FILE
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self.campaign.files.refuse(("out",), f"cannot be made: {error}") from None
        with run_lock(settings_path):
            # Through JSON and back, so that tuples compare equal to the stored lists.
            settings = json.loads(json.dumps(self._fixed_settings()))
            if settings_path.exists():
                self._require_unchanged(settings_path, settings)
            elif other := next(self.folder.glob("[0-9][0-9]*-*.h5*"), None):
                cause = f"holds {other.name}, which is not this campaign's; choose another folder"
                raise self.campaign.files.refuse(("out",), cause)
            else:
                write_output([json.dumps(settings, indent=1)], settings_path)
            try:
                yield
            finally:
                # Until a run has begun, the user may still change the campaign.
                if not any(self.folder.glob("*.h5*")):
                    settings_path.unlink(missing_ok=True)

    def _plan_entries(self) -> Iterator[PlannedEntry]:
        """Check each entry, name its runs, and count the mountings."""
        digits = max(len(str(len(self.campaign.scans))), 2)
        mounting, mounted = 0, None
        for index, entry in enumerate(self.campaign.scans):
            checked = self._check_scan(index, entry)
            label = entry.name or self.campaign.locate(entry.scan).stem[:60]
            name = f"{index + 1:0{digits}}-{label}"
            runs = []
            for repetition in range(1, entry.repetitions + 1):
                # A relative bench exchanges sample and standard in every run by itself.
                is_mounted = mounted == mounting_key(checked.scan) and not self.bench.is_relative
                if entry.remount or not is_mounted:
                    mounting += 1
                mounted = mounting_key(checked.scan)
                run_name = f"{name}-{repetition}" if entry.repetitions > 1 else name
                runs.append(PlannedRun(run_name, checked, mounting, is_mounted and entry.remount))
            standard = None
            if entry.check:
                standard = CheckStandard(self.campaign, index, entry.check, checked)
            yield PlannedEntry(name, runs, standard)

    def _check_scan(self, index: int, entry: CampaignEntry) -> CheckedScan:
        """Check an entry's scan. Entries that name the same file get the same object."""
        path = self.campaign.locate(entry.scan).resolve()
        if path not in self._checked_by_path:
            with self._refusals_at("scans", index, "scan"):
                checked = CheckedScan(path, self.bench)
                checked.require_ok()
                if self.simulation:
                    simulated_bench(checked, self.simulation)  # refuses a bad sample or fault
            self._checked_by_path[path] = checked
        return self._checked_by_path[path]

    @contextmanager
    def _refusals_at(self, *key_path: str | int) -> Iterator[None]:
        """Prefix any refusal with the key of the campaign file that led to it."""
        try:
            yield
        except RefusedError as error:
            raise self.campaign.files.refuse(key_path, str(error)) from None

    def _fixed_settings(self, exclude_defaults: bool = False) -> dict[str, Any]:
        """Return what must not change once the campaign has begun, for `campaign.json`.

        It holds parsed content, so that comments may be edited and the folder may be moved.
        """
        scans = {}
        for index, entry in enumerate(self.campaign.scans):
            scan = self.entries[index].checked.scan
            scans[f"scans[{index + 1}]"] = {
                **entry.model_dump(mode="json"),
                "content": scan.model_dump(mode="json", exclude_defaults=exclude_defaults),
                "tables": _table_digests(scan.files),
            }
        simulation = self.simulation
        return {
            "--simulate": simulation is not None,
            "--seed": simulation.seed if simulation else None,
            "--ideal": simulation.ideal if simulation else None,
            "bench": self.bench.model_dump(mode="json", exclude_defaults=exclude_defaults),
            **scans,
            "tables": _table_digests(self.campaign.files),
        }

    def _require_unchanged(self, settings_path: Path, settings: dict[str, Any]) -> None:
        try:
            stored = json.loads(read_bytes(settings_path))
        except ValueError:
            message = f"{settings_path}: is damaged; choose another folder as `out`"
            raise RefusedError(message) from None
        current = _without_later_keys(settings, stored, self._fixed_settings(exclude_defaults=True))
        if is_preset(self.bench) and stored.get("bench", {}).get("name") == self.bench.name:
            current["bench"] = stored["bench"]  # a later release may have revised the preset
        if (changed := next(changed_keys(stored, current), None)) is not None:
            raise RefusedError(
                f"{self.campaign.files.name}: {changed.replace('.content', '')} has changed since "
                f"the campaign in {self.folder} began. Restore it, or choose another `out`"
            )


def _without_later_keys(settings: Any, stored: Any, written: Any) -> Any:
    """Leave out the keys that the release which began a campaign did not have, unless now set.

    `written` has only the settings that differ from their defaults.
    """
    if not (isinstance(settings, dict) and isinstance(stored, dict)):
        return settings
    written = written if isinstance(written, dict) else {}
    return {
        key: _without_later_keys(value, stored.get(key), written.get(key))
        for key, value in settings.items()
        if key in stored or key in written
    }


def _table_digests(files: Files) -> dict[str, str]:
    """Return the SHA-256 of each file that a scan or campaign file names."""
    return {name: hashlib.sha256(content).hexdigest() for name, content in files.named.items()}
