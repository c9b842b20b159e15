"""All the devices of one bench, made from its bench file."""

from collections.abc import Mapping
from typing import Any

from ophyd import Device

from gonio.config.bench import Bench
from gonio.devices.axes import Arm, Axis, MotionController, Polarizer
from gonio.devices.base import BenchDevice, InstrumentDevice
from gonio.devices.detector import Detector
from gonio.devices.drivers import kinds
from gonio.devices.drivers.factory import Drivers
from gonio.devices.goniometer import Goniometer
from gonio.devices.interlocks import Interlocks, Thermometer
from gonio.devices.lamp import Lamp, PowerSupply
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import Task
from gonio.devices.mechanics import Mechanics
from gonio.devices.meters import Chopper, Preamplifier, meter_device
from gonio.devices.monochromator import Monochromator
from gonio.devices.operator import Operator, ask, no_operator
from gonio.devices.ranging import AutoRanger
from gonio.devices.signal_chain import SignalChain
from gonio.devices.source import Source
from gonio.devices.supervisor import Supervisor
from gonio.errors import GonioError
from gonio.planning.motion import MotionPlanner


class Rig(BenchDevice):
    """The devices of one bench. Making it connects to nothing.

    It is a device itself, whose `read` gives the last values of its main parts under names that
    begin with "rig_".

    Attributes:
        goniometer: The sample's geometry.
        source: The light path; its `set` takes a wavelength in nanometres.
        detector: The net signal.
        lamps: The lamps that gonio switches, by the name of their source.
        axes: The axes of the motion controllers, by name.
        instruments: A device for each entry under the bench file's `[instruments]`.
    """

    def __init__(
        self,
        bench: Bench,
        scheduler: Scheduler,
        planners: Mapping[str, MotionPlanner],
        *,
        operator: Operator = no_operator,
        labels: Mapping[str, str] | None = None,
        bandwidth_nm: float | None = None,
        interactive: bool = False,
    ) -> None:
        supervisor = Supervisor(Drivers(bench, scheduler), interactive)
        super().__init__(supervisor, name="rig")
        self._operator, self._bandwidth_nm = operator, bandwidth_nm or bench.optics.bandwidth_nm
        self.instruments: dict[str, Any] = {}

        thermometer = self._optional("thermometer", kinds.Thermometer)
        self.interlocks = Interlocks(thermometer)
        self.axes: dict[str, Axis] = {
            name: self._device(axis.controller, kinds.Controller).axes[name]
            for name, axis in bench.axes.items()
        }
        arm = self._device("arm", kinds.Arm) if bench.goniometer.is_arm else None
        mechanics = Mechanics(supervisor, arm, self.axes, self.interlocks, operator)
        self.goniometer = Goniometer(supervisor, mechanics, planners, operator, labels or {})
        polarizers: dict[str, Polarizer] = {
            name: self._device(name, kinds.Rotator)
            for name in ("polarizer", "retarder")
            if name in bench.instruments
        }
        monochromator = self._optional("monochromator", kinds.Monochromator)
        self.source = Source(supervisor, monochromator, polarizers, self.axes, self.goniometer)
        self.lamps = {
            name: Lamp(
                name, source.lamp, self._device(source.lamp.supply, kinds.Supply), thermometer
            )
            for name, source in bench.sources.items()
            if source.lamp
        }
        self.detector = Detector(
            self._signal_chains(), self.goniometer, self.source, self.lamps, self.interlocks
        )
        # In the bench file's order, and with those that nothing uses.
        self.instruments = {name: self._device(name, object) for name in bench.instruments}
        if interactive and self.interlocks.door and self.source.shutter:
            thermometer.watch_door_while_open(self.source.shutter.is_open)
        supervisor.close_shutter = self.source.close_shutter
        supervisor.check_interlocks = self.interlocks.check

    def poll(self) -> Task[None]:
        """The task that reads the goniometer and every instrument."""
        for device in (self.goniometer, *self.instruments.values(), *self.lamps.values()):
            yield from device.poll()

    def read(self) -> dict[str, dict[str, Any]]:
        """Return the last values of the goniometer, source, detector, lamps and room."""
        with self.supervisor.without_polling():
            return {
                key: signal.read()[signal.name] for key, signal in self._summary_signals().items()
            }

    def describe(self) -> dict[str, dict[str, Any]]:
        """Describe the fields that `read` gives."""
        return {
            key: signal.describe()[signal.name] for key, signal in self._summary_signals().items()
        }

    def stage(self) -> list[object]:
        """Mark the bench as in use by a plan. A plan and a wrapper around it may both do so."""
        return [] if self in self.supervisor.staged else super().stage()

    def unstage(self) -> list[object]:
        """End its use by a plan with a safe stop, whichever other devices are still staged."""
        if self in self.supervisor.staged and len(self.supervisor.staged) > 1:
            self.supervisor.stop(success=True)
        return super().unstage()

    def park(self) -> Task[None]:
        """The task that closes the shutter and takes the sample out of the beam."""
        yield from self.supervisor.before_motion()
        if self.detector.exposure is not None:
            yield from self.detector.reader.confirm_shutter_closed(self.detector.exposure)
        yield from self.goniometer.park()

    def ask(self, text: str, **task: Any) -> Task[None]:
        """The task that has the operator do something, with the shutter closed."""
        yield from self.source.close_shutter()
        yield from ask(self._operator, text, **task)

    def close(self, keep_lamps: bool = False) -> None:
        """Put out the lamps that were lit from here, and disconnect the instruments."""
        try:
            for lamp in self.lamps.values():
                if lamp.lit_here and not keep_lamps:
                    self._put_out(lamp)
        finally:
            self.supervisor.close()

    def _put_out(self, lamp: Lamp) -> None:
        supervisor = self.supervisor
        task = supervisor.recovery.trying_twice(supervisor.drivers[lamp.entry.supply], lamp.put_out)
        try:
            supervisor.scheduler.run(task, shielded=True)
        except GonioError as error:
            supervisor.report_unsafe(f"the lamp {lamp.name!r} may still be burning: {error}")

    def _summary_signals(self) -> dict[str, Any]:
        signals = {
            f"rig_{signal.name}": signal
            for part in (self.goniometer, self.source, self.detector, *self.lamps.values())
            for signal in _recorded_signals(part)
        }
        return signals | {
            "rig_environment_room_c": self.interlocks.room,
            "rig_environment_door_open": self.interlocks.door_is_open,
        }

    def _signal_chains(self) -> dict[str, SignalChain]:
        rangers: dict[tuple[str, str | None], AutoRanger] = {}

        def ranger(meter: str, preamp: str | None = None) -> AutoRanger:
            """Detectors that share their instruments share this too."""
            if (meter, preamp) not in rangers:
                amplifier = self._device(preamp, kinds.Preamp) if preamp else None
                rangers[meter, preamp] = AutoRanger(self._device(meter, kinds.Meter), amplifier)
            return rangers[meter, preamp]

        return {
            name: SignalChain(
                name,
                ranger(entry.meter, entry.preamp),
                ranger(entry.monitor) if entry.monitor else None,
            )
            for name, entry in self.bench.detectors.items()
        }

    def _optional(self, name: str, kind: type) -> Any:
        return self._device(name, kind) if name in self.bench.instruments else None

    def _device(self, name: str, kind: type) -> Any:
        """The device of an instrument, made on first use. Its driver must be of that kind."""
        driver = self.supervisor.drivers.of_kind(name, kind)
        if name not in self.instruments:
            self.instruments[name] = self._device_for(driver)
        return self.instruments[name]

    def _device_for(self, driver: Any) -> InstrumentDevice:
        """A driver's kind decides its device, so a lab's own driver needs nothing more."""
        supervisor = self.supervisor
        match driver:
            case kinds.Thermometer():
                return Thermometer(supervisor, driver)
            case kinds.Controller():
                axes = self.bench.axes.items()
                own = tuple(name for name, axis in axes if axis.controller == driver.name)
                return MotionController.with_axes(own)(supervisor, driver, self.interlocks)
            case kinds.Arm() if self.bench.goniometer.is_arm and driver.name == "arm":
                return Arm(supervisor, driver)
            case kinds.Rotator():
                return Polarizer(supervisor, driver)
            case kinds.Monochromator() if driver.name == "monochromator":
                return Monochromator(supervisor, driver, self._bandwidth_nm)
            case kinds.Supply():
                return PowerSupply(supervisor, driver)
            case kinds.Preamp():
                return Preamplifier(supervisor, driver)
            case kinds.Meter():
                meter = meter_device(supervisor, driver)
                if self.source.shutter is not None:
                    meter.before_reading = self.source.shutter.reopen_if_held
                return meter
        if driver.name == "chopper":
            return Chopper(supervisor, driver)
        return InstrumentDevice(supervisor, driver)


def _recorded_signals(device: Device) -> list[Any]:
    """The signals that a device's `read` gives."""
    parts = (getattr(device, attribute) for attribute in device.read_attrs)
    return [part for part in parts if not isinstance(part, Device)]
