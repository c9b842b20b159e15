"""A whole bench as one ophyd device."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ophyd.status import StatusBase

from gonio.config.bench import Bench
from gonio.config.lightpaths import stage_positions
from gonio.devices.base import Instruments, Role
from gonio.devices.detector import Detector
from gonio.devices.environment import Environment
from gonio.devices.faults import InterruptError, LinkError
from gonio.devices.goniometer import Goniometer
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task, together
from gonio.devices.operator import Operator, ask, nobody
from gonio.devices.reader import Reader, Reading
from gonio.devices.recovery import Recovery
from gonio.devices.source import Source
from gonio.errors import GonioError
from gonio.model.log import LogEntry
from gonio.planning.motion import MotionPlanner
from gonio.planning.steps import AcquisitionStep


class Rig(Role):
    """`prepare` connects, `set` arranges the bench for a take, and `trigger` reads it.

    Each runs on the station's worker, and tries again after faults that may pass.
    """

    def __init__(
        self,
        bench: Bench,
        scheduler: Scheduler,
        motions: Mapping[str, MotionPlanner],
        *,
        operator: Operator = nobody,
        labels: Mapping[str, str] | None = None,
        bandwidth_nm: float | None = None,
    ) -> None:
        self.instruments = instruments = Instruments(bench, scheduler)
        super().__init__("rig", instruments)
        self._operator = operator
        self.environment = Environment(instruments)
        self.goniometer = Goniometer(
            instruments, motions, operator, labels or {}, self.environment.watching
        )
        self.source = Source(instruments, bandwidth_nm or bench.optics.bandwidth_nm)
        self.detector = Detector(instruments)
        self.reader = Reader(
            instruments, self.goniometer, self.source, self.detector, self.environment
        )
        for role in (self.goniometer, self.source, *self.source.lamps.values()):
            role.launch = self._launch
        self.recovery = Recovery(instruments, self.note, self._forget, self._darken)
        self.events: list[LogEntry] = []  # until the plan has put them on record
        self.listeners: list[Callable[[LogEntry], None]] = []
        self.unsafe: list[str] = []  # the steps of the last stop that failed
        self.reading: Reading | None = None
        self._take: AcquisitionStep | None = None
        self._arranged = False
        self._prepared = instruments.prepared
        self._aborted = ""
        self._closed = False
        self._paused_s = math.nan

    def note(self, text: str) -> None:
        self.events.append(event := LogEntry(self.clock.now_s(), text))
        for listener in self.listeners:
            with suppress(Exception):  # a display that fails must not break off a stop
                listener(event)

    def start(self, job: Callable[[], Task[Any]]) -> StatusBase:
        """Run a job on the worker. After a fault that may pass, it is called again."""

        def unless_aborted() -> Task[Any]:
            if self._aborted:
                raise InterruptError(self._aborted)
            return (yield from self.recovery.guarded(job))

        return self.scheduler.start(unless_aborted())

    def connect(self) -> Task[None]:
        """Identifies every instrument, and changes nothing."""
        for instrument in self.instruments.values():
            if not instrument.identity:
                yield from instrument.connect()

    def prepare(self, sources: Sequence[str] = ()) -> StatusBase:
        return self.start(partial(self.get_ready, sources))

    def get_ready(self, sources: Sequence[str] = ()) -> Task[None]:
        """Connect, apply all settings, and warm up the lamps of these sources."""
        yield from self.connect()
        for name, instrument in self.instruments.items():
            if name not in self._prepared:
                yield from instrument.prepare()
                self._prepared.add(name)
        yield from self._darken()
        lamps = [lamp for name, lamp in self.source.lamps.items() if name in sources]
        if cold := [lamp.name for lamp in lamps if not lamp.warm]:
            self.note(f"warming up: {', '.join(cold)}")
        yield from together(self.clock, *(lamp.light() for lamp in lamps))

    def take_over(self, doubts: Sequence[str] = ()) -> Task[None]:
        """Before an earlier run goes on: end what it left going, and ask if anything is unsure."""
        self._halt()
        yield from self._darken()
        found = list(doubts)
        for instrument in self.instruments.values():
            found += yield from instrument.doubts()
        if found:
            text = f"Before the run goes on: {'; '.join(found)}"
            yield from self.ask(f"{text}. Confirm that the cell is clear and undamaged")
            self.note(f"the operator has confirmed: {'; '.join(found)}")

    def set(self, take: AcquisitionStep) -> StatusBase:
        self._take, self._arranged, self.reading = take, False, None
        return self.start(partial(self._arrange, take))

    def trigger(self) -> StatusBase:
        """Leaves its result in `reading`, which stays None if a pause cut it short."""
        self.reading = None
        return self.start(self._measure)

    def park(self) -> Task[None]:
        yield from self._darken()
        yield from self.environment.verify()
        if self._take and self.reading:
            yield from self.reader.confirm_dark(self._take, self.reading)
        yield from self.goniometer.park()

    def ask(self, text: str, **task: Any) -> Task[None]:
        """Have the operator do something, with the shutter closed and nothing moving."""
        if self._prepared:
            yield from self._darken()
        yield from ask(self._operator, text, **task)

    def abort(self, reason: str) -> None:
        """From any thread, and past the RunEngine: stop all motion and take no further job."""
        self._aborted = reason
        self.scheduler.cancel(quietly=False, reason=reason)
        self._halt()

    def stop(self, *, success: bool = False) -> None:
        """Stop all motion, then close the shutter. A step that fails does not skip the others."""
        if self._closed:  # the RunEngine stops its devices once more after the plan has ended
            return
        self.unsafe.clear()
        self.scheduler.cancel()
        self._halt()
        self.scheduler.run_shielded(self._make_safe())

    def pause(self) -> None:
        self._paused_s = self.clock.now_s()
        self.stop(success=True)

    def resume(self) -> None:
        if self.clock.now_s() >= self._paused_s:
            self.recovery.lost_s += self.clock.now_s() - self._paused_s
        self._paused_s = math.nan

    def close(self, keep_lamps: bool = False) -> None:
        """Put out the lamps that were lit from here, and let go of the instruments."""
        try:
            for lamp in self.source.lamps.values():
                if lamp.lit_here and not keep_lamps:
                    try:
                        self.scheduler.run_shielded(
                            self.recovery.with_links(lamp.supply, lamp.put_out)
                        )
                    except GonioError as error:
                        self._warn(f"the lamp {lamp.name!r} may still be burning: {error}")
        finally:
            self._closed = True
            self.scheduler.close()
            for instrument in self.instruments.values():
                with suppress(GonioError, OSError):
                    instrument.disconnect()

    def state(self) -> dict[str, Any]:
        roles = (self.goniometer, self.source, self.detector, self.environment)
        return {
            f"{role.name}_{key}": value
            for role in (*roles, *self.source.lamps.values())
            for key, value in role.state().items()
        }

    def _launch(self, job: Callable[[], Task[Any]]) -> StatusBase:
        """A role's own `set`."""

        def in_the_dark() -> Task[None]:
            self._arranged = False
            yield from self.get_ready()
            yield from job()

        return self.start(in_the_dark)

    def _arrange(self, take: AcquisitionStep) -> Task[None]:
        goniometer, source = self.goniometer, self.source
        if len(self._prepared) < len(self.instruments):
            yield from self.get_ready()
        if lamp := source.lamps.get(take.path.source):
            yield from lamp.light()
        if goniometer.mounted != take.mount:
            yield from self.park()
            yield from goniometer.mount(take.mount)
        stages = stage_positions(self.bench, take.path, take.role, take.analyzed)
        if take.pose != goniometer.target or not source.has_stages_at(stages):
            # On the way, the full beam may sweep over the detector or across the room.
            yield from self._darken()
            yield from self.environment.verify()
        yield from together(
            self.clock,
            goniometer.go(take.pose),
            source.select(take.path, take.wavelength_nm, stages, take.setting_deg, take.analyzed),
            self.detector.preset(take),
        )
        self._arranged = True

    def _measure(self) -> Task[None]:
        if (take := self._take) is None:
            raise GonioError("rig: set a take before triggering")
        if not self._arranged:
            yield from self._arrange(take)
        self._arranged = False  # a second try starts from what is read back
        self.reading = yield from self.reader.read(take)

    def _darken(self) -> Task[None]:
        if (device := self.source.monochromator) is None or device.identity:
            yield from self.source.shutter(False)

    def _forget(self) -> None:
        self._arranged, self.reader.darks = False, {}
        self.source.forget()
        self.detector.forget()

    def _warn(self, text: str) -> None:
        if text not in self.unsafe:
            self.unsafe.append(text)
        self.note(text)

    def _halt(self) -> None:
        for name, instrument in self.instruments.items():
            try:
                if instrument.identity and not self._closed:
                    instrument.halt()
            except LinkError:
                pass  # the worker reopens the link for it
            except Exception as error:  # a lab's own driver may raise anything
                self._warn(f"could not stop {name}: {error}")

    def _make_safe(self) -> Task[None]:
        self._forget()
        for failure in self.recovery.halt_lost():
            self._warn(failure)
        if (device := self.source.monochromator) is None or not device.identity:
            return
        try:
            yield from self.recovery.with_links(device, self._darken)
        except Exception as error:
            self._warn(f"the shutter may still be open: {error}")
