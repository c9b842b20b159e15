"""The plans that the queue server offers, and its way of asking the operator.

Each queue item names its run. The server puts a failed item back into the queue, and when it is
run again it resumes that run instead of beginning another.
"""

import re
from collections.abc import Callable, Hashable
from concurrent.futures import Future, InvalidStateError
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.engine import cause_of
from gonio.acquisition.measurement import Measurement
from gonio.acquisition.sequences import ask_for_sample, begun_run, mounting_key
from gonio.acquisition.simulating import Simulation
from gonio.config.campaign import FILE_STEM
from gonio.config.scan import load_scan
from gonio.devices.operator import Operator, OperatorRequest
from gonio.errors import GonioError, RefusedError, StoppedError
from gonio.plans.stubs import Plan
from gonio.report.forecast_text import forecast_warnings
from gonio.services.tiled_feed import TiledFeed
from gonio.storage.writer import is_finished


class RemoteOperator:
    """Prints each request on the server's console, and waits for a client to confirm it."""

    def __init__(self, notify: Callable[[str], None]) -> None:
        self._notify = notify
        # The latest request's text and its answer, as a pair since clients call in other threads.
        self._latest: tuple[str, Future[None]] | None = None

    def __call__(self, request: OperatorRequest) -> "Future[None]":
        answer = Future[None]()
        self._latest = request.text, answer
        self._notify(f">>> {request.text}. Then call the function confirm.")
        return answer

    def question(self) -> str:
        """Return the text of the open request, or an empty string if there is none."""
        if self._latest is None:
            return ""
        text, answer = self._latest
        return "" if answer.done() else text

    def confirm(self) -> str:
        """Confirm the open request, and return its text.

        Raises:
            RefusedError: No request is open. A confirmation is never kept for a later one.
        """
        if self._latest is not None:
            text, answer = self._latest
            with suppress(InvalidStateError):  # it was answered or withdrawn already
                answer.set_result(None)
                return text
        raise RefusedError("nothing is being asked of the operator")


@dataclass
class QueuePlans:
    """The plans of one queue, and what they remember from one run to the next.

    Attributes:
        bench: A preset's name, or the path of a bench file.
        folder: The folder for the run files.
        simulation: The simulator's settings, or None without `--simulate`.
        operator: Who is asked to change the sample; None lets a simulation confirm by itself.
        feed: Sends the runs to Tiled.
        notify: Called with each message for the server's console.
    """

    bench: str
    folder: Path
    simulation: Simulation | None
    operator: Operator | None
    feed: TiledFeed
    notify: Callable[[str], None]
    _mounted: Hashable = None  # the `mounting_key` of the last run, if that was completed

    def measure(self, scan: str | dict[str, Any], name: str) -> Plan[str]:
        """Measure a scan into the run `name`, or finish that run. Returns the file's path."""
        path = self._path(name)
        loaded = load_scan(scan)
        # This refuses a run of another scan, and a real run under --simulate or the reverse.
        earlier_run = begun_run(path, loaded, self.simulation)
        if earlier_run is not None:
            return (yield from self.resume(name))
        checked = CheckedScan(loaded, self.bench)
        measurement = Measurement.begin(checked, path, self.simulation, self.operator)
        return (yield from self._run(measurement))

    def resume(self, name: str) -> Plan[str]:
        """Finish the run `name`, unless it is complete. Returns the file's path."""
        path = self._path(name)
        # This refuses a real run under --simulate, and the reverse.
        earlier_run = begun_run(path, scan=None, simulation=self.simulation)
        if earlier_run is None:
            raise RefusedError(f"{path}: no such run")
        if is_finished(path):
            self.notify(f"{path} is complete already, so nothing was measured")
            return str(path)
        speedup = self.simulation.speedup if self.simulation else None
        measurement = Measurement.resume(path, self.bench, self.operator, speedup=speedup)
        return (yield from self._run(measurement))

    def _run(self, measurement: Measurement) -> Plan[str]:
        checked, mounted = measurement.checked, self._mounted
        self._mounted = None  # if this run fails, someone may take the sample off
        with self.feed.streaming(measurement), closing(measurement):
            if mounted != mounting_key(checked.scan):
                ask_for_sample(measurement)
            gaps = forecast_warnings(checked.forecast)
            for warning in (*checked.warnings, *measurement.session.warnings, *gaps):
                self.notify(f"warning: {warning}")
            measurement.log.listeners.append(lambda entry: self.notify(f"log: {entry.text}"))
            try:
                yield from measurement.plan()
            except Exception as error:
                fault = cause_of(error)
                if not isinstance(fault, GonioError):
                    raise
                advice = "Nothing is lost. Start the queue again to go on"
                raise StoppedError(
                    "\n".join([str(fault), *measurement.rig.supervisor.unsafe]), advice
                ) from None
        self._mounted = mounting_key(checked.scan)
        self.notify(f"wrote {measurement.path}")
        return str(measurement.path)

    def _path(self, name: str) -> Path:
        """Return the file for a run's name, which a client must not use to leave the folder."""
        stem = name.removesuffix(".h5")
        if not re.fullmatch(FILE_STEM, stem):
            raise RefusedError(f"{name!r} is no name for a run: use letters, digits, - and _")
        return self.folder / f"{stem}.h5"
