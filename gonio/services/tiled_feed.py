"""Sending runs to Tiled while they are measured, without ever holding up the measurement.

The measurement only appends its blocks to a buffer of bounded size, and a background thread sends
them. If the server is away and the buffer fills, blocks are left out. They are not lost: once the
run is complete, whatever the server lacks is sent from the run file.
"""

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
CLOSE_TIMEOUT_S = 30.0

_BLOCK_OVERHEAD_BYTES = 2000  # a rough size of a block without its arrays
_SEND_INTERVAL_S = 1.0
_RETRY_INTERVAL_S = 5.0


@dataclass(eq=False)
class _Transfer:
    """One run on its way to the server.

    A complete run is sent from its file. Any other is sent from `waiting`, since resuming it
    would rewrite the file during the transfer.
    """

    path: Path
    status: str  # "running", "stopped" or "complete"
    metadata: dict[str, Any] = field(default_factory=dict)
    reason: str = ""  # why the run stopped
    waiting: deque[Block] = field(default_factory=deque)
    # Two counters, so that each is written by one thread and needs no lock.
    buffered_bytes: int = 0  # by the measurement's thread
    sent_bytes: int = 0  # by the feed's thread
    remote: tiled_runs.RemoteRun | None = None
    dropped_blocks: bool = False


