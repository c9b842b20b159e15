"""The part of a run file that says what was asked for and how it went."""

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

_PLAIN = ("sample", "kind", "quantity", "simulated", "ideal", "bench_path", "run_id", "started")
_HISTORY = ("status", "reason", "emergency", "ended", "duration_s")


def header_image(setup: Setup) -> bytes:
    """An HDF5 file that holds only the setup. Every run file begins as a copy of it."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(default="entry", creator="gonio", creator_version=setup.software["gonio"])
        file.attrs.update(format_version=FORMAT_VERSION, simulated=setup.simulated)
        entry = nexus.group(file, "entry", "NXentry")
        title = setup.sample + " (simulated)" * setup.simulated
        nexus.write(
            entry,
            {"title": title, "entry_identifier": setup.run_id, "start_time": setup.started},
        )
        nexus.write(nexus.group(entry, "sample", "NXsample"), {"name": setup.sample})
        _write_setup(nexus.group(entry, "setup"), setup)
        nexus.write(nexus.group(entry, "points"), setup.points.columns())
    return image.getvalue()


def _write_setup(group: Group, setup: Setup) -> None:
    nexus.write(group, {name: getattr(setup, name) for name in _PLAIN})
    nexus.write(group, {"notes": np.array(setup.notes, dtype=object)})
    if setup.seed is not None:
        nexus.write(group, {key: getattr(setup, key) for key in ("seed", "mounting", "repetition")})
    nexus.write(nexus.group(group, "software"), setup.software)
    for key, files in (("bench", setup.bench), ("scan", setup.scan)):
        if files is not None:
            stored = nexus.group(group, key)
            nexus.write(stored, {"name": files.name, "text": files.text})
            _write_named(nexus.group(stored, "files"), files.named)
    _write_named(nexus.group(group, "attachments"), setup.attachments)


def _write_named(group: Group, named: dict[str, bytes]) -> None:
    # A path cannot be a name in HDF5.
    for number, (name, content) in enumerate(named.items()):
        nexus.write(group, {f"file_{number}": content})
        group[f"file_{number}"].attrs["name"] = storable(name)


def _read_named(group: Group) -> dict[str, bytes]:
    return {each.attrs["name"]: each[()].tobytes() for each in group.values()}


def read_setup(file: Group, name: str) -> Setup:
    if file.attrs.get("creator") != "gonio" or "format_version" not in file.attrs:
        raise RefusedError(f"{name}: is an HDF5 file, but not a run of gonio")
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise RefusedError(
            f"{name}: has format {version}, and this gonio reads up to {FORMAT_VERSION}; update it"
        )
    group = file["entry/setup"]
    values = nexus.read_all(group)
    values["notes"] = tuple(values["notes"])
    for key in ("bench", "scan"):
        values[key] = None
        if key in group:
            stored = nexus.read_all(group[key])
            # Without a folder, nothing that the stored file names is read or imported.
            values[key] = Files(
                stored["name"], stored["text"], None, _read_named(group[key]["files"])
            )
    columns: dict[str, Any] = nexus.read_all(file["entry/points"])
    for key in ("polarization", "source", "detector"):
        columns[key] = columns[key].astype(str)
    return Setup(
        points=Points(**columns),
        software=nexus.read_all(group["software"]),
        attachments=_read_named(group["attachments"]),
        **values,
    )


def write_history(entry: Group, history: RunHistory) -> None:
    group, values = nexus.group(entry, "course"), asdict(history)
    nexus.write(group, {name: values[name] for name in _HISTORY})
    nexus.write(group, {"metadata": json.dumps(history.metadata, ensure_ascii=False)})
    if isinstance(operator := history.metadata.get("operator"), str):
        nexus.write(nexus.group(entry, "user", "NXuser"), {"name": operator, "role": "operator"})
    nexus.write(entry, {"end_time": history.ended} if history.ended else {})
    for name, header, rows in (
        ("instruments", ("name", "identity"), list(history.identities.items())),
        ("log", LogEntry._fields, history.log),
    ):
        columns = {key: [row[at] for row in rows] for at, key in enumerate(header)}
        nexus.write(nexus.group(group, name), columns)


def read_history(entry: Group) -> RunHistory:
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
