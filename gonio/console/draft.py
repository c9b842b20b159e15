"""The scan that is being prepared. It is checked in the background after every change."""

import logging
import re
import threading
import time
from collections.abc import Mapping
from typing import NamedTuple

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.simulating import sample_surface
from gonio.config.bench import Bench, require_real_records
from gonio.config.files import Files
from gonio.config.presets import preset_names, preset_paths
from gonio.config.scan import Scan
from gonio.console.folder import DataFolder
from gonio.console.form import content_of, fields_for, placed, scan_text, texts_of
from gonio.console.hemisphere import Hemisphere
from gonio.errors import RefusedError
from gonio.tables import decode_text

_TYPING_S = 0.3


class Verdict(NamedTuple):
    faults: Mapping[str, str]  # by field; under "", one that belongs to none
    missing: tuple[str, ...] = ()  # the names of required fields that are empty
    checked: CheckedScan | None = None
    hemisphere: Hemisphere | None = None


class Draft:
    def __init__(self, bench: Bench, folder: DataFolder, simulate: bool) -> None:
        self._bench, self._folder, self._simulate = bench, folder, simulate
        self.fields = fields_for(bench)
        self._blank = dict.fromkeys(self.fields, "") | {"sample.simulate": "ptfe" * simulate}
        self.texts = self._blank  # replaced as a whole, so that its identity marks a change
        self._judged = self.texts, self._judge(self.texts)
        self._lock = threading.Lock()
        self._checking = False

    @property
    def verdict(self) -> Verdict:
        """The last one, which is about an earlier form unless `settled`."""
        return self._judged[1]

    @property
    def settled(self) -> bool:
        return self._judged[0] is self.texts

    @property
    def has_example(self) -> bool:
        return self._bench.name in preset_names()

    def ready(self) -> CheckedScan:
        texts, verdict = self._judged
        if texts is not self.texts:
            raise RefusedError("the scan is still being checked")
        if verdict.checked is None or not verdict.checked.ok:
            raise RefusedError("the scan cannot be measured as it stands")
        return verdict.checked

    def enter(self, key: str, text: str) -> None:
        if self.texts[key] != text:
            self._replace(self.texts | {key: text})

    def clear(self) -> None:
        self._replace(dict(self._blank))

    def load(self, name: str, content: bytes) -> None:
        """A scan fills the form. A table is kept in the data folder, for scans to name."""
        if name.lower().endswith(".toml"):
            self._replace(texts_of(self.fields, Files(name, decode_text(content, name))))
        else:
            self._folder.keep_table(name, content)
            self._replace(dict(self.texts))

    def load_example(self) -> None:
        files = Scan.from_files(Files.open(preset_paths(self._bench.name)[1])).files
        certificate = files.toml().get("reference", {}).get("certificate")
        if certificate and self._simulate:  # a made-up one must not stand in for a real one
            files.read(certificate)
        for name, content in files.named.items():
            self._folder.keep_table(name, content)
        self._replace(texts_of(self.fields, files))

    def _replace(self, texts: dict[str, str]) -> None:
        with self._lock:
            self.texts = texts
            if not self._checking:
                self._checking = True
                threading.Thread(target=self._check, name="gonio-check", daemon=True).start()

    def _check(self) -> None:
        while True:
            texts = self.texts
            time.sleep(_TYPING_S)
            if texts is self.texts:
                verdict = self._judge(texts)
                with self._lock:
                    if texts is self.texts:
                        self._judged, self._checking = (texts, verdict), False
                        return

    def _judge(self, texts: dict[str, str]) -> Verdict:
        content, faults = content_of(self.fields, texts)
        missing = [
            re.split("[/,]", f.label)[0].strip().lower()
            for key, f in self.fields.items()
            if f.required and not texts[key].strip()
        ]
        if faults or missing:
            return Verdict(faults, tuple(missing))
        try:
            checked = CheckedScan(
                Scan.from_files(self._folder.scan_files(scan_text(content))), self._bench
            )
            if self._simulate:
                sample_surface(checked.scan, checked.notes)
            elif not self._bench.simulated:
                require_real_records(self._bench)
            _ = checked.duration_s  # worked out here, not while a page waits
            return Verdict({}, (), checked, Hemisphere(checked))
        except RefusedError as error:
            return Verdict(dict([placed(error, texts)]))
        except Exception as error:
            logging.getLogger(__name__).exception("checking a scan failed")
            return Verdict({"": f"checking failed: {error!r}"})
