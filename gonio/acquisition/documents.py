"""The subscribers that take a run's Bluesky documents to its file."""

import json
from collections.abc import Callable
from typing import Any

from gonio.errors import RefusedError
from gonio.model.blocks import Block
from gonio.model.log import LogEntry
from gonio.storage.writer import RunWriter

_STORED_ELSEWHERE = ("bench_file", "scan_file", "run_id", "run_file", "simulated", "hints")


def _as_json(value: Any) -> Any:
    """NumPy's values as Python's own, and anything else that JSON lacks as text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


class DocumentWriter:
    """Commits blocks, log entries and metadata to the journal before the plan can go on."""

    def __init__(self, writer: RunWriter, on_block: Callable[[Block], None]) -> None:
        self._writer, self._on_block = writer, on_block
        self._streams: dict[str, str] = {}
        self._failure: Exception | None = None

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        try:
            self._write(name, document)
        except Exception as error:
            self._failure = error
            raise

    def require_stored(self) -> None:
        """Raise the error of a document that could not be written, if there was one."""
        if self._failure is not None:
            raise self._failure

    def _write(self, name: str, document: dict[str, Any]) -> None:
        if name == "start":
            self._save_metadata(document)
        if name == "descriptor":
            self._streams[document["uid"]] = document["name"]
        if name != "event":
            return
        stream, data = self._streams.get(document["descriptor"]), document["data"]
        if stream == "primary":
            if self._writer.add(block := Block.from_fields(data)):
                self._on_block(block)
        elif stream == "log":
            self._writer.add_log_entry(LogEntry(**data))
        elif stream == "instruments":
            self._save_identities(json.loads(data["identities"]))

    def _save_metadata(self, start: dict[str, Any]) -> None:
        """Keep what the start document holds besides the run's own setup. A resume adds to it."""
        kept = {key: value for key, value in start.items() if key not in _STORED_ELSEWHERE}
        self._writer.history.metadata |= json.loads(
            json.dumps(kept, default=_as_json, skipkeys=True)
        )
        self._writer.save_history()

    def _save_identities(self, found: dict[str, str]) -> None:
        """Refuse to resume a run with another instrument than it began with."""
        history = self._writer.history
        for name, identity in history.identities.items():
            if found.get(name) != identity:
                raise RefusedError(
                    f"{self._writer.path}: was begun with {name} = {identity!r}, and now finds "
                    f"{found.get(name)!r}. Connect that instrument, or begin a new run"
                )
        history.identities = found
        self._writer.save_history()


class SafeCallback:
    """Wraps a subscriber, whose failure is then logged once and does not end the measurement."""

    def __init__(
        self, subscriber: Callable[[str, dict[str, Any]], None], log: Callable[[str], None]
    ) -> None:
        self._subscriber, self._log, self._failed = subscriber, log, False

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        try:
            self._subscriber(name, document)
        except Exception as error:
            if not self._failed:
                self._log(f"a subscriber has failed, and may miss documents: {error!r}")
            self._failed = True
