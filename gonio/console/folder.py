"""The data folder: the only place that the browser can name, read from or write to."""

import datetime
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from gonio.config.files import Files
from gonio.errors import RefusedError
from gonio.storage.runfile import HDF5_MAGIC, journal_path

MAX_UPLOAD_BYTES = 20 * 2**20
_TABLE_SUFFIXES = (
    ".csv",
    ".txt",
    ".tsv",
    ".dat",
    ".asc",
    ".xlsx",
    ".json",
    ".brdf",
    ".bsdf",
    ".astm",
)
# Appended to a run's name, these give the files that are opened or written along with it.
_COMPANION_SUFFIXES = (".journal", ".journal-wal", ".journal-shm", ".lock", ".part")
_MAX_FOLDER_DEPTH = 3  # at which runs are still listed
_FORBIDDEN_IN_NAME = re.compile(
    r"[\x00-\x1f:]"  # a control character, a drive letter or an NTFS stream
    r"|^[~/\\]"  # a home folder or an absolute path
    r"|(^|[/\\])(con|prn|aux|nul|com\d|lpt\d)(\.|$)",  # a Windows device
    re.IGNORECASE,
)


def _path_inside(root: Path, name: str) -> Path:
    """Return the path for a name relative to `root`, and refuse one that leads out of it.

    Symbolic links are followed. The same names are refused on every operating system.
    """
    parts = PureWindowsPath(name).parts  # splits at both kinds of slash
    if parts and ".." not in parts and not _FORBIDDEN_IN_NAME.search(name):
        path = root.joinpath(*parts)
        if Path(os.path.realpath(path)).is_relative_to(root):
            return path
    raise RefusedError(f"{name[:200]!r} is outside the data folder; upload the file, or copy it in")


@dataclass
class ConfinedFiles(Files):
    """The text of a scan from the browser, which may name only files in the data folder."""

    def locate(self, relative: str) -> Path | None:
        """Return the path of a named file, or None if it would be outside the folder."""
        if self.folder is None:
            return None
        try:
            return _path_inside(self.folder, relative)
        except RefusedError:
            return None

    def read(self, relative: str, *key_path: str | int) -> bytes:
        """Return the content of a named file. `key_path` is the key that names it."""
        try:
            path = _path_inside(self.folder or Path(), relative)
            if not os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it never raises)
                raise RefusedError(f"the data folder has no file {relative[:200]!r}; upload it")
        except RefusedError as error:
            raise self.refuse(key_path, str(error)) from None
        return super().read(relative, *key_path)


class DataFolder:
    """The folder for runs and uploaded tables. It checks every name that the browser sends."""

    def __init__(self, root: Path) -> None:
        try:
            root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RefusedError(f"{root}: cannot be the data folder: {error.strerror}") from None
        self.root = Path(os.path.realpath(root))

    def shorten_paths(self, message: str) -> str:
        """Return a message with its paths made relative to this folder, as the pages name them."""
        return message.replace(f"{self.root}{os.sep}", "")

    def scan_files(self, text: str, name: str = "scan") -> Files:
        """Wrap the TOML text of a scan, so that the files that it names are read from here."""
        return ConfinedFiles(name, text, self.root)

    def run_path(self, name: str) -> Path:
        """Return the path of an existing run, none of whose files may link out of the folder."""
        path = _path_inside(self.root, name)
        for suffix in _COMPANION_SUFFIXES:
            _path_inside(self.root, name + suffix)
        if path.suffix != ".h5" or not any(map(os.path.isfile, (path, journal_path(path)))):
            raise RefusedError(f"the data folder has no run {name[:200]!r}")
        return path

    def run_names(self) -> Iterator[str]:
        """Yield the relative paths of the runs, also of those that have only a journal so far."""
        for folder, subfolders, files in os.walk(self.root):
            here = Path(folder).relative_to(self.root)
            if len(here.parts) == _MAX_FOLDER_DEPTH:
                subfolders.clear()
            for name in {file.removesuffix(".journal") for file in files}:
                if name.endswith(".h5"):
                    yield (here / name).as_posix()

    def new_run_path(self, sample: str) -> Path:
        """Return an unused path for a run, named after the date, the time and the sample."""
        slug = re.sub(r"[^A-Za-z0-9]+", "-", sample)[:40].strip("-") or "run"
        stem = f"{datetime.datetime.now():%Y-%m-%d-%H%M%S}-{slug}"
        path, number = self.root / f"{stem}.h5", 1
        while any(os.path.lexists(f"{path}{suffix}") for suffix in ("", *_COMPANION_SUFFIXES)):
            number += 1
            path = self.root / f"{stem}-{number}.h5"
        return path

    def save_table(self, name: str, content: bytes) -> None:
        """Store an uploaded table at the top of the folder. It never replaces another file.

        Only tables are accepted: code could be imported as a driver, an HDF5 file can link to any
        other file, and a bench's record of lamp hours is not for the browser to write.
        """
        path = _path_inside(self.root, name)
        if (
            path.parent != self.root
            or path.suffix.lower() not in _TABLE_SUFFIXES
            or name.lower().endswith(".lamp-hours.json")
            or content.startswith(HDF5_MAGIC)
        ):
            kinds = " ".join(_TABLE_SUFFIXES)
            raise RefusedError(f"{name}: only a scan (.toml) or a table ({kinds}) can be loaded")
        if len(content) > MAX_UPLOAD_BYTES:
            raise RefusedError(f"{name} is larger than the limit of {MAX_UPLOAD_BYTES >> 20} MB")
        try:
            if not (path.is_file() and path.read_bytes() == content):
                with path.open("xb") as file:
                    file.write(content)
        except FileExistsError:
            raise RefusedError(f"{name}: the data folder has another file of this name") from None
        except OSError as error:
            raise RefusedError(f"{name}: cannot be written: {error.strerror}") from None
