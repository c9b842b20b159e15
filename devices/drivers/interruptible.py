"""Keeping replies matched to their queries when a stop command can come at any time."""

import re
import threading
from typing import ClassVar

from gonio.config.bench import Bench
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.faults import LinkError
from gonio.devices.links.scheduler import Scheduler

_MAX_STRAY_REPLIES = 200
_ANY_REPLY = "(?s:.*)"  # with any line ends in it


class Interruptible(Instrument):
    """A mixin for an instrument that answers its stop command, and perhaps the command it stopped.

    `halt` does not read those replies, so their number is unknown. The next command is therefore
    preceded by a query whose reply looks like no other, and whatever comes before that reply is
    dropped.

    Attributes:
        STOP_COMMAND: The command that stops all motion.
        SYNC_QUERY: A harmless query with a unique reply.
        SYNC_REPLY: A regular expression that matches only that reply.
        needs_sync: Whether stray replies may be waiting.
        busy_until_s: The latest time on the clock at which a slow command may be answered. A
            subclass sets it when it sends such a command, so that skipping waits long enough.
    """

    STOP_COMMAND: ClassVar[str]
    SYNC_QUERY: ClassVar[str]
    SYNC_REPLY: ClassVar[str]

    def __init__(self, name: str, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__(name, bench, scheduler)
        self.needs_sync = False
        self.busy_until_s = 0.0
        self._send_lock = threading.Lock()

    def halt(self) -> None:
        self.send_urgently(self.STOP_COMMAND)

    def send_urgently(self, command: str) -> None:
        """Send a command from any thread, and leave its reply to be skipped later."""
        with self._send_lock:
            self.needs_sync = True
            self.link.write_urgently(command.encode("ascii") + self.WRITE_END)

    def send(self, command: str) -> None:
        # A loop, since another stop may be sent while the stray replies are being skipped.
        while True:
            with self._send_lock:
                must_sync = self.needs_sync
                super().send(self.SYNC_QUERY if must_sync else command)
                self.needs_sync = False
            if not must_sync:
                return
            try:
                self.skip_to_sync_reply()
            except LinkError:
                self.needs_sync = True
                raise

    def skip_to_sync_reply(self) -> None:
        """Read and drop replies, up to and including the one to `SYNC_QUERY`."""
        timeout_s = self.entry.timeout_s + max(self.busy_until_s - self.clock.now_s(), 0.0)
        for _ in range(_MAX_STRAY_REPLIES):
            reply = self.receive(pattern=_ANY_REPLY, asked=self.SYNC_QUERY, timeout_s=timeout_s)[0]
            if re.fullmatch(self.SYNC_REPLY, reply):
                self.busy_until_s = 0.0
                return
        self.link.fail(f"keeps talking without answering {self.SYNC_QUERY!r}")
