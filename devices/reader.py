"""One take on a bench that is arranged for it: the light, its dark, and the checks on both."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from gonio.devices.base import Instruments
from gonio.devices.detector import Detector
from gonio.devices.environment import Environment
from gonio.devices.faults import PassingFaultError
from gonio.devices.goniometer import Goniometer
from gonio.devices.links.tasks import Task
from gonio.devices.readings import (
    Level,
    dark_looks_lit,
    excess_variance,
    net_signal,
    shortfall,
)
from gonio.devices.room_light import RoomLight
from gonio.devices.source import Source
from gonio.model.blocks import Block
from gonio.planning.steps import AcquisitionStep

_DARK_SHARE = 0.5  # of the uncertainty that a target allows the light
# A dark reading above this share of the beam's signal, or of the standard's, is light.
_PICKUP_REL = {"incident": 1e-5, "reference": 0.02}


class Reading(NamedTuple):
    light: Block
    dark: Block | None  # None for an array, which takes its own
    dark_is_new: bool
    setting: Hashable
    net: Level
    dark_in_doubt: bool = False  # so no dark is shared from here on, and the result is flagged weak


class Reader:
    def __init__(
        self,
        instruments: Instruments,
        goniometer: Goniometer,
        source: Source,
        detector: Detector,
        environment: Environment,
    ) -> None:
        self.instruments, self.goniometer, self.source = instruments, goniometer, source
        self.detector, self.environment = detector, environment
        self.room_light = RoomLight(source, detector)
        # By setting: those that are on record and may be shared. A fault or a stop clears them.
        self.darks: dict[Hashable, Block] = {}
        self._most_pickup = 0.0

    def read(self, take: AcquisitionStep) -> Task[Reading]:
        yield from self._verify(take, fully=False)
        yield from self.source.shutter(True)
        target = take.target_u_rel
        short = (
            (lambda b: shortfall(b, self._dark(take), take.channels, target)) if target else None
        )
        light = yield from self.environment.watching(self.detector.read_light(take, short))
        yield from self._verify(take)
        self._describe(light, take)
        dark, is_new = self._dark(take), False
        if light.signal.ndim == 1:
            dark, is_new = yield from self._dark_for(take, light, dark)
            yield from self.room_light.check(take, light, dark, is_new)
        # With a monitor, a shutter that is stuck open shows there.
        unwatched = is_new and "chopper" in self.instruments and not len(light.monitor)
        doubted = bool(dark and unwatched and dark_looks_lit(light, dark))
        most_pickup = self._most_pickup if doubted else math.inf
        net = Level() if take.may_be_dark else net_signal(light, dark, most_pickup)
        if take.role != "reflected":
            self._most_pickup = _PICKUP_REL[take.role] * net.value
        return Reading(light, dark, is_new, self.detector.setting(take), net, doubted)

    def confirm_dark(self, take: AcquisitionStep, reading: Reading) -> Task[None]:
        """Where the shutter cannot be read back, the detector that has just seen light tells."""
        device = self.source.monochromator
        if device is None or device.reads_shutter or reading.dark is None:
            return
        if take.pose == self.goniometer.target and reading.net.is_clear:
            level = yield from self.detector.probe(take)
            if abs(level - reading.light.signal.mean()) < abs(level - reading.dark.signal.mean()):
                raise PassingFaultError(
                    f"{device.name}: light still arrives, so the shutter is stuck open. Free it"
                )

    def _dark(self, take: AcquisitionStep) -> Block | None:
        dark = self.darks.get(self.detector.setting(take))
        age_s = self.instruments.bench.procedure.max_dark_age_s
        return dark if dark and self.source.clock.now_s() - dark.time_s[-1] <= age_s else None

    def _dark_for(
        self, take: AcquisitionStep, light: Block, dark: Block | None
    ) -> Task[tuple[Block, bool]]:
        def short(block: Block) -> float:
            net = abs(light.signal.mean() - block.signal.mean())
            return excess_variance(block.signal, _DARK_SHARE * (take.target_u_rel or 0) * net)

        if dark and (
            not take.target_u_rel or len(dark.signal) >= take.max_readings or short(dark) <= 1
        ):
            return dark, False
        yield from self.source.shutter(False)
        reading = self.detector.read_dark(take, short if take.target_u_rel else None)
        dark = yield from self.environment.watching(reading)
        yield from self._verify(take)
        self._describe(dark, take)
        return dark, True

    def _verify(self, take: AcquisitionStep, fully: bool = True) -> Task[None]:
        """Room and lamp before a block; after it also every instrument, and the pose."""
        yield from self.environment.verify()
        if lamp := self.source.lamps.get(take.path.source):
            yield from lamp.verify()
        if fully:
            for instrument in self.instruments.values():
                yield from instrument.verify()
            yield from self.goniometer.confirm()

    def _describe(self, block: Block, take: AcquisitionStep) -> None:
        goniometer, source = self.goniometer, self.source
        block.point, block.asked_deg = take.point, take.asked_deg
        block.wavelength_nm = take.wavelength_nm
        block.polarization, block.setting_deg = take.polarization, take.setting_deg
        if pose := goniometer.pose:
            block.axes, block.ring_deg = (*pose.axes, math.nan, math.nan)[:6], pose.ring_deg
        if take.role != "incident":
            reached = goniometer.reached()
            block.angles_deg, block.position_mm = reached[:4], reached[4:]
        block.move, block.room_c = goniometer.moves, self.environment.room_c
        block.shutter_open = bool(source.shutter_open)
        if not math.isnan(take.setting_deg):
            block.rotator_deg = source.rotator_deg
        if not math.isnan(take.wavelength_nm):
            block.monochromator_nm = source.monochromator_nm
        if lamp := source.lamps.get(take.path.source):
            block.aperture_c = lamp.aperture_c
