"""The drivers that a bench file can name."""

from gonio.config.bench import Bench
from gonio.config.instrument_models import MODELS

DRIVERS = {name: model.driver_class for name, model in MODELS.items()}


def driver_class(bench: Bench, name: str) -> type:
    """Import and return the class that the bench file names as an instrument's `driver`."""
    return bench.load_class(name, "driver", "gonio.devices.drivers", DRIVERS)
