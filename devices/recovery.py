"""Retrying a job after a transient fault, and waiting for an interlock to clear."""

from collections.abc import Callable
from contextlib import suppress

from gonio.devices.drivers.factory import Drivers
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.drivers.kinds import Meter, Monochromator
from gonio.devices.faults import FaultError, InterlockError, PassingFaultError
from gonio.devices.links.link import NOT_CONNECTED
from gonio.devices.links.tasks import T, Task
from gonio.devices.log import BenchLog

_RETRY_DELAYS_S = (1.0, 5.0, 15.0, 45.0, 120.0)
_INTERLOCK_POLL_S = 10.0
_RECONNECT_METERS_AFTER = 2  # failures of one job


class Recovery:
    """Repeats a failed job from its start, after reconnecting the links that were lost.

    A job reads back where things stand before it moves them, so repeating it is safe.

    Attributes:
        epoch: Rises with each fault, reconnection, stop and new run. A setting or a dark
            reading from an earlier epoch is no longer trusted.
        lost_s: The time spent in retries, waits and pauses, in seconds.
    """

    def __init__(
        self, drivers: Drivers, log: BenchLog, close_shutter: Callable[[], Task[None]]
    ) -> None:
        self._drivers, self._log, self._close_shutter = drivers, log, close_shutter
        self.epoch = 0
        self.lost_s = 0.0
        self._half_connected: set[str] = set()  # a pause can cut a reconnection short

    def retrying(self, job: Callable[[], Task[T]], waits_for_interlocks: bool = True) -> Task[T]:
        """Run a job until it succeeds. Raises FaultError when retries or patience run out."""
        failures, waited_s = 0, 0.0
        limit_s = self._drivers.bench.procedure.max_wait_s
        while True:
            try:
                yield from self.reconnect_lost(also_meters=failures > _RECONNECT_METERS_AFTER)
                result = yield from job()
            except InterlockError as fault:
                if not waits_for_interlocks:
                    raise FaultError(f"{fault}, then give the command again") from None
                if waited_s >= limit_s:
                    raise FaultError(f"{fault}. Waited {waited_s:.0f} s") from None
                if not waited_s:
                    self._log.add(f"waiting: {fault}")
                    yield from self._make_safe_for_waiting()
                delay_s = _INTERLOCK_POLL_S
                waited_s += delay_s
            except PassingFaultError as fault:
                if failures == len(_RETRY_DELAYS_S):
                    raise FaultError(f"{fault}. Tried {failures + 1} times") from None
                self._log.add(f"trying again: {fault}")
                self.epoch += 1
                yield from self._make_safe_for_waiting()
                delay_s = _RETRY_DELAYS_S[failures]
                failures += 1
            else:
                if failures or waited_s:
                    self._log.add("going on")
                return result
            self.lost_s += delay_s
            yield delay_s

    def trying_twice(self, driver: Instrument, job: Callable[[], Task[None]]) -> Task[None]:
        """Run a step of a safe stop, which cannot wait: two tries, reconnecting only `driver`."""
        for is_last in (False, True):
            try:
                if self._is_lost(driver):
                    yield from self._reconnect(driver)
                return (yield from job())
            except PassingFaultError:
                self.halt_behind_lost_links()
                if is_last:
                    raise

    def reconnect_lost(self, also_meters: bool = False) -> Task[None]:
        """Reconnect each instrument whose link has failed, and apply its settings again."""
        for name, driver in self._drivers.items():
            is_suspect = also_meters and name in self._drivers.prepared
            if self._is_lost(driver) or (is_suspect and isinstance(driver, Meter)):
                yield from self._reconnect(driver)

    def halt_behind_lost_links(self) -> list[str]:
        """Reopen each lost link to something that moves, only to stop it. Returns the failures.

        A shutter behind such a link is told to close.
        """
        failures = []
        for name, driver in self._drivers.items():
            can_halt = type(driver).halt is not Instrument.halt
            if can_halt and driver.identity and driver.link.failure:
                self._half_connected.add(name)
                try:
                    driver.link.open()
                    driver.halt()
                except Exception as error:  # a lab's own driver may raise anything
                    failures.append(f"could not stop {name}: {error}")
        monochromator = self._drivers.get("monochromator")
        if isinstance(monochromator, Monochromator) and monochromator.name in self._half_connected:
            with suppress(Exception):  # whether it has closed is checked next
                monochromator.shut_blindly()
        return failures

    def _make_safe_for_waiting(self) -> Task[None]:
        self.halt_behind_lost_links()
        with suppress(PassingFaultError):
            yield from self._close_shutter()

    def _is_lost(self, driver: Instrument) -> bool:
        if driver.name in self._half_connected:
            return True
        failures = {link.failure for link in driver.links if link.failure}
        # An instrument that has never been tried is connected by the job itself.
        never_tried = not driver.identity and failures == {NOT_CONNECTED}
        return bool(failures) and not never_tried

    def _reconnect(self, driver: Instrument) -> Task[None]:
        self._half_connected.add(driver.name)
        self.epoch += 1  # a meter takes a new zero, so no earlier dark reading holds
        before = driver.identity
        try:
            if driver.name in self._drivers.prepared:
                yield from driver.reconnect()
                driver.halt()  # a move that the lost link could not stop
            else:
                yield from driver.resynchronize()
        finally:
            found, driver.identity = driver.identity, before or driver.identity
        if found != driver.identity:  # USB ports can change places
            driver.link.fail(f"was {before!r}, and now {found!r} answers")
        self._half_connected.discard(driver.name)
