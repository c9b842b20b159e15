"""Control and evaluation software for robotic gonioreflectometers.

The names in `__all__` are the Python interface. Each is imported when it is first used, so that
reading a run does not load the control software.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gonio.errors import GonioError, RefusedError, StoppedError
from gonio.lazy import lazy_attributes

if TYPE_CHECKING:
    from gonio.acquisition.characterizing import CharacterizationResult, characterize
    from gonio.acquisition.checking import CheckedScan, Refusal
    from gonio.acquisition.connection import Connection, connect
    from gonio.acquisition.measurement import Measurement
    from gonio.api import begin, check, evaluate, export, open_run, resume, run, run_campaign
    from gonio.campaign.summary import CampaignSummary
    from gonio.characterization.findings import Estimate
    from gonio.devices.operator import Operator, OperatorRequest
    from gonio.geometry.angles import Geometry
    from gonio.model.coverage import Coverage
    from gonio.planning.schedule import Schedule
    from gonio.storage.run import Run
    from gonio.uncertainty.budget import BudgetLine
    from gonio.uncertainty.derived import Uncertain
    from gonio.validation.coverage import validate

__all__ = [
    "BudgetLine",
    "CampaignSummary",
    "CharacterizationResult",
    "CheckedScan",
    "Connection",
    "Coverage",
    "Estimate",
    "Geometry",
    "GonioError",
    "Measurement",
    "Operator",
    "OperatorRequest",
    "Refusal",
    "RefusedError",
    "Run",
    "Schedule",
    "StoppedError",
    "Uncertain",
    "begin",
    "characterize",
    "check",
    "connect",
    "evaluate",
    "export",
    "open_run",
    "resume",
    "run",
    "run_campaign",
    "validate",
]

_public_name = lazy_attributes(
    __name__,
    {
        "acquisition.characterizing": "CharacterizationResult characterize",
        "acquisition.checking": "CheckedScan Refusal",
        "acquisition.connection": "Connection connect",
        "acquisition.measurement": "Measurement",
        "api": "begin check evaluate export open_run resume run run_campaign",
        "campaign.summary": "CampaignSummary",
        "characterization.findings": "Estimate",
        "devices.operator": "Operator OperatorRequest",
        "geometry.angles": "Geometry",
        "model.coverage": "Coverage",
        "planning.schedule": "Schedule",
        "storage.run": "Run",
        "uncertainty.budget": "BudgetLine",
        "uncertainty.derived": "Uncertain",
        "validation.coverage": "validate",
    },
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("gonio")
    return _public_name(name)


def __dir__() -> list[str]:
    return __all__
