"""The scan that is being prepared in the form.

A full check plans every move and can take seconds. It therefore runs in a background thread, once
the operator has stopped typing, and its result is dropped if the form has changed meanwhile.
"""

import logging
import re
import threading
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.simulating import sample_surface
from gonio.config.bench import Bench, require_real_records
from gonio.config.files import Files
from gonio.config.presets import preset_names, preset_paths
from gonio.config.scan import Scan
from gonio.console.folder import DataFolder
from gonio.console.form import fields_for, form_texts, locate_error, parse_form, scan_toml
from gonio.console.hemisphere import HemisphereChart
from gonio.errors import RefusedError
from gonio.tables import decode_text

_DEBOUNCE_S = 0.3


class FormCheck(NamedTuple):
    """The result of checking the form.

    Attributes:
        errors: Messages by the key of their field. One that belongs to no field is under "".
        missing: The names of the required fields that are empty.
        checked: The scan as planned for the bench, if there are no errors and nothing is missing.
            It may still have refused geometries.
        hemisphere: The chart of that scan's viewing directions.
    """

    errors: Mapping[str, str]
    missing: tuple[str, ...] = ()
    checked: CheckedScan | None = None
    hemisphere: HemisphereChart | None = None


class ScanDraft:
    """The texts of the scan form, which all pages share, and the result of checking them.

    Attributes:
        fields: The form's fields, by "section.key" of a scan file.
        texts: What is entered in each field. The dictionary is replaced and never modified, so
            that its identity tells whether the form has changed.
    """

    def __init__(self, bench: Bench, folder: DataFolder, simulate: bool) -> None:
        self._bench = bench
        self._folder = folder
        self._simulate = simulate
        self.fields = fields_for(bench)
        self._blank_texts = dict.fromkeys(self.fields, "")
        if simulate:
            self._blank_texts["sample.simulate"] = "ptfe"
        self.texts = self._blank_texts
        # One tuple, so that another thread never sees a result with the wrong texts.
        self._texts_and_check = self.texts, self._check(self.texts)
        self._lock = threading.Lock()
        self._checker_running = False

    @property
    def last_check(self) -> FormCheck:
        """The latest result. It is about earlier texts unless `check_is_current`."""
        return self._texts_and_check[1]

    @property
    def check_is_current(self) -> bool:
        """Whether the form has been checked since its last change."""
        return self._texts_and_check[0] is self.texts

    @property
    def has_example(self) -> bool:
        """Whether the bench has the name of a preset, which comes with an example scan."""
        return self._bench.name in preset_names()

    def checked_scan(self) -> CheckedScan:
        """Return the scan in the form. Raises `RefusedError` unless it has passed its check."""
        texts, check = self._texts_and_check
        if texts is not self.texts:
            raise RefusedError("the scan is still being checked")
        if check.checked is None or not check.checked.ok:
            raise RefusedError("the scan cannot be measured as it stands")
        return check.checked

    def set_text(self, key: str, text: str) -> None:
        """Store what is entered in a field."""
        if self.texts[key] != text:
            self._replace_texts(self.texts | {key: text})

    def clear(self) -> None:
        """Empty the form."""
        self._replace_texts(dict(self._blank_texts))

    def load(self, name: str, content: bytes) -> None:
        """Take an uploaded file: a scan fills the form, and a table goes into the data folder."""
        if name.lower().endswith(".toml"):
            self._replace_texts(form_texts(self.fields, Files(name, decode_text(content, name))))
        else:
            self._folder.save_table(name, content)
            self._replace_texts(dict(self.texts))  # check again, since the form may name the table

    def load_example(self) -> None:
        """Fill the form with the preset's example scan, and copy its tables to the data folder."""
        files = Scan.from_files(Files.open(preset_paths(self._bench.name)[1])).files
        certificate = files.toml().get("reference", {}).get("certificate")
        # The example's certificate is made up, and must not be used on a real bench.
        if certificate and self._simulate:
            files.read(certificate)  # which adds it to the files that are copied
        for name, content in files.named.items():
            self._folder.save_table(name, content)
        self._replace_texts(form_texts(self.fields, files))

    def _replace_texts(self, texts: dict[str, str]) -> None:
        """Replace the form's texts, and have them checked in the background."""
        with self._lock:
            self.texts = texts
            if not self._checker_running:
                self._checker_running = True
                threading.Thread(target=self._run_checker, name="gonio-check", daemon=True).start()

    def _run_checker(self) -> None:
        """Check the form whenever typing pauses, until a result is still current at its end."""
        while True:
            texts = self.texts
            time.sleep(_DEBOUNCE_S)
            if texts is not self.texts:
                continue
            check = self._check(texts)
            with self._lock:
                if texts is self.texts:
                    self._texts_and_check = texts, check
                    self._checker_running = False
                    return

    def _check(self, texts: dict[str, str]) -> FormCheck:
        content, errors = parse_form(self.fields, texts)
        missing = tuple(
            _short_name(field.label)
            for key, field in self.fields.items()
            if field.required and not texts[key].strip()
        )
        if errors or missing:
            return FormCheck(errors, missing)
        try:
            checked = self._plan(content)
            return FormCheck({}, (), checked, HemisphereChart(checked))
        except RefusedError as error:
            key, message = locate_error(error, texts)
            return FormCheck({key: message})
        except Exception as error:
            logging.getLogger(__name__).exception("checking a scan failed")
            return FormCheck({"": f"checking failed: {error!r}"})

    def _plan(self, content: Mapping[str, Any]) -> CheckedScan:
        """Plan a scan for the bench, and refuse now what would be refused at its start."""
        scan = Scan.from_files(self._folder.scan_files(scan_toml(content)))
        checked = CheckedScan(scan, self._bench)
        if self._simulate:
            sample_surface(checked.scan, checked.notes)
        elif not self._bench.simulated:
            require_real_records(self._bench)
        _ = checked.duration_s, checked.forecast  # cached here, so that no page has to wait
        return checked


def _short_name(label: str) -> str:
    """Return a field's label for use in a sentence: "Size / mm" gives "size"."""
    return re.split("[/,]", label)[0].strip().lower()