class TiledFeed:
    """Sends runs to a Tiled server in a background thread. Close it, or use it as a context.

    Args:
        url: The server's address. With None, the feed does nothing.
        notify: Called with each warning for the user.
    """

    def __init__(self, url: str | None, notify: Callable[[str], None] = print) -> None:
        self._url = url
        self._notify = notify
        self._transfers: list[_Transfer] = []
        self._incomplete_paths: list[Path] = []  # stopped runs of which blocks were dropped
        self._server: Any = None
        self._wake = threading.Event()
        self._closing = False
        self._failing = False
        self._last_progress_s = 0.0
        self._thread = threading.Thread(target=self._send_loop, name="gonio-tiled", daemon=True)
        if url is not None:
            tiled_runs.require_usable_url(url)
            self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def waiting_bytes(self) -> int:
        """The approximate size of the blocks that are buffered and not yet sent."""
        transfers = list(self._transfers)
        return sum(each.buffered_bytes - each.sent_bytes for each in transfers if each.waiting)

    @contextmanager
    def streaming(self, controller: "RunController") -> Iterator[None]:
        """Send a run's blocks as they are recorded. Run its plan within this context."""
        if self._url is None:
            yield
            return
        metadata = tiled_runs.run_metadata(controller.setup, controller.path)
        transfer = _Transfer(controller.path, "running", metadata)
        stream_names: dict[str, str] = {}  # by the descriptor's UID

        def on_document(name: str, document: dict[str, Any]) -> None:
            if name == "descriptor":
                stream_names[document["uid"]] = document["name"]
            elif name == "event" and stream_names.get(document["descriptor"]) == "primary":
                self._buffer(transfer, Block.from_fields(document["data"]))

        controller.subscribers.append(on_document)
        self._transfers.append(transfer)
        try:
            yield
        finally:
            self._note_end(transfer, controller)

    def send_later(self, path: Path) -> None:
        """Have a complete run sent from its file, in the background."""
        if self._url is not None:
            self._transfers.append(_Transfer(path, "complete"))
            self._wake.set()

    def close(self, timeout_s: float = CLOSE_TIMEOUT_S) -> list[Path]:
        """Make a last attempt to send everything, and warn of the runs that remain.

        Args:
            timeout_s: Give up when the server has taken nothing for this many seconds.

        Returns:
            The runs that the server does not have in full.
        """
        self._closing = True
        self._note_progress()
        self._wake.set()
        while self._thread.is_alive() and time.monotonic() < self._last_progress_s + timeout_s:
            self._thread.join(0.1)
        paths = [*self._incomplete_paths, *(each.path for each in list(self._transfers))]
        unsent = list(dict.fromkeys(paths))
        for path in unsent:
            self._warn(f"Tiled lacks part of {path}. Later: gonio send {path} --tiled {self._url}")
        return unsent

    def close_at_exit(self) -> None:
        """Close the feed, without waiting for the server, when the main thread ends.

        This is for the queue's worker, which calls no `atexit` function and gets 0.5 s to end.
        """

        def close() -> None:
            threading.main_thread().join()
            self._notify = partial(print, file=sys.__stderr__, flush=True)
            self.close(timeout_s=0)

        threading.Thread(target=close, daemon=False).start()

    def _buffer(self, transfer: _Transfer, block: Block) -> None:
        """Add a block to those waiting, or drop it if the buffer is full."""
        if self.waiting_bytes + _size_bytes(block) > MAX_WAITING_BYTES:
            transfer.dropped_blocks = True
        else:
            transfer.buffered_bytes += _size_bytes(block)
            transfer.waiting.append(block)

    def _note_end(self, transfer: _Transfer, controller: "RunController") -> None:
        """Tell the feed's thread how a run has ended."""
        transfer.path = controller.path
        transfer.reason = controller.history.reason
        is_complete = False
        with suppress(Exception):  # the file may be unreadable, as after a full disk
            is_complete = is_finished(transfer.path)
        if is_complete:
            transfer.waiting = deque()  # a new one, since the thread may be working on the old
        transfer.status = "complete" if is_complete else "stopped"
        self._wake.set()

    def _send_loop(self) -> None:
        """Work through the transfers at intervals, and once more after `close` is called."""
        is_last_round = False
        while not is_last_round:
            self._wake.clear()
            is_last_round = self._closing
            for transfer in list(self._transfers):
                self._try_to_send(transfer)
                if self._server is None:  # without a connection the others would fail too
                    break
            if not is_last_round:
                self._wake.wait(_RETRY_INTERVAL_S if self._failing else _SEND_INTERVAL_S)

    def _try_to_send(self, transfer: _Transfer) -> None:
        """Connect if need be, and send. Only the first failure of an outage gives a warning."""
        try:
            if self._server is None:
                self._server = tiled_runs.connect(self._url or "")
            self._send(transfer)
        except Exception as error:  # whatever the client raises, the measurement goes on
            transfer.remote = None
            if not self._failing:
                cause = tiled_runs.describe_error(error)
                self._warn(f"Tiled takes nothing ({cause}); no run depends on it")
            self._failing = True
        else:
            self._failing = False

    def _send(self, transfer: _Transfer) -> None:
        """Send what is due of a run, and drop the transfer if the run has ended."""
        status = transfer.status  # read once, since the measurement's thread changes it
        if status == "complete":
            tiled_runs.send(self._server, read_run(transfer.path), self._note_progress)
            self._incomplete_paths = [p for p in self._incomplete_paths if p != transfer.path]
        else:
            self._send_waiting(transfer, status)
            if status == "stopped" and transfer.dropped_blocks:
                self._incomplete_paths.append(transfer.path)
        if status != "running":
            self._transfers.remove(transfer)

    def _send_waiting(self, transfer: _Transfer, status: str) -> None:
        """Send the buffered blocks of an unfinished run, and its status."""
        waiting, metadata = transfer.waiting, transfer.metadata
        if transfer.remote is None:
            transfer.remote = tiled_runs.RemoteRun(
                self._server, metadata["run_id"], metadata, self._note_progress
            )
        blocks = waiting.copy()
        transfer.remote.add_blocks(blocks)
        for _ in blocks:
            transfer.sent_bytes += _size_bytes(waiting.popleft())
        # A container with an evaluation was resumed and completed since, and keeps that status.
        if "evaluation" not in transfer.remote.node.metadata:
            transfer.remote.update_metadata(status=status, reason=transfer.reason)

    def _note_progress(self) -> None:
        self._last_progress_s = time.monotonic()

    def _warn(self, text: str) -> None:
        with suppress(OSError, ValueError):  # the output may be closed
            self._notify(f"warning: {text}")


def _size_bytes(block: Block) -> int:
    return _BLOCK_OVERHEAD_BYTES + block.signal.nbytes + block.monitor.nbytes + block.time_s.nbytes
