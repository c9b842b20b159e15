"""Bluesky plans and plan stubs, written against the devices and never against a model."""

from gonio.devices.exposure import Exposure
from gonio.planning.steps import AcquisitionStep
from gonio.plans.readings import (
    Recording,
    Result,
    bracket,
    read_incident,
    read_reflected,
    sleep,
)
from gonio.plans.recorder import Recorder
from gonio.plans.run import measuring_run
from gonio.plans.scan import measure
from gonio.plans.stubs import Plan, perform

__all__ = [
    "AcquisitionStep",
    "Exposure",
    "Plan",
    "Recorder",
    "Recording",
    "Result",
    "bracket",
    "measure",
    "measuring_run",
    "perform",
    "read_incident",
    "read_reflected",
    "sleep",
]
