"""gonio doctor."""

import datetime
import textwrap

from typer import Exit

from gonio.cli import options


def doctor(
    bench: options.BenchName, simulate: options.Simulate = False, fault: options.Faults = None
) -> None:
    """Check each instrument's connection, identity and settings. Nothing moves."""
    from gonio.acquisition.simulating import simulation_from
    from gonio.config.presets import load_bench

    simulation, described = simulation_from(simulate, faults=fault or ()), load_bench(bench)
    from gonio.acquisition.doctor import examine, idle_session  # slow, so after what may be refused

    width, amiss = max(map(len, ["calibrations", *described.instruments])), []
    indent = " " * (width + 10)
    with idle_session(described, simulation) as session:
        print(f"{described.name}{', SIMULATED' * (simulate or described.simulated)}")
        for finding in examine(session, datetime.date.today()):
            first, *others = [*filter(None, [finding.found]), *finding.problems] or [""]
            state = "PROBLEM" if finding.problems else "ok"
            lines = [f"{state:8}{finding.subject:{width}}  {first}"]
            lines += [indent + problem for problem in others]
            lines += [indent + line for text in finding.advice for line in textwrap.wrap(text, 76)]
            print("\n".join(lines), flush=True)
            amiss += [finding.subject] * bool(finding.problems)
    print(f"Needs attention: {', '.join(amiss)}." if amiss else "All is well.")
    if amiss:
        raise Exit(1)
