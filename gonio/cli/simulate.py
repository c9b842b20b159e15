"""The command `gonio simulate`, which serves simulated instruments to another gonio process."""

import threading
from pathlib import Path
from typing import Annotated

from typer import Option

import gonio
from gonio.cli import options
from gonio.cli.output import print_message, print_notes
from gonio.errors import RefusedError

# The first line of a served bench file. Only a file that has it, or is empty, is overwritten.
_HEADER = "# Written by `gonio simulate`, and valid while that runs.\n"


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
    from gonio.formats.export import write_output
    from gonio.simulators.contact import ContactWatch
    from gonio.simulators.server import Server

    existing = out.read_bytes() if out.is_file() else b""
    if existing and not existing.startswith(_HEADER.encode()):
        raise RefusedError(f"{out}: exists already and is no served bench; choose another name")
    checked = gonio.check(scan, bench)
    simulated = simulated_bench(checked, Simulation(seed or 0, ideal, fault or (), speedup))
    print_notes(checked.notes)
    content = movable_content(checked.bench)
    stop_requested = threading.Event()
    contact_watch = ContactWatch(simulated.hardware, checked.scan.sample)
    reported = 0
    with (
        stopping_on_signals(lambda _: stop_requested.set()),
        Server(simulated.hub, simulated.operate) as server,
    ):
        write_output([_HEADER, tomli_w.dumps(server.served_bench(content))], out)
        print_message(f"serving {checked.bench.name} on loopback. From another terminal:")
        print_message(f"  gonio run {scan} --bench {out} --out RUN.h5")
        while not stop_requested.wait(0.2):
            with simulated.hub.lock:
                contacts = contact_watch.contacts[reported:]
            reported += len(contacts)
            for contact in contacts:
                print_message(f"crash: {contact}")
