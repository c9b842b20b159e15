"""The start-up profile for bluesky-queueserver: `--startup-module gonio.services.queue_profile`.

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
    key[6:].lower(): text for key, text in os.environ.items() if key[:6] == "GONIO_" and text
}
if not {"bench", "out"} <= set(_settings):
    raise RefusedError("set GONIO_BENCH and GONIO_OUT, or start the server with `gonio queue`")
_tell = functools.partial(print, flush=True)
_simulation = simulating.simulation_from(
    "simulate" in _settings,
    int(_settings["seed"]) if "seed" in _settings else None,
    "ideal" in _settings,
    _settings.get("faults", "").split(),
    float(_settings["speedup"]) if "speedup" in _settings else None,
)
_operator = queue_plans.RemoteOperator(_tell)
_is_real = not (_simulation or presets.load_bench(_settings["bench"]).clock)
_plans = queue_plans.QueuePlans(
    _settings["bench"],
    Path(_settings["out"]),
    _simulation,
    _operator if _is_real or "operator" in _settings else None,
    tiled_feed.TiledFeed(_settings.get("tiled"), _tell),
    _tell,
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
    """What the operator is being asked to do, if anything."""
    return _operator.question()


def confirm() -> str:
    """Say that it is done, and that nobody is in the cell."""
    return _operator.confirm()
