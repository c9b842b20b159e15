"""What a run holds besides readings and results: what was asked for, and how it went."""

import datetime
import platform
import uuid
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from typing import Any

from gonio.config.files import Files
from gonio.model.log import LogEntry
from gonio.model.points import Points
from gonio.model.quantities import DEFAULT_QUANTITY

_PACKAGES = ("gonio", "bluesky", "ophyd", "pyvisa", "pyserial", "numpy", "scipy", "h5py")


def now_iso() -> str:
    return datetime.datetime.now().astimezone().isoformat(timespec="seconds")


@cache
def software_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


@dataclass(frozen=True)
class Setup:
    """Fixed when the run begins."""

    bench: Files
    scan: Files | None  # a table of readings may come without one
    points: Points
    sample: str
    kind: str = "scan"  # or "table", "combined", or what was characterized
    quantity: str = DEFAULT_QUANTITY.name
    simulated: bool = False
    seed: int | None = None  # of a simulation in process
    ideal: bool = False
    notes: tuple[str, ...] = ()  # what was assumed in reading the files, and warnings
    bench_path: str = ""
    attachments: dict[str, bytes] = field(default_factory=dict)
    run_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    started: str = field(default_factory=now_iso)
    software: dict[str, str] = field(default_factory=software_versions)
    mounting: int = 0  # of a simulated sample, whose tilt it decides
    repetition: int = 0  # of a simulated run, whose own hidden errors it decides


@dataclass
class RunHistory:
    status: str = "running"  # then "complete" or "stopped"
    reason: str = ""  # for the stop
    emergency: bool = False  # the operator must confirm before it goes on
    ended: str = ""
    duration_s: float = 0.0  # on the bench's clock, without warm-up and the time between sittings
    identities: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)  # from Bluesky's start documents
    log: list[LogEntry] = field(default_factory=list)
