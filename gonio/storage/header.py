"""The setup and the history in a run file: what was asked for, and how the run went."""

import io
import json
from dataclasses import asdict
from typing import Any

import h5py
import numpy as np

from gonio.config.files import Files
from gonio.errors import RefusedError
from gonio.model.log import LogEntry
from gonio.model.points import Points
from gonio.storage import nexus
from gonio.storage.nexus import Group
from gonio.storage.setup import RunHistory, Setup
from gonio.tables.text import storable

FORMAT_VERSION = 1

_SETUP_SCALARS = (
    "sample",
    "kind",
    "quantity",
    "simulated",
    "ideal",
    "bench_path",
    "run_id",
    "started",
)
_HISTORY_SCALARS = ("status", "reason", "emergency", "ended", "duration_s")


def header_image(setup: Setup) -> bytes:
    """Return the bytes of an HDF5 file with only the setup. Every run file begins as a copy."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(default="entry", creator="gonio", creator_version=setup.software["gonio"])
        file.attrs.update(format_version=FORMAT_VERSION, simulated=setup.simulated)
        entry = nexus.group(file, "entry", "NXentry")
        title = f"{setup.sample} (simulated)" if setup.simulated else setup.sample
        nexus.write(
            entry,
            {"title": title, "entry_identifier": setup.run_id, "start_time": setup.started},
        )
        nexus.write(nexus.group(entry, "sample", "NXsample"), {"name": setup.sample})
        _write_setup(nexus.group(entry, "setup"), setup)
        nexus.write(nexus.group(entry, "points"), setup.points.columns())
    return image.getvalue()


def _write_setup(group: Group, setup: Setup) -> None:
    nexus.write(group, {name: getattr(setup, name) for name in _SETUP_SCALARS})
    nexus.write(group, {"notes": np.array(setup.notes, dtype=object)})
    if setup.seed is not None:
        nexus.write(group, {key: getattr(setup, key) for key in ("seed", "mounting", "repetition")})
    nexus.write(nexus.group(group, "software"), setup.software)
    for key, files in (("bench", setup.bench), ("scan", setup.scan)):
        if files is not None:
            stored = nexus.group(group, key)
            nexus.write(stored, {"name": files.name, "text": files.text})
            _write_files(nexus.group(stored, "files"), files.named)
    _write_files(nexus.group(group, "attachments"), setup.attachments)


def _write_files(group: Group, named: dict[str, bytes]) -> None:
    # A path cannot be a dataset's name in HDF5, so it goes into an attribute.
    for number, (name, content) in enumerate(named.items()):
        nexus.write(group, {f"file_{number}": content})
        group[f"file_{number}"].attrs["name"] = storable(name)


def _read_files(group: Group) -> dict[str, bytes]:
    return {each.attrs["name"]: each[()].tobytes() for each in group.values()}


def _read_configuration(group: Group) -> Files:
    """Return a stored bench or scan file, with the files that it names."""
    stored = nexus.read_all(group)
    # Without a folder, nothing that the stored file names is read from disk or imported.
    return Files(stored["name"], stored["text"], None, _read_files(group["files"]))


def read_setup(file: Group, name: str) -> Setup:
    """Read the setup of an open file, which is called `name` in messages.

    Refuses a file that is not a run of gonio, or has a newer format.
    """
    if file.attrs.get("creator") != "gonio" or "format_version" not in file.attrs:
        raise RefusedError(f"{name}: is an HDF5 file, but not a run of gonio")
    version = file.attrs["format_version"]
    if version > FORMAT_VERSION:
        raise RefusedError(
            f"{name}: has format {version}, and this gonio reads up to {FORMAT_VERSION}; update it"
        )
    group = file["entry/setup"]
    values = nexus.read_all(group)
    values["notes"] = tuple(values["notes"])
    for key in ("bench", "scan"):
        values[key] = _read_configuration(group[key]) if key in group else None
    columns: dict[str, Any] = nexus.read_all(file["entry/points"])
    for key in ("polarization", "source", "detector"):
        columns[key] = columns[key].astype(str)
    return Setup(
        points=Points(**columns),
        software=nexus.read_all(group["software"]),
        attachments=_read_files(group["attachments"]),
        **values,
    )


def write_history(entry: Group, history: RunHistory) -> None:
    """Write the history to /entry/course, and the operator and end time where NeXus has them."""
    group, values = nexus.group(entry, "course"), asdict(history)
    nexus.write(group, {name: values[name] for name in _HISTORY_SCALARS})
    nexus.write(group, {"metadata": json.dumps(history.metadata, ensure_ascii=False)})
    if isinstance(operator := history.metadata.get("operator"), str):
        nexus.write(nexus.group(entry, "user", "NXuser"), {"name": operator, "role": "operator"})
    if history.ended:
        nexus.write(entry, {"end_time": history.ended})
    for name, header, rows in (
        ("instruments", ("name", "identity"), list(history.identities.items())),
        ("log", LogEntry._fields, history.log),
    ):
        columns = {key: [row[index] for row in rows] for index, key in enumerate(header)}
        nexus.write(nexus.group(group, name), columns)


def read_history(entry: Group) -> RunHistory:
    """Read the history. A file that has none yet is that of a run in progress."""
    if "course" not in entry:
        return RunHistory()
    group = entry["course"]
    instruments, log = nexus.read_all(group["instruments"]), nexus.read_all(group["log"])
    values = nexus.read_all(group)
    return RunHistory(
        metadata=json.loads(values.pop("metadata", "{}")),
        identities=dict(zip(instruments["name"], instruments["identity"], strict=True)),
        log=[LogEntry(*row) for row in zip(log["time_s"].tolist(), log["text"], strict=True)],
        **values,
    )
