"""The start-up profile for bluesky-queueserver: `--startup-module gonio.services.queue_profile`.

It reads its settings from environment variables as it is imported: GONIO_BENCH, GONIO_OUT, and
one for each further option of `gonio queue` that concerns the runs, such as GONIO_SIMULATE.

The server offers every public name of this module, so the others begin with an underscore.
"""

import functools
import os
import typing
from pathlib import Path

from bluesky import RunEngine

from gonio.acquisition import simulating
from gonio.config import presets
from gonio.errors import RefusedError
from gonio.plans import stubs
from gonio.services import queue_plans, tiled_feed

_settings = {
    variable.removeprefix("GONIO_").lower(): value
    for variable, value in os.environ.items()
    if variable.startswith("GONIO_") and value
}
if not {"bench", "out"} <= set(_settings):
    raise RefusedError("set GONIO_BENCH and GONIO_OUT, or start the server with `gonio queue`")
_notify = functools.partial(print, flush=True)
_simulation = simulating.simulation_from(
    "simulate" in _settings,
    int(_settings["seed"]) if "seed" in _settings else None,
    "ideal" in _settings,
    _settings.get("faults", "").split(),
    float(_settings["speedup"]) if "speedup" in _settings else None,
)
_operator = queue_plans.RemoteOperator(_notify)
# A bench file with a `clock` is one that `gonio simulate` serves.
_is_real = not (_simulation or presets.load_bench(_settings["bench"]).clock)
_plans = queue_plans.QueuePlans(
    bench=_settings["bench"],
    folder=Path(_settings["out"]),
    simulation=_simulation,
    operator=_operator if _is_real or "operator" in _settings else None,
    feed=tiled_feed.TiledFeed(_settings.get("tiled"), _notify),
    notify=_notify,
)
_plans.feed.close_at_exit()

RE = RunEngine()


def measure(scan: str | dict[str, typing.Any], name: str) -> stubs.Plan[str]:
    """Measure a scan, given as a file on the server or as its content, into the run `name`.

    If that run was begun with the same scan, it is finished instead.
    """
    return (yield from _plans.measure(scan, name))


def resume(name: str) -> stubs.Plan[str]:
    """Finish a run that was stopped or cut off."""
    return (yield from _plans.resume(name))


def question() -> str:
    """Return what the operator is being asked to do, or an empty string."""
    return _operator.question()


def confirm() -> str:
    """Confirm that the operator has done what was asked, and that nobody is in the cell."""
    return _operator.confirm()
