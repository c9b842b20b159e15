"""The bench's detectors as one device, which gives the net signal at the present setting."""

import math
from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
from ophyd import Component, Kind
from ophyd.status import StatusBase

from gonio.devices import block_checks as checks
from gonio.devices.base import BenchDevice
from gonio.devices.exposure import DarkLookup, Exposure, ExposureReader
from gonio.devices.goniometer import Goniometer
from gonio.devices.interlocks import Interlocks
from gonio.devices.lamp import Lamp
from gonio.devices.links.tasks import Task
from gonio.devices.signal_chain import SignalChain
from gonio.devices.signals import Readback, Setting
from gonio.devices.source import Illumination, Source
from gonio.devices.supervisor import Job
from gonio.errors import RefusedError
from gonio.planning.steps import AcquisitionStep

_DEFAULT_READINGS, _MAX_READINGS = 10, 100_000


def no_earlier_dark(dark_key: Hashable) -> None:
    """The lookup with which every exposure gets a dark block of its own."""


class Detector(BenchDevice):
    """The detector that serves the present wavelength, with its amplifier, meter and monitor.

    `trigger` lights the lamp if it must, opens the shutter, chooses the range, waits for
    settling, and reads light and dark. The signals then hold that measurement until the next
    trigger, and are NaN if it was cut short.

    Attributes:
        signal: The net signal: light minus dark, divided by the preamplifier's gain. It is in
            amperes, or in the meter's unit where there is no preamplifier. An array gives the
            channel of the present wavelength.
        u_signal: Its standard uncertainty from the scatter of the readings alone; NaN for one.
        monitor: The monitor's net signal in its meter's unit, on a bench that has one.
        spectrum: The mean of all channels' readings, while an array is in use.
        beam: What it saw: the "reflected" or "incident" beam, the "reference" standard, or "none".
        in_use: The detector's name in the bench file.
        gain_v_per_a: The preamplifier's gain, or NaN without one.
        range: The meter's full scale.
        readings: The number of readings of the light, and again of the dark. It can be set.
        auto_range: Set it to False to keep the gain and range that the instruments have.
    """

    signal = Component(Readback, precision=15, kind="hinted")
    u_signal = Component(Readback, precision=15)
    monitor = Component(Readback, precision=9)
    spectrum = Component(Readback, value=np.zeros(0), precision=9, kind="omitted")
    beam = Component(Readback, value="")
    in_use = Component(Readback, value="")
    gain_v_per_a = Component(Readback, units="V/A", precision=0)
    range = Component(Readback, precision=9)
    readings = Component(Setting, value=_DEFAULT_READINGS, limits=(1, _MAX_READINGS), kind="config")
    auto_range = Component(Setting, value=True, kind="config")

    def __init__(
        self,
        chains: Mapping[str, SignalChain],
        goniometer: Goniometer,
        source: Source,
        lamps: Mapping[str, Lamp],
        interlocks: Interlocks,
    ) -> None:
        super().__init__(source.supervisor, name="detector")
        self.chains = chains
        self.reader = ExposureReader(chains, goniometer, source, lamps, interlocks)
        self._goniometer, self._source, self._lamps = goniometer, source, lamps
        self.exposure: Exposure | None = None  # of the last trigger, unless that was cut short
        self._prepared: tuple[AcquisitionStep, DarkLookup] | None = None
        self._described: SignalChain | None = None  # whose units the present run has been given
        if not any(chain.monitor for chain in chains.values()):
            self.monitor.kind = Kind.omitted
        self.use_units_of(chains[self.bench.bands[0].detector])

    def use_units_of(self, chain: SignalChain) -> None:
        """Give the signals the units and shapes of one of the bench's detectors."""
        self.signal.units = self.u_signal.units = self.spectrum.units = chain.unit
        self.range.units = chain.signal.meter.unit
        if chain.monitor is not None:
            self.monitor.units = chain.monitor.meter.unit
        channels_nm = chain.kind.channels_nm or ()
        self.spectrum.kind = Kind.normal if channels_nm else Kind.omitted
        self.spectrum.update(np.full(len(channels_nm), math.nan))

    def prepare(
        self, step: AcquisitionStep, earlier_dark: DarkLookup = no_earlier_dark
    ) -> StatusBase:
        """Have the next trigger take a step of a calibration plan, and preset the range for it.

        That trigger leaves its blocks in `exposure`, and leaves the shutter open for the next
        step. It measures nothing if the goniometer is not at the step's pose by then.
        """
        self._prepared, self.exposure = (step, earlier_dark), None
        return self.supervisor.start(Job(partial(self.chains[step.path.detector].preset, step)))

    def trigger(self) -> StatusBase:
        """Measure the net signal. The status fails if a fault lasts or the bench is stopped."""
        prepared, self._prepared, self.exposure = self._prepared, None, None
        for signal in (self.signal, self.u_signal, self.monitor):
            signal.update(math.nan)
        if prepared is not None:
            return self.supervisor.start(Job(partial(self._measure_step, *prepared)))
        self._switch_to(self.chains[self._source.for_present_pose().path.detector])
        return self.supervisor.start(Job(self._measure_as_set))

    def set_optics_for(self, step: AcquisitionStep) -> Task[None]:
        """The task that makes sure of a step's lamp, light path and polarizer, as after a fault."""
        yield from self._light_lamp(step.path.source)
        yield from self._source.restore(Illumination.of(step), keep_adjustments=False)
        if polarizer := self._source.polarizer_for(step):
            yield from polarizer.turn(step.setting_deg)

    def stage(self) -> list[object]:
        self._prepared = self._described = None
        return super().stage()

    def unstage(self) -> list[object]:
        self._prepared = self._described = None
        return super().unstage()

    def _switch_to(self, chain: SignalChain) -> None:
        """Take a detector's units. Within one run they must stay as they were described."""
        first = self._described or chain
        if (first.unit, first.kind.channels_nm) != (chain.unit, chain.kind.channels_nm):
            raise RefusedError(
                f"detector: {chain.name!r} gives other units or channels than {first.name!r}, "
                "which this run began with. Scan their wavelengths in two runs"
            )
        if self in self.supervisor.staged:
            self._described = first
        self.use_units_of(chain)

    def _measure_step(self, step: AcquisitionStep, earlier_dark: DarkLookup) -> Task[None]:
        if not (self._goniometer.is_at(step.pose) and self._goniometer.holder.is_at(step.mount)):
            return  # a pause has cut the move short, and the plan will repeat it
        yield from self.set_optics_for(step)
        yield from self.chains[step.path.detector].preset(step)
        self._show((yield from self.reader.read(step, earlier_dark)), step.wavelength_nm)

    def _measure_as_set(self) -> Task[None]:
        """Measure where the user has put the goniometer, the wavelength and the polarizers."""
        yield from self._goniometer.mechanics.resting_pose()
        self._goniometer.require_as_user_left_it()
        yield from self._light_lamp(self._source.for_present_pose().path.source)
        wanted = yield from self._source.restore_for_present_pose()
        pose = yield from self._goniometer.mechanics.read_pose()
        beam = self._goniometer.beam
        chain, wavelength_nm = self.chains[wanted.path.detector], wanted.wavelength_nm or math.nan
        # No light on the detector is no fault here: the user may be looking for the beam.
        step = AcquisitionStep(
            wanted.beam, pose, wanted.path, wavelength_nm, self.readings.last, may_be_dark=True
        )
        if not self.auto_range.last:
            chain.signal.keep_present()
            step = step._replace(held=chain.signal.setting[1:])
        yield from chain.preset(step)
        exposure = yield from self.reader.read(step, no_earlier_dark)
        self.reader.require_light_on_monitor(exposure)
        if beam != "none" and not exposure.net.is_significant:
            self.supervisor.log.add(
                "the signal is within its noise. Unless the sample is that dark, check that the "
                "source burns and the shutter moves"
            )
        self._show(exposure, wavelength_nm)
        sees_standard = beam == "reflected" and self._goniometer.holder.is_at("reference")
        self.beam.update("reference" if sees_standard else beam)
        yield from self._source.close_shutter()

    def _light_lamp(self, source: str) -> Task[None]:
        if lamp := self._lamps.get(source):
            yield from lamp.light()

    def _show(self, exposure: Exposure, wavelength_nm: float) -> None:
        """Put an exposure into the signals."""
        self.exposure, chain = exposure, self.chains[exposure.light.detector]
        light, dark, net = exposure.light, exposure.dark, exposure.net
        if chain.kind.channels_nm is not None:
            net = checks.net_signal(light, dark, chain.kind, wavelength_nm)
            self.spectrum.update(light.signal.mean(axis=0))
        self.signal.update(net.value)
        self.u_signal.update(net.u if len(light.time_s) > 1 else math.nan)
        if monitor := checks.net_monitor(light, dark):
            self.monitor.update(monitor.value)
        self.beam.update(exposure.step.role)
        self.in_use.update(chain.name)
        self.gain_v_per_a.update(float(light.gain_v_per_a))
        self.range.update(float(light.range))
