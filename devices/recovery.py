"""Trying again after a fault that may pass, and waiting for a condition to end."""

from collections.abc import Callable
from contextlib import suppress

from gonio.devices.base import Instruments
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.drivers.kinds import Meter, Monochromator
from gonio.devices.faults import FaultError, InterlockError, PassingFaultError
from gonio.devices.links.link import NOT_CONNECTED
from gonio.devices.links.tasks import T, Task

_PAUSES_S = (1.0, 5.0, 15.0, 45.0, 120.0)
_POLL_S = 10.0
_THOROUGH_AFTER = 2  # failures


class Recovery:
    """A job is begun again as a whole: it reads back where things stand before it moves them."""

    def __init__(
        self,
        instruments: Instruments,
        log: Callable[[str], None],
        forget: Callable[[], None],
        darken: Callable[[], Task[None]],
    ) -> None:
        self._instruments, self._log, self._forget, self._darken = instruments, log, forget, darken
        self.lost_s = 0.0
        self._unsettled: set[str] = set()  # until reconnected in full, which a pause can cut short

    def guarded(self, job: Callable[[], Task[T]]) -> Task[T]:
        failures, waited_s = 0, 0.0
        limit_s = self._instruments.bench.procedure.max_wait_s
        while True:
            try:
                yield from self._restore(failures)
                result = yield from job()
            except InterlockError as fault:
                if waited_s >= limit_s:
                    raise FaultError(f"{fault}. Waited {waited_s:.0f} s") from None
                if not waited_s:
                    self._log(f"waiting: {fault}")
                    yield from self._secure()
                pause_s = _POLL_S
                waited_s += pause_s
            except PassingFaultError as fault:
                if failures == len(_PAUSES_S):
                    raise FaultError(f"{fault}. Tried {failures + 1} times") from None
                self._log(f"trying again: {fault}")
                self._forget()
                yield from self._secure()
                pause_s = _PAUSES_S[failures]
                failures += 1
            else:
                if failures or waited_s:
                    self._log("going on")
                return result
            self.lost_s += pause_s
            yield pause_s

    def halt_lost(self) -> list[str]:
        """Reopen each lost link to something that moves, only to stop it. Returns the failures.

        A shutter behind such a link is told to close.
        """
        failed = []
        for name, instrument in self._instruments.items():
            moves = type(instrument).halt is not Instrument.halt
            if moves and instrument.identity and instrument.link.failure:
                self._unsettled.add(name)
                try:
                    instrument.link.open()
                    instrument.halt()
                except Exception as error:  # a lab's own driver may raise anything
                    failed.append(f"could not stop {name}: {error}")
        device = self._instruments.get("monochromator")
        if isinstance(device, Monochromator) and device.name in self._unsettled:
            with suppress(Exception):  # whether it is closed is asked next
                device.shut_blindly()
        return failed

    def with_links(self, instrument: Instrument, job: Callable[[], Task[None]]) -> Task[None]:
        """For the steps of a stop, which cannot wait: two tries, and no other instrument."""
        for last in (False, True):
            try:
                if self._is_lost(instrument):
                    yield from self._reconnect(instrument)
                return (yield from job())
            except PassingFaultError:
                self.halt_lost()
                if last:
                    raise

    def _secure(self) -> Task[None]:
        self.halt_lost()
        with suppress(PassingFaultError):
            yield from self._darken()

    def _is_lost(self, instrument: Instrument) -> bool:
        if instrument.name in self._unsettled:
            return True
        failures = [link.failure for link in instrument.links if link.failure]
        # What has never been tried, the job itself connects.
        return bool(failures) and bool(instrument.identity or set(failures) != {NOT_CONNECTED})

    def _restore(self, failures: int) -> Task[None]:
        """Reconnect what has fallen silent. If that has not helped, apply all settings again."""
        for name, instrument in self._instruments.items():
            suspect = failures > _THOROUGH_AFTER and name in self._instruments.prepared
            if self._is_lost(instrument) or (suspect and isinstance(instrument, Meter)):
                yield from self._reconnect(instrument)

    def _reconnect(self, instrument: Instrument) -> Task[None]:
        self._unsettled.add(instrument.name)
        self._forget()  # a meter takes a new zero, so no earlier dark holds
        before = instrument.identity
        try:
            if instrument.name in self._instruments.prepared:
                yield from instrument.reconnect()
                instrument.halt()  # a move that the lost link could not stop
            else:
                yield from instrument.resynchronize()
        finally:
            found, instrument.identity = instrument.identity, before or instrument.identity
        if found != instrument.identity:  # USB ports can change places
            instrument.link.fail(f"was {before!r}, and now {found!r} answers")
        self._unsettled.discard(instrument.name)
