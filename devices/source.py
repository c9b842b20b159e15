"""The light and all that shapes it: lamps, monochromator, shutter, polarizer and retarder."""

import math
from typing import Any

from ophyd.status import StatusBase

from gonio.config.lightpaths import LightPath, NoLightPathError, light_path, stage_positions
from gonio.devices.base import Instruments, Role
from gonio.devices.drivers.kinds import Controller, Monochromator, Rotator
from gonio.devices.lamp import Lamp
from gonio.devices.links.tasks import Task, together
from gonio.errors import RefusedError


class Source(Role):
    def __init__(self, instruments: Instruments, bandwidth_nm: float) -> None:
        super().__init__("source", instruments)
        bench, self._bandwidth_nm = self.bench, bandwidth_nm
        self.monochromator: Monochromator | None = instruments.optional(
            "monochromator", Monochromator
        )
        self._rotators: dict[bool, Rotator | None] = {
            analyzed: instruments.optional(name, Rotator)
            for analyzed, name in ((False, "polarizer"), (True, "retarder"))
        }
        self._controllers: dict[str, Controller] = {
            name: instruments.of(axis.controller, Controller) for name, axis in bench.axes.items()
        }
        self.lamps = {
            name: Lamp(name, source.lamp, instruments)
            for name, source in bench.sources.items()
            if source.lamp
        }
        error = bench.optics.wavelength_error_nm
        self._offset_nm = error.value if error else 0.0
        self.monochromator_nm = self.rotator_deg = math.nan  # as read back
        self.forget()

    def forget(self) -> None:
        """After a fault or a stop, nothing counts as being where it was put."""
        self.shutter_open: bool | None = None
        self._stages: dict[str, float] = {}
        self._tuning: tuple[object, ...] = ()
        self._turn: tuple[object, ...] = ()

    def set(self, wavelength_nm: float) -> StatusBase:
        """Select the band of a wavelength and tune to it, with the shutter closed."""
        try:
            path = light_path(self.bench, wavelength_nm)
        except NoLightPathError as error:
            raise RefusedError(f"source: {error.args[1]}") from None
        stages = stage_positions(self.bench, path, "reflected")
        return self.launch(lambda: self.select(path, wavelength_nm, stages))

    def state(self) -> dict[str, Any]:
        return {
            "monochromator_nm": self.monochromator_nm,
            "rotator_deg": self.rotator_deg,
            "shutter_open": bool(self.shutter_open),
        }

    def has_stages_at(self, stages: dict[str, float]) -> bool:
        return stages.items() <= self._stages.items()

    def select(
        self,
        path: LightPath,
        wavelength_nm: float,
        stages: dict[str, float],
        setting_deg: float = math.nan,
        analyzed: bool = False,
    ) -> Task[None]:
        """Moves only what differs, and all of it at once."""
        tasks = [self._slide(*each) for each in sorted(stages.items() - self._stages.items())]
        tuning = (wavelength_nm, path.grating, path.filter)
        if self.monochromator and not math.isnan(wavelength_nm) and tuning != self._tuning:
            tasks.append(self._tune(self.monochromator, wavelength_nm, path))
        rotator = self._rotators[analyzed]
        if rotator and not math.isnan(setting_deg) and (analyzed, setting_deg) != self._turn:
            tasks.append(self._rotate(rotator, analyzed, setting_deg))
        yield from together(self.clock, *tasks)

    def shutter(self, is_open: bool) -> Task[None]:
        if self.monochromator and self.shutter_open != is_open:
            self.shutter_open = None
            yield from self.monochromator.shutter(is_open)
        self.shutter_open = is_open or self.monochromator is None

    def _slide(self, axis: str, position: float) -> Task[None]:
        self._stages.pop(axis, None)
        yield from self._controllers[axis].move(axis, position)
        self._stages[axis] = position

    def _tune(self, device: Monochromator, wavelength_nm: float, path: LightPath) -> Task[None]:
        self._tuning = ()
        self.monochromator_nm = yield from device.tune(
            wavelength_nm - self._offset_nm, path.grating, path.filter, self._bandwidth_nm
        )
        self._tuning = (wavelength_nm, path.grating, path.filter)

    def _rotate(self, rotator: Rotator, analyzed: bool, angle_deg: float) -> Task[None]:
        self._turn = ()
        self.rotator_deg = yield from rotator.turn(angle_deg)
        self._turn = (analyzed, angle_deg)
