"""The ophyd signals that the devices are made of."""

import math
import time
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from ophyd import Signal
from ophyd.status import StatusBase
from ophyd.utils import LimitError, ReadOnlyError

from gonio.devices.links.tasks import Task
from gonio.devices.recovery import Recovery
from gonio.devices.supervisor import Job
from gonio.errors import RefusedError

_DTYPES = {str: "string", bool: "boolean", int: "integer", float: "number"}


class OutOfLimitsError(RefusedError, LimitError):  # type: ignore[misc]
    """A value outside a device's limits, as both gonio and ophyd know it. Nothing has moved."""


class Readback(Signal):  # type: ignore[misc]
    """A read-only value from the hardware, stamped with the time at which it was read.

    Its type and shape are those of the initial `value`. NaN means that it is not known.
    """

    _readback: Any

    def __init__(
        self,
        *,
        value: Any = math.nan,
        units: str = "",
        precision: int | None = None,
        limits: tuple[float, float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(value=value, **kwargs)
        self._metadata.update(write_access=False, precision=precision, units=units)
        self.range_limits = limits

    @property
    def last(self) -> Any:
        """The value that was last read, without asking the hardware."""
        return self._readback

    @property
    def units(self) -> str:
        """The engineering unit, or "" for a count, a state or a text."""
        return str(self._metadata["units"])

    @units.setter
    def units(self, units: str) -> None:
        self._metadata["units"] = units

    @property
    def precision(self) -> int | None:
        """The number of digits to show."""
        precision: int | None = self._metadata["precision"]
        return precision

    @precision.setter
    def precision(self, precision: int) -> None:
        self._metadata["precision"] = precision

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value. As in ophyd, (0, 0) stands for no limits."""
        return self.range_limits or (0, 0)

    @property
    def has_subscribers(self) -> bool:
        """Whether anything is subscribed to its value."""
        return bool(self._callbacks[self.SUB_VALUE])

    def update(self, value: Any) -> None:
        """Store a value that has just come from the hardware, and tell the subscribers."""
        old_value, self._readback = self._readback, value
        self._metadata["timestamp"] = time.time()
        if self.has_subscribers:  # a block of readings updates dozens of signals
            self._publish(old_value)

    def subscribe(self, callback: Callable[..., None], *args: Any, **kwargs: Any) -> int:
        if not self.has_subscribers:
            self._publish(self._readback)  # ophyd repeats the last publication to a new subscriber
        subscription: int = super().subscribe(callback, *args, **kwargs)
        return subscription

    def get(self, **kwargs: Any) -> Any:
        if self.parent is not None:
            self.parent.refresh()
        return self._readback

    def read(self) -> dict[str, dict[str, Any]]:
        if self.parent is not None:
            self.parent.refresh_unless_triggered()
        return {self.name: {"value": self._readback, "timestamp": self.timestamp}}

    def trigger(self) -> StatusBase:
        return self.parent.trigger()

    def put(self, value: Any, **kwargs: Any) -> None:
        self.set(value).wait()

    def set(self, value: Any, **kwargs: Any) -> StatusBase:
        raise ReadOnlyError(f"{self.name} is read from the hardware, and cannot be set")

    def check_value(self, value: Any) -> None:
        """Refuse a value that is not a number within the limits, if there are limits."""
        if self.range_limits is None:
            return
        low, high = self.range_limits
        unit = f" {self.units}" if self.units else ""
        if not isinstance(value, int | float | np.integer | np.floating):
            raise RefusedError(f"{self.name}: needs a number, not {value!r}")
        if not low <= value <= high:
            raise OutOfLimitsError(
                f"{self.name}: {value:g}{unit} is outside its limits, {low:g} to {high:g}{unit}"
            )

    def describe(self) -> dict[str, dict[str, Any]]:
        description = data_key(self.name, self._readback, self.units, self.precision)
        if self.range_limits is not None:
            low, high = map(float, self.range_limits)
            description["limits"] = {"control": {"low": low, "high": high}}
        return {self.name: description}

    def pause(self) -> None:
        """Pass on a pause, which the RunEngine gives only to the objects that a plan names."""
        self.parent.pause()

    def resume(self) -> None:
        """Pass on the end of a pause."""
        self.parent.resume()

    def _publish(self, old_value: Any) -> None:
        value, timestamp = self._readback, self.timestamp
        self._run_subs(
            sub_type=self.SUB_VALUE, old_value=old_value, value=value, timestamp=timestamp
        )


class Setting(Readback):
    """A value that can also be set. Its status ends when the hardware has confirmed it.

    The device that owns it assigns `job_for`, which checks a value and gives the job that
    applies it. Without one, the value is only kept in software.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._metadata["write_access"] = True
        self.job_for: Callable[[Any], Job] | None = None

    def set(self, value: Any, **kwargs: Any) -> StatusBase:
        self.check_value(value)
        if self.job_for is not None:
            return self.parent.supervisor.start(self.job_for(value))
        converted = type(self._readback)(value)
        if converted != value:
            raise RefusedError(f"{self.name}: cannot be {value!r}")
        self.update(converted)
        return finished_status()

    def is_at(self, value: Any) -> bool:
        """Whether this is the value that it last had."""
        return bool(self._readback == value)

    def stop(self, *, success: bool = False) -> None:
        """Stop the device that it belongs to."""
        self.parent.stop(success=success)


class ConfirmedState:
    """The setting that an instrument has confirmed, so that it need not be commanded again.

    It holds only until the next fault, stop or run, when the instrument may be in any state.
    """

    def __init__(self, recovery: Recovery) -> None:
        self._recovery = recovery
        self._confirmed: tuple[int, Hashable] | None = None

    def is_(self, value: Hashable) -> bool:
        """Whether the instrument is known to have this setting."""
        return self._confirmed == (self._recovery.epoch, value)

    def clear(self) -> None:
        """Note that the setting is no longer known."""
        self._confirmed = None

    def clear_unless(self, found: Hashable) -> None:
        """Forget the setting if the instrument reports another, as after use of its front panel."""
        if not self.is_(found):
            self.clear()

    def ensure(self, value: Hashable, command: Callable[[], Task[Any]]) -> Task[None]:
        """Run the command, unless the instrument is known to have this setting."""
        if not self.is_(value):
            self._confirmed = None
            yield from command()
            self._confirmed = self._recovery.epoch, value


def finished_status() -> StatusBase:
    """Return the status of something that has already succeeded."""
    status = StatusBase()
    status.set_finished()
    return status


def data_key(name: str, example: Any, units: str, precision: int | None = None) -> dict[str, Any]:
    """Describe a field of Bluesky's events that holds values like `example`."""
    description: dict[str, Any] = {"source": f"gonio:{name}", "units": units}
    if precision is not None:
        description["precision"] = precision
    for python_type, dtype in _DTYPES.items():
        if isinstance(example, python_type):
            return description | {"dtype": dtype, "shape": []}
    return description | {"dtype": "array", "dtype_numpy": "<f8", "shape": [len(example)]}
