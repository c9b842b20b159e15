"""The commands `gonio queue`, `gonio tiled` and `gonio send`, and the option `--tiled`."""

import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gonio.cli import options
from gonio.cli.output import print_message
from gonio.errors import GonioError

if TYPE_CHECKING:
    from gonio.services.tiled_feed import TiledFeed

_TILED_OPTION = Option(
    "--tiled", metavar="URL", help="Send to Tiled, with the key in TILED_API_KEY."
)
TiledUrl = Annotated[str | None, _TILED_OPTION]


def _disable_client_retries() -> None:
    """Make Tiled's client fail at once. It would retry for 45 s when a server is gone."""
    os.environ.setdefault("TILED_RETRY_ATTEMPTS", "1")


def open_tiled_feed(url: str | None) -> "TiledFeed":
    """Return the feed for the option `--tiled`. Without a URL, it does nothing."""
    from gonio.services.tiled_feed import TiledFeed

    if url is not None:
        _disable_client_retries()
    return TiledFeed(url, print_message)


def send(
    paths: Annotated[list[Path], Argument(metavar="RUN.h5...", readable=False)],
    tiled: Annotated[str, _TILED_OPTION],
) -> None:
    """Send runs to a Tiled server, or what it lacks of them."""
    from gonio.services import tiled_runs
    from gonio.storage.writer import read_any

    tiled_runs.require_usable_url(tiled)
    runs = [read_any(path) for path in paths]
    server = None
    _disable_client_retries()
    for run in runs:
        try:
            if server is None:
                server = tiled_runs.connect(tiled)
            key = tiled_runs.send(server, run)
        except Exception as error:  # the client has no common base for its errors
            cause = tiled_runs.describe_error(error)
            raise GonioError(f"{run.path}: {tiled} did not take it: {cause}") from None
        remark = "" if run.complete else " (unfinished, so without results)"
        print(f"{run.path}: {key}{remark}")


def tiled(
    folder: Annotated[Path, Argument(metavar="DIR", help="Created if it does not exist.")],
    port: Annotated[int, Option(min=1, max=65535, metavar="N")] = 8000,
) -> None:
    """Start a Tiled server on 127.0.0.1, with the key in TILED_API_KEY."""
    from gonio.services.tiled_server import serve

    serve(folder, port, print_message)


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
    from gonio.config.presets import load_bench
    from gonio.services.queue_server import QueueServer
    from gonio.services.tiled_runs import require_usable_url

    # Bad options are refused here. In the server's worker, they would only fail the profile.
    simulation_from(simulate, seed, ideal, fault or (), speedup)
    parse_faults(load_bench(bench), fault or ())
    if tiled is not None:
        require_usable_url(tiled)
        _disable_client_retries()
    settings = {
        "GONIO_BENCH": bench,
        "GONIO_OUT": out,
        "GONIO_TILED": tiled,
        "GONIO_FAULTS": " ".join(fault or ()),
        "GONIO_SIMULATE": simulate,
        "GONIO_SEED": seed,
        "GONIO_IDEAL": ideal,
        "GONIO_SPEEDUP": speedup,
        "GONIO_OPERATOR": operator,
    }
    variables = {name: str(value) for name, value in settings.items() if value}
    stop_requested = threading.Event()
    server = QueueServer(out, variables, host, port, info_port, redis_port, start_redis)
    with stopping_on_signals(lambda _: stop_requested.set()):
        server.serve(stop_requested.is_set, print_message)
