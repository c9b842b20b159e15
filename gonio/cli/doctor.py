"""The command `gonio doctor`, which checks a bench's instruments without moving anything."""

import datetime
import textwrap
from typing import TYPE_CHECKING

from typer import Exit

from gonio.cli import options

if TYPE_CHECKING:
    from gonio.acquisition.doctor import Finding


def doctor(
    bench: options.BenchName, simulate: options.Simulate = False, fault: options.Faults = None
) -> None:
    """Check each instrument's connection, identity and settings. Nothing moves."""
    from gonio.acquisition.simulating import simulation_from
    from gonio.config.presets import load_bench

    simulation = simulation_from(simulate, faults=fault or ())
    loaded = load_bench(bench)
    # This is slow to import, so bad input is refused first.
    from gonio.acquisition.doctor import examine, idle_session

    subject_width = max(map(len, ["calibrations", *loaded.instruments]))
    faulty = []
    with idle_session(loaded, simulation) as session:
        mark = ", SIMULATED" if simulate or loaded.simulated else ""
        print(f"{loaded.name}{mark}")
        for finding in examine(session, datetime.date.today()):
            print(_format_finding(finding, subject_width), flush=True)
            if finding.problems:
                faulty.append(finding.subject)
    if faulty:
        print(f"Needs attention: {', '.join(faulty)}.")
        raise Exit(1)
    print("All is well.")


def _format_finding(finding: "Finding", subject_width: int) -> str:
    """Return the state and the subject, with what was found, problems and advice beside them."""
    details = [finding.found] if finding.found else []
    details += finding.problems
    for paragraph in finding.advice:
        details += textwrap.wrap(paragraph, 76)
    state = "PROBLEM" if finding.problems else "ok"
    label = f"{state:8}{finding.subject:{subject_width}}  "
    indent = " " * len(label)
    return label + f"\n{indent}".join(details)
