"""What the composite devices share."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from ophyd import Device
from ophyd.status import StatusBase

from gonio.clock import WallClock
from gonio.config.bench import Bench
from gonio.devices.drivers.factory import new_driver
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task


class Instruments(dict[str, Instrument]):
    """The drivers of a bench by name. Nothing is opened yet."""

    def __init__(self, bench: Bench, scheduler: Scheduler) -> None:
        super().__init__()
        bench = bench if isinstance(scheduler.clock, WallClock) else bench.with_stand_ins()
        self.bench, self.scheduler = bench, scheduler
        self.prepared: set[str] = set()
        for name in bench.instruments:
            self[name] = new_driver(name, bench, scheduler)

    def of(self, name: str, kind: Any) -> Any:
        if not isinstance(self[name], kind):
            raise self._refuse(name, kind)
        return self[name]

    def optional(self, name: str | None, kind: Any) -> Any:
        return self.of(name, kind) if name is not None and name in self else None

    def _refuse(self, name: str, kind: type) -> Exception:
        cause = f"{self.bench.instruments[name].driver!r} cannot serve as a {kind.__name__}"
        return self.bench.files.refuse(("instruments", name, "driver"), cause)


class Role(Device):  # type: ignore[misc]
    """`read` gives what was last read back, so that it never blocks the RunEngine."""

    def __init__(self, name: str, instruments: Instruments) -> None:
        super().__init__(name=name)
        self.bench, self.scheduler = instruments.bench, instruments.scheduler
        self.clock = self.scheduler.clock
        # How its `set` runs a job. A rig puts its own guards here.
        self.launch: Callable[[Callable[[], Task[Any]]], StatusBase] = lambda job: (
            self.scheduler.start(job())
        )

    def stop(self, *, success: bool = False) -> None:
        self.scheduler.cancel(quietly=success)

    def state(self) -> Mapping[str, Any]:
        return {}

    def read(self) -> dict[str, dict[str, Any]]:
        now = time.time()
        return {
            f"{self.name}_{key}": {"value": value, "timestamp": now}
            for key, value in self.state().items()
        }

    def describe(self) -> dict[str, dict[str, Any]]:
        return {key: data_key(self.name, each["value"]) for key, each in self.read().items()}


def data_key(source: str, example: Any) -> dict[str, Any]:
    kinds = {str: "string", bool: "boolean", int: "integer", float: "number"}
    if type(example) in kinds:
        return {"source": f"gonio:{source}", "dtype": kinds[type(example)], "shape": []}
    size = len(example) if isinstance(example, tuple) else None
    return {"source": f"gonio:{source}", "dtype": "array", "dtype_numpy": "<f8", "shape": [size]}
