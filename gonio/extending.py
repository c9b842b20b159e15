"""The names that a lab's own driver and its simulator import.

A driver derives from the class of its kind, such as `Meter` or `Controller`, and its simulator from
`Simulator`. `help(Instrument)` has the rules that all drivers follow, and
docs/how-to/write-a-driver.md has a worked example.
"""

from gonio.config.fields import Section
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.drivers.kinds import (
    Arm,
    Controller,
    LockIn,
    Meter,
    Monochromator,
    Preamp,
    Rotator,
    Samples,
    Supply,
    SupplyState,
    Thermometer,
)
from gonio.devices.drivers.motion import or_else
from gonio.devices.drivers.readback import confirm
from gonio.devices.faults import EmergencyStopError, FaultError, PassingFaultError
from gonio.devices.links.link import Link, SerialSettings
from gonio.devices.links.tasks import Task
from gonio.simulators.normals import normals
from gonio.simulators.wire import Simulator

__all__ = [
    "Arm",
    "Controller",
    "EmergencyStopError",
    "FaultError",
    "Instrument",
    "Link",
    "LockIn",
    "Meter",
    "Monochromator",
    "PassingFaultError",
    "Preamp",
    "Rotator",
    "Samples",
    "Section",
    "SerialSettings",
    "Simulator",
    "Supply",
    "SupplyState",
    "Task",
    "Thermometer",
    "confirm",
    "normals",
    "or_else",
]
