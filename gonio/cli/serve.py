"""gonio serve."""

from ipaddress import ip_address
from pathlib import Path
from time import sleep
from typing import Annotated

from typer import Option

from gonio.cli import options
from gonio.errors import GonioError, StoppedError

_WATCHABLE = 10.0
_LOOK_S = 0.05


def serve(
    bench: options.BenchName,
    simulate: options.Simulate = False,
    port: Annotated[int, Option(min=0, max=65535, help="With 0, any free one.")] = 8750,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    data: Annotated[
        Path, Option(metavar="DIR", help="The folder for runs and tables; made if need be.")
    ] = Path("gonio-data"),
    speedup: Annotated[
        float | None,
        Option(help="Simulate this many times faster than the wall: 10 by default, or inf."),
    ] = None,
    seed: options.Seed = None,
    ideal: options.Ideal = False,
    fault: options.Faults = None,
) -> None:
    """Serve the operator's console, and print its address. Ctrl-C stops the bench and ends it."""
    from gonio.acquisition.simulating import parse_faults, simulation_from
    from gonio.cli.result_text import tell
    from gonio.config.presets import load_bench
    from gonio.services.prerequisites import require_extra

    pace = _WATCHABLE if simulate and speedup is None else speedup
    simulation, loaded = (
        simulation_from(simulate, seed, ideal, fault or (), pace),
        load_bench(bench),
    )
    parse_faults(loaded, fault or ())
    require_extra("console", "nicegui")
    from gonio.acquisition.interrupts import stopping_on_signals
    from gonio.acquisition.session import require_addresses
    from gonio.console.controller import ConsoleController
    from gonio.console.server import ConsoleServer, listen

    if not simulate:
        require_addresses(loaded)
    with listen(host, port) as listener:
        controller, ended = ConsoleController(loaded, data, simulation), list[str]()
        with stopping_on_signals(ended.append), ConsoleServer(controller, host, listener) as server:
            try:
                print(server.url, flush=True)
                tell(f"Open that address in a browser. Runs go to {controller.folder.root}")
                if not ip_address(listener.getsockname()[0]).is_loopback:
                    tell("warning: other computers can reach the console, and nothing is encrypted")
                while server.serving and not ended:
                    sleep(_LOOK_S)
            finally:
                was_scanning = controller.scanning
                controller.close(ended[0] if ended else "the console has failed")
    if was_scanning and (run := controller.latest_run) and run.outcome == "stopped":
        raise StoppedError(
            f"{controller.alert}\nNothing is lost. To go on: gonio resume {run.path}"
        )
    if not ended:
        raise GonioError("the console's web server has failed; the bench was stopped")
