"""The bench as ophyd devices, one class for each kind. None has run on physical hardware.

A device reports the hardware through its signals, and does its work as jobs: generators that
the bench's `Supervisor` runs on one worker thread and repeats after a transient fault. The
protocol of each instrument model is in `drivers`, and the byte streams are in `links`.

`gonio.connect` makes the devices. Their classes are exported here for type annotations and checks.
"""

from typing import TYPE_CHECKING

from gonio.lazy import lazy_attributes

if TYPE_CHECKING:
    from gonio.devices.axes import Arm, Axis, MotionController, Polarizer
    from gonio.devices.base import BenchDevice, InstrumentDevice, Positioner
    from gonio.devices.coordinates import Coordinates
    from gonio.devices.detector import Detector
    from gonio.devices.goniometer import Goniometer
    from gonio.devices.interlocks import Door, Thermometer
    from gonio.devices.lamp import Lamp, PowerSupply
    from gonio.devices.meters import (
        Chopper,
        LockIn,
        Meter,
        Picoammeter,
        Preamplifier,
        Spectroradiometer,
    )
    from gonio.devices.monochromator import Monochromator, Shutter
    from gonio.devices.rig import Rig
    from gonio.devices.source import Source, Wavelength

__all__ = [
    "Arm",
    "Axis",
    "BenchDevice",
    "Chopper",
    "Coordinates",
    "Detector",
    "Door",
    "Goniometer",
    "InstrumentDevice",
    "Lamp",
    "LockIn",
    "Meter",
    "Monochromator",
    "MotionController",
    "Picoammeter",
    "Polarizer",
    "Positioner",
    "PowerSupply",
    "Preamplifier",
    "Rig",
    "Shutter",
    "Source",
    "Spectroradiometer",
    "Thermometer",
    "Wavelength",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "axes": "Arm Axis MotionController Polarizer",
        "base": "BenchDevice InstrumentDevice Positioner",
        "coordinates": "Coordinates",
        "detector": "Detector",
        "goniometer": "Goniometer",
        "interlocks": "Door Thermometer",
        "lamp": "Lamp PowerSupply",
        "meters": "Chopper LockIn Meter Picoammeter Preamplifier Spectroradiometer",
        "monochromator": "Monochromator Shutter",
        "rig": "Rig",
        "source": "Source Wavelength",
    },
)
