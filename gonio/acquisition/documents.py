"""From Bluesky's documents to a recording."""

import json
from collections.abc import Callable
from typing import Any

from gonio.errors import RefusedError
from gonio.model.blocks import Block
from gonio.model.log import LogEntry
from gonio.storage.writer import RunWriter


class DocumentWriter:
    """A subscriber. The plan goes on only after this has committed a block."""

    def __init__(self, recording: RunWriter, on_block: Callable[[Block], None]) -> None:
        self._recording, self._on_block = recording, on_block
        self._streams: dict[str, str] = {}
        self._failure: Exception | None = None

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        try:
            self._write(name, document)
        except Exception as error:
            self._failure = error
            raise

    def require_stored(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _write(self, name: str, document: dict[str, Any]) -> None:
        if name == "descriptor":
            self._streams[document["uid"]] = document["name"]
        if name != "event":
            return
        stream, data = self._streams.get(document["descriptor"]), document["data"]
        if stream == "primary":
            if self._recording.add(block := Block.from_fields(data)):
                self._on_block(block)
        elif stream == "log":
            self._recording.note(LogEntry(**data))
        elif stream == "instruments":
            self._identify(json.loads(data["identities"]))

    def _identify(self, found: dict[str, str]) -> None:
        history = self._recording.history
        for name, identity in history.identities.items():
            if found.get(name) != identity:
                raise RefusedError(
                    f"{self._recording.path}: was begun with {name} = {identity!r}, and now finds "
                    f"{found.get(name)!r}. Connect that instrument, or begin a new run"
                )
        history.identities = found
        self._recording.save_history()


class SafeCallback:
    """A subscriber whose failure is logged, once, and does not end the measurement."""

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
