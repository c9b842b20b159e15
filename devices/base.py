"""The base classes of the devices."""

import json
import math
import re
from collections.abc import Callable
from typing import Any

from ophyd import Component, Device, PositionerBase
from ophyd.status import StatusBase

from gonio.devices.drivers.instrument import Instrument
from gonio.devices.links.tasks import Task, done
from gonio.devices.signals import Readback, finished_status
from gonio.devices.supervisor import Job, Supervisor


def _field_name(name: str) -> str:
    """Replace the dots and slashes that Bluesky refuses in the names of fields."""
    return re.sub(r"[./]", "_", name)


class BenchDevice(Device):  # type: ignore[misc]
    """An ophyd device whose I/O is done by the bench's worker thread.

    `trigger` reads the hardware without blocking the caller, and the next `read` gives those
    values. Any other `read` or `get` asks the hardware at once, provided that the bench is idle
    and was opened with `gonio.connect`. Otherwise it gives the last values, with their own
    timestamps.

    The devices of a bench stop together: `stop`, `pause`, and unstaging the last staged device
    all halt every axis and close the shutter.
    """

    def __init__(
        self, supervisor: Supervisor | None = None, *, name: str, parent: Any = None, **kwargs: Any
    ) -> None:
        self.supervisor: Supervisor = supervisor or parent.supervisor
        self.bench, self.clock = self.supervisor.bench, self.supervisor.clock
        self._was_triggered = False
        super().__init__(name=_field_name(name), parent=parent, **kwargs)

    def __repr__(self) -> str:
        # ophyd's own lists every component, and the RunEngine asks for it at each message.
        return f"{type(self).__name__}({self.name!r})"

    def poll(self) -> Task[None]:
        """The task that reads the hardware into the signals. A part leaves it to its parent."""
        return done(None) if self.parent is None else self.parent.poll()

    def refresh(self) -> None:
        """Read the hardware now, if the bench is idle and interactive."""
        self.supervisor.poll(self.poll)

    def refresh_unless_triggered(self) -> None:
        """Do `refresh`, unless a trigger has read the hardware for this very reading."""
        if not self._was_triggered:
            self.refresh()
        self._was_triggered = False

    def trigger(self) -> StatusBase:
        """Read the hardware, with retries. The status ends when the signals are up to date."""
        # The baseline at the end of a stopped run must not fail too. It gets the last values.
        is_disconnected = self.supervisor.closed and self.supervisor.interactive
        if not (self.supervisor.accepts_jobs or is_disconnected):
            return finished_status()
        return self.supervisor.start(Job(self._connect_and_poll, needs_setup=False))

    def read(self) -> dict[str, dict[str, Any]]:
        """Return the value and timestamp of each hinted and normal signal, by its name."""
        self.refresh_unless_triggered()
        with self.supervisor.without_polling():
            return dict(super().read())

    def read_configuration(self) -> dict[str, dict[str, Any]]:
        """Return the value and timestamp of each configuration signal, by its name."""
        if not self.supervisor.staged:  # a plan has just triggered it
            self.refresh()
        with self.supervisor.without_polling():
            return dict(super().read_configuration())

    def get(self, **kwargs: Any) -> Any:
        """Return the values of all components as a named tuple.

        Args:
            **kwargs: Passed to each component's `get`.
        """
        self.refresh()
        with self.supervisor.without_polling():
            return super().get(**kwargs)

    def stage(self) -> list[object]:
        """Mark the device as in use by a plan, whose steps then wait at an open door."""
        staged: list[object] = super().stage()
        if self.parent is None:
            if not self.supervisor.staged:
                self.supervisor.recovery.epoch += 1  # someone may have used a front panel
            self.supervisor.staged.add(self)
        return staged

    def unstage(self) -> list[object]:
        """End its use by a plan. After the last device, the bench is stopped safely."""
        if self in self.supervisor.staged:
            self.supervisor.staged.discard(self)
            if not self.supervisor.staged:
                self.supervisor.stop(success=True)
        unstaged: list[object] = super().unstage()
        return unstaged

    def stop(self, *, success: bool = False) -> None:
        """Halt all motion on the bench and close the shutter.

        Args:
            success: Whether the statuses of what was in progress succeed. The RunEngine passes
                True at a pause and after each plan; an idle bench is then left as it is.
        """
        if self.supervisor.busy or not success:
            self.supervisor.stop(success)

    def pause(self) -> None:
        """Halt all motion and close the shutter, for a pause or a suspension."""
        self.supervisor.pause()

    def resume(self) -> None:
        """Note the end of a pause. The plan's next steps set every state again."""
        self.supervisor.resume()

    def _connect_and_poll(self) -> Task[None]:
        yield from self.supervisor.drivers.connect()
        yield from self.poll()
        self._was_triggered = True


