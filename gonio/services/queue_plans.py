"""The plans of a queue. Each names its run, so that one which is run again goes on with that."""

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
from gonio.services.tiled_feed import TiledFeed
from gonio.storage.writer import is_finished


class RemoteOperator:
    """Asked on the server's console, and answered by a client."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell = tell
        self._asked: tuple[str, Future[None]] | None = None

    def __call__(self, request: OperatorRequest) -> "Future[None]":
        self._asked = request.text, (answer := Future[None]())
        self._tell(f">>> {request.text}. Then call the function confirm.")
        return answer

    def question(self) -> str:
        return self._asked[0] if self._asked and not self._asked[1].done() else ""

    def confirm(self) -> str:
        """A confirmation is never kept for a question that comes later."""
        if asked := self._asked:
            with suppress(InvalidStateError):
                asked[1].set_result(None)
                return asked[0]
        raise RefusedError("nothing is being asked of the operator")


@dataclass
class QueuePlans:
    bench: str
    folder: Path
    simulation: Simulation | None
    operator: Operator | None
    feed: TiledFeed
    tell: Callable[[str], None]
    _held: Hashable = None  # what a complete run has left on the holder

    def measure(self, scan: str | dict[str, Any], name: str) -> Plan[str]:
        path, wanted = self._path(name), load_scan(scan)
        if begun_run(path, wanted, self.simulation) is not None:
            return (yield from self.resume(name))
        checked = CheckedScan(wanted, self.bench)
        measurement = Measurement.begin(checked, path, self.simulation, self.operator)
        return (yield from self._run(measurement))

    def resume(self, name: str) -> Plan[str]:
        if begun_run(path := self._path(name), None, self.simulation) is None:
            raise RefusedError(f"{path}: no such run")
        if is_finished(path):
            self.tell(f"{path} is complete already, so nothing was measured")
            return str(path)
        speedup = self.simulation.speedup if self.simulation else None
        measurement = Measurement.resume(path, self.bench, self.operator, speedup=speedup)
        return (yield from self._run(measurement))

    def _run(self, measurement: Measurement) -> Plan[str]:
        held, self._held, checked = self._held, None, measurement.checked
        with self.feed.following(measurement), closing(measurement):
            if held != mounting_key(checked.scan):
                ask_for_sample(measurement)
            for warning in (*checked.warnings, *measurement.session.warnings):
                self.tell(f"warning: {warning}")
            measurement.log.listeners.append(lambda event: self.tell(f"log: {event.text}"))
            try:
                yield from measurement.plan()
            except Exception as error:
                if not isinstance(fault := cause_of(error), GonioError):
                    raise
                advice = "Nothing is lost. Start the queue again to go on"
                raise StoppedError(
                    "\n".join([str(fault), *measurement.rig.supervisor.unsafe, advice])
                ) from None
        self._held = mounting_key(checked.scan)
        self.tell(f"wrote {measurement.path}")
        return str(measurement.path)

    def _path(self, name: str) -> Path:
        if not re.fullmatch(FILE_STEM, stem := name.removesuffix(".h5")):
            raise RefusedError(f"{name!r} is no name for a run: use letters, digits, - and _")
        return self.folder / f"{stem}.h5"
