"""Control and evaluation software for robotic gonioreflectometers.

The names in `__all__` are the Python interface. Each is imported when it is first used, so that
reading a run does not load the control software.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gonio.errors import GonioError, RefusedError, StoppedError

if TYPE_CHECKING:
    from gonio.acquisition.characterizing import characterize
    from gonio.acquisition.measurement import Measurement
    from gonio.api import begin, check, evaluate, export, open_run, resume, run, run_campaign
    from gonio.storage.run import Run
    from gonio.validation.validating import validate

__all__ = [
    "GonioError",
    "Measurement",
    "RefusedError",
    "Run",
    "StoppedError",
    "begin",
    "characterize",
    "check",
    "evaluate",
    "export",
    "open_run",
    "resume",
    "run",
    "run_campaign",
    "validate",
]

_HOMES = {
    "characterize": "gonio.acquisition.characterizing",
    "validate": "gonio.validation.validating",
    "Measurement": "gonio.acquisition.measurement",
    "Run": "gonio.storage.run",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("gonio")
    if name not in __all__:
        raise AttributeError(f"module 'gonio' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "gonio.api")), name)


def __dir__() -> list[str]:
    return __all__
