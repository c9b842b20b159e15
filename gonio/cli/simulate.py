"""gonio simulate."""

import threading
from pathlib import Path
from typing import Annotated

from typer import Option

import gonio
from gonio.cli import options
from gonio.errors import RefusedError

_MARK = "# Written by `gonio simulate`, and valid while that runs.\n"


def simulate(
    scan: options.ScanFile,
    bench: options.BenchName,
    out: Annotated[Path, Option(metavar="SERVED.toml", help="The bench file to write.")],
    seed: options.Seed = None,
    ideal: options.Ideal = False,
    fault: options.Faults = None,
    speedup: options.Speedup = None,
) -> None:
    """Serve simulated instruments on loopback, with the scan's sample, until Ctrl-C."""
    import tomli_w

    from gonio.acquisition.interrupts import stopping_on_signals
    from gonio.acquisition.simulating import Simulation, movable_content, simulated_bench
    from gonio.cli.result_text import tell, tell_notes
    from gonio.formats.export import write_output
    from gonio.simulators.contact import ContactWatch
    from gonio.simulators.server import Server

    if out.is_file() and (old := out.read_bytes()) and not old.startswith(_MARK.encode()):
        raise RefusedError(f"{out}: exists already and is no served bench; choose another name")
    checked = gonio.check(scan, bench)
    simulated = simulated_bench(checked, Simulation(seed or 0, ideal, fault or (), speedup))
    tell_notes(checked.notes)
    content, ended = movable_content(checked.bench), threading.Event()
    watch, told = ContactWatch(simulated.hardware, checked.scan.sample), 0
    with (
        stopping_on_signals(lambda _: ended.set()),
        Server(simulated.hub, simulated.operate) as server,
    ):
        write_output([_MARK, tomli_w.dumps(server.served_bench(content))], out)
        tell(f"serving {checked.bench.name} on loopback. From another terminal:")
        tell(f"  gonio run {scan} --bench {out} --out RUN.h5")
        while not ended.wait(0.2):
            with simulated.hub.lock:
                contacts = watch.contacts[told:]
            told += len(contacts)
            for contact in contacts:
                tell(f"crash: {contact}")
