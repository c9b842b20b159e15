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
    """Return the local time in ISO 8601, to the second and with its offset from UTC."""
    return datetime.datetime.now().astimezone().isoformat(timespec="seconds")


@cache
def software_versions() -> dict[str, str]:
    """Return the versions of Python, gonio and the packages that can affect a run."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


@dataclass(frozen=True)
class Setup:
    """What was asked for in a run, as fixed when it began. A `Run` has it as `setup`.

    Attributes:
        bench: The bench file, with the files that it names.
        scan: The scan file, with the files that it names. None if the run had none, as a table of
            readings may.
        points: The requested points.
        sample: The sample's name.
        kind: "scan", "plan" for a user's own plan, "table" for imported readings, "combined" for a
            campaign's combined result, or the name of what was characterized.
        quantity: The name of the measured quantity, such as "brdf".
        simulated: Whether any reading or calibration behind the run is simulated.
        seed: The seed of a simulation in this process, or else None.
        ideal: Whether that simulation was without noise, drift and hidden errors.
        notes: Warnings, and what was assumed in reading the files.
        bench_path: Where the bench file was; empty if that is not known.
        attachments: The content of further files by their names, such as an imported table.
        run_id: A UUID that identifies the run. Resuming it or evaluating it again keeps this.
        started: When the run began, in ISO 8601.
        software: The versions of Python and the main packages, by name.
        mounting: The number of a simulated sample's mounting, which decides its tilt.
        repetition: The number of a simulated run, which decides the hidden errors that runs do not
            share.
    """

    bench: Files
    scan: Files | None
    points: Points
    sample: str
    kind: str = "scan"
    quantity: str = DEFAULT_QUANTITY.name
    simulated: bool = False
    seed: int | None = None
    ideal: bool = False
    notes: tuple[str, ...] = ()
    bench_path: str = ""
    attachments: dict[str, bytes] = field(default_factory=dict)
    run_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    started: str = field(default_factory=now_iso)
    software: dict[str, str] = field(default_factory=software_versions)
    mounting: int = 0
    repetition: int = 0


@dataclass
class RunHistory:
    """How a run has gone so far. A `Run` has it as `history`.

    Attributes:
        status: "running", and then "complete" or "stopped".
        reason: Why it stopped.
        emergency: Whether that was an emergency stop, after which the operator must confirm that
            the run may go on.
        ended: When it ended, in ISO 8601; empty until then.
        duration_s: The seconds of measuring on the bench's clock, without the lamps' warm-up and
            the time between a stop and the resumption.
        identities: What each instrument said that it is, by the instrument's name.
        metadata: The metadata from Bluesky's start documents.
        log: The faults, waits and stops, in order.
    """

    status: str = "running"
    reason: str = ""
    emergency: bool = False
    ended: str = ""
    duration_s: float = 0.0
    identities: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    log: list[LogEntry] = field(default_factory=list)
