"""gonio queue, tiled and send."""

import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gonio.cli import options
from gonio.errors import GonioError

if TYPE_CHECKING:
    from gonio.services.tiled_feed import TiledFeed

_TILED = Option("--tiled", metavar="URL", help="Send to Tiled, with the key in TILED_API_KEY.")
TiledUrl = Annotated[str | None, _TILED]


def _no_hidden_retries() -> None:
    """Tiled's client would try for 45 s before it says that a server is gone."""
    os.environ.setdefault("TILED_RETRY_ATTEMPTS", "1")


def streaming(url: str | None) -> "TiledFeed":
    from gonio.cli.result_text import tell
    from gonio.services.tiled_feed import TiledFeed

    if url is not None:
        _no_hidden_retries()
    return TiledFeed(url, tell)


def send(
    paths: Annotated[list[Path], Argument(metavar="RUN.h5...", readable=False)],
    tiled: Annotated[str, _TILED],
) -> None:
    """Send runs to a Tiled server, or what it lacks of them."""
    from gonio.services import tiled_runs
    from gonio.storage.writer import read_any

    tiled_runs.require_usable(tiled)
    runs, server = [read_any(path) for path in paths], None
    _no_hidden_retries()
    for run in runs:
        try:
            server = tiled_runs.connect(tiled) if server is None else server
            key = tiled_runs.send(server, run)
        except Exception as error:  # the client has no common base for its errors
            cause = tiled_runs.cause_of(error)
            raise GonioError(f"{run.path}: {tiled} did not take it: {cause}") from None
        print(f"{run.path}: {key}{' (unfinished, so without results)' * (not run.complete)}")


def tiled(
    folder: Annotated[Path, Argument(metavar="DIR", help="Created if it does not exist.")],
    port: Annotated[int, Option(min=1, max=65535, metavar="N")] = 8000,
) -> None:
    """Start a Tiled server on 127.0.0.1, with the key in TILED_API_KEY."""
    from gonio.cli.result_text import tell
    from gonio.services.tiled_server import serve

    serve(folder, port, tell)


def queue(
    bench: options.BenchName,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the runs.")],
    start_redis: Annotated[bool, Option("--start-redis", help="Start a Redis of its own.")] = False,
    redis_port: Annotated[int, Option(min=1, max=65535, metavar="N")] = 6379,
    host: Annotated[str, Option(metavar="ADDRESS", help="To listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(min=1, max=65535, metavar="N", help="For control.")] = 60615,
    info_port: Annotated[int, Option(min=1, max=65535, metavar="N", help="For output.")] = 60625,
    tiled: TiledUrl = None,
    simulate: options.Simulate = False,
    seed: options.Seed = None,
    ideal: options.Ideal = False,
    fault: options.Faults = None,
    speedup: options.Speedup = None,
    operator: Annotated[
        bool, Option("--operator", help="Ask the operator in a simulation too.")
    ] = False,
) -> None:
    """Start a Bluesky queue server for a bench, until Ctrl-C."""
    from gonio.acquisition.interrupts import stopping_on_signals
    from gonio.acquisition.simulating import parse_faults, simulation_from
    from gonio.cli.result_text import tell
    from gonio.config.presets import load_bench
    from gonio.services.queue_server import QueueServer
    from gonio.services.tiled_runs import require_usable

    simulation_from(simulate, seed, ideal, fault or (), speedup)
    parse_faults(load_bench(bench), fault or ())
    if tiled is not None:
        require_usable(tiled)
        _no_hidden_retries()
    settings = {"bench": bench, "out": out, "tiled": tiled, "faults": " ".join(fault or ())}
    settings |= {"simulate": simulate, "seed": seed, "ideal": ideal, "speedup": speedup}
    settings |= {"operator": operator}
    profile = {f"GONIO_{key.upper()}": str(value) for key, value in settings.items() if value}
    ended = threading.Event()
    server = QueueServer(out, profile, host, port, info_port, redis_port, start_redis)
    with stopping_on_signals(lambda _: ended.set()):
        server.serve(ended.is_set, tell)