class InstrumentDevice(BenchDevice):
    """The device of one entry under the bench file's `[instruments]`.

    Attributes:
        identity: What the instrument answered when it was asked what it is.
        options: Its driver's options, as JSON.
    """

    identity = Component(Readback, value="", kind="config")
    options = Component(Readback, value="", kind="config")

    def __init__(self, supervisor: Supervisor, driver: Instrument) -> None:
        self._driver: Any = driver
        super().__init__(supervisor, name=driver.name)

    def poll(self) -> Task[None]:
        self.identity.update(self._driver.identity)
        self.options.update(json.dumps(self._driver.options.model_dump(), default=str))
        values = yield from self._driver.signal_values()
        for component, value in values.items():
            if component in self.component_names:
                self._take_reported(component, value)

    def _take_reported(self, component: str, value: float) -> None:
        signal = getattr(self, component)
        signal.update(type(signal.last)(value))


class Positioner(BenchDevice, PositionerBase):  # type: ignore[misc]
    """One coordinate that can be moved. Its hinted field has its own name.

    Whatever owns it assigns `job_for`, which gives the job of a move to a position.

    Attributes:
        readback: The position that the hardware reports, in `egu`.
        setpoint: The position that it was last sent to and has reached, or NaN.
    """

    readback = Component(Readback, kind="hinted")
    setpoint = Component(Readback, kind="omitted")

    job_for: Callable[[float], Job]

    def __init__(
        self,
        supervisor: Supervisor | None = None,
        *,
        egu: str = "deg",
        precision: int = 3,
        limits: tuple[float, float] = (-math.inf, math.inf),
        **kwargs: Any,
    ) -> None:
        super().__init__(supervisor, **kwargs)
        self._move: StatusBase | None = None
        self.rename(self.name)
        self.set_limits(limits)
        for signal in (self.readback, self.setpoint):
            signal.units, signal.precision = egu, precision

    @property
    def egu(self) -> str:
        """The unit of positions: "deg", "mm" or "nm"."""
        return str(self.readback.units)

    @property
    def precision(self) -> int:
        """The number of decimals to show."""
        return int(self.readback.precision)

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest position that `set` accepts, in `egu`."""
        low, high = self.readback.limits
        return low, high

    @property
    def position(self) -> float:
        """The position that the hardware reports, in `egu`."""
        return float(self.readback.get())

    @property
    def moving(self) -> bool:
        """Whether a move that was started with its `set` has not ended yet."""
        return self._move is not None and not self._move.done

    @property
    def hints(self) -> dict[str, list[str]]:
        """The field for tables and plots."""
        return dict(self.readback.hints)

    def rename(self, name: str) -> None:
        """Give it, and with it its field in events, another name."""
        self.name = self.readback.name = _field_name(name)
        self.setpoint.name = f"{self.name}_setpoint"

    def set_limits(self, limits: tuple[float, float]) -> None:
        """Set the limits, in `egu`, from the bench file."""
        self.readback.range_limits = limits

    def report(self, position: float) -> None:
        """Store a position that has just been read back, and tell the subscribers."""
        self.readback.update(float(position))
        if self._callbacks[self.SUB_READBACK]:
            self._set_position(self.readback.last)

    def locate(self) -> dict[str, float]:
        """Return `setpoint` and `readback`. Relative moves start from the setpoint."""
        position = self.position
        setpoint = self.setpoint.last
        return {"setpoint": position if math.isnan(setpoint) else setpoint, "readback": position}

    def check_value(self, position: float) -> None:
        """Raise RefusedError for a position that `set` would refuse.

        Args:
            position: The target, in `egu`.
        """
        self._checked_job(position)

    def move(
        self,
        position: float,
        wait: bool = True,
        timeout: float | None = None,
        moved_cb: Callable[..., None] | None = None,
    ) -> StatusBase:
        """Move to a position. `set(position)` is the same without waiting.

        Args:
            position: The target, in `egu`.
            wait: Whether to return only when the move has ended.
            timeout: The longest wait in seconds. The move has a deadline of its own.
            moved_cb: Called with the status, and this device as `obj`, when the move has ended.

        Returns:
            A status that fails if the move fails or is stopped.

        Raises:
            RefusedError: If the position is not allowed. Nothing has moved.
        """
        self._move = status = self.supervisor.start(self._checked_job(position))
        if moved_cb is not None:
            status.add_callback(lambda ended: moved_cb(ended, obj=self))
        if wait:
            status.wait(timeout)
        return status

    def _checked_job(self, position: float) -> Job:
        self.readback.check_value(position)
        return self.job_for(float(position))
