"""Runs on their way to Tiled. A measurement only ever adds to a list of bounded size."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from gonio.model.blocks import Block
from gonio.services import tiled_runs
from gonio.storage.runfile import read_run
from gonio.storage.writer import is_finished

if TYPE_CHECKING:
    from gonio.acquisition.controller import RunController

MAX_WAITING_BYTES = 20_000_000
PATIENCE_S = 30.0  # at the end, with a server that takes nothing

_BLOCK_BYTES = 2000  # besides its series
_EVERY_S, _AFTER_FAILURE_S = 1.0, 5.0


@dataclass(eq=False)
class _Job:
    """Only a complete run is read from its file, since a resume rewrites any other."""

    path: Path
    status: str
    metadata: dict[str, Any] = field(default_factory=dict)
    reason: str = ""
    waiting: deque[Block] = field(default_factory=deque)
    taken_bytes: int = 0  # by the measurement's thread
    sent_bytes: int = 0  # by the feed's
    copy: tiled_runs.Copy | None = None
    whole: bool = True  # no block was dropped


class TiledFeed:
    """Without a URL it does nothing. What an outage has cost is sent when the run is complete."""

    def __init__(self, url: str | None, tell: Callable[[str], None] = print) -> None:
        self._url, self._tell = url, tell
        self._jobs: list[_Job] = []
        self._gaps: list[Path] = []
        self._wake, self._closing = threading.Event(), False
        self._server: Any = None
        self._failing, self._progress_s = False, 0.0
        self._thread = threading.Thread(target=self._work, name="gonio-tiled", daemon=True)
        if url is not None:
            tiled_runs.require_usable(url)
            self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def waiting_bytes(self) -> int:
        return sum(job.taken_bytes - job.sent_bytes for job in list(self._jobs) if job.waiting)

    @contextmanager
    def following(self, sitting: "RunController") -> Iterator[None]:
        if self._url is None:
            yield
            return
        job = _Job(sitting.path, "running", tiled_runs.metadata_of(sitting.setup, sitting.path))
        streams: dict[str, str] = {}

        def take(name: str, document: dict[str, Any]) -> None:
            if name == "descriptor":
                streams[document["uid"]] = document["name"]
            elif name == "event" and streams.get(document["descriptor"]) == "primary":
                block = Block.from_fields(document["data"])
                if self.waiting_bytes + _size(block) > MAX_WAITING_BYTES:
                    job.whole = False
                else:
                    job.taken_bytes += _size(block)
                    job.waiting.append(block)

        sitting.subscribers.append(take)
        self._jobs.append(job)
        try:
            yield
        finally:
            job.path, job.reason, status = sitting.path, sitting.history.reason, "stopped"
            with suppress(Exception):  # as on a full disk
                status = "complete" if is_finished(job.path) else status
            if status == "complete":
                job.waiting = deque()
            job.status = status
            self._wake.set()

    def send_later(self, path: Path) -> None:
        """A complete run."""
        if self._url is not None:
            self._jobs.append(_Job(path, "complete"))
            self._wake.set()

    def close(self, patience_s: float = PATIENCE_S) -> list[Path]:
        """Tries once more, and returns the runs that the server does not have in full."""
        self._closing, self._progress_s = True, time.monotonic()
        self._wake.set()
        while self._thread.is_alive() and time.monotonic() < self._progress_s + patience_s:
            self._thread.join(0.1)
        unsent = list(dict.fromkeys([*self._gaps, *(job.path for job in list(self._jobs))]))
        for path in unsent:
            self._say(f"Tiled lacks part of {path}. Later: gonio send {path} --tiled {self._url}")
        return unsent

    def close_at_exit(self) -> None:
        """For the queue's worker, which calls no `atexit` function and gets 0.5 s to end."""

        def close() -> None:
            threading.main_thread().join()
            self._tell = partial(print, file=sys.__stderr__, flush=True)
            self.close(patience_s=0)

        threading.Thread(target=close, daemon=False).start()

    def _work(self) -> None:
        last = False
        while not last:
            self._wake.clear()
            last = self._closing
            for job in list(self._jobs):
                if not self._attempt(job) and self._server is None:
                    break
            if not last:
                self._wake.wait(_AFTER_FAILURE_S if self._failing else _EVERY_S)

    def _attempt(self, job: _Job) -> bool:
        server, self._server = self._server, None
        try:
            self._server = tiled_runs.connect(self._url or "") if server is None else server
            self._deliver(job)
        except Exception as error:  # whatever the client raises, the measurement goes on
            job.copy = None
            if not self._failing:
                self._say(
                    f"Tiled takes nothing ({tiled_runs.cause_of(error)}); no run depends on it"
                )
            self._failing = True
        else:
            self._failing = False
        return not self._failing

    def _deliver(self, job: _Job) -> None:
        status, waiting = job.status, job.waiting
        if status == "complete":
            tiled_runs.send(self._server, read_run(job.path), self._progress)
            self._gaps = [path for path in self._gaps if path != job.path]
        else:
            if job.copy is None:
                key = job.metadata["run_id"]
                job.copy = tiled_runs.Copy(self._server, key, job.metadata, self._progress)
            blocks = list(waiting.copy())
            job.copy.add_blocks(blocks)
            for _ in blocks:
                job.sent_bytes += _size(waiting.popleft())
            if "evaluation" not in job.copy.node.metadata:  # a later sitting has finished it
                job.copy.mark(status=status, reason=job.reason)
            self._gaps += [job.path] * (status == "stopped" and not job.whole)
        if status != "running":
            self._jobs.remove(job)

    def _progress(self) -> None:
        self._progress_s = time.monotonic()

    def _say(self, text: str) -> None:
        with suppress(OSError, ValueError):
            self._tell(f"warning: {text}")


def _size(block: Block) -> int:
    return _BLOCK_BYTES + block.signal.nbytes + block.monitor.nbytes + block.time_s.nbytes
