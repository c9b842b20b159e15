"""gonio characterize."""

import json
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gonio.cli import options

if TYPE_CHECKING:
    from gonio.acquisition.characterizing import Characterization, CharacterizationResult

_KINDS_HELP = (
    "gains, solid-angle, signature, stability, alignment, polarization, wavelength or uniformity."
)
_OUT_HELP = "The run file, or a folder for it. The plot and the record are written beside it."


def characterize(
    what: Annotated[str, Argument(metavar="WHAT", help=_KINDS_HELP)],
    bench: options.BenchName,
    out: Annotated[Path | None, Option(metavar="RUN.h5|DIR", help=_OUT_HELP)] = None,
    scan: Annotated[
        Path | None, Option("--scan", metavar="SCAN", help="Take its sample and wavelengths.")
    ] = None,
    simulate: options.Simulate = False,
    seed: options.Seed = None,
    ideal: options.Ideal = False,
    fault: options.Faults = None,
) -> None:
    """Measure a part of the bench's own budget, and write a calibration record."""
    from gonio.acquisition.characterizing import Characterization
    from gonio.acquisition.simulating import simulation_from
    from gonio.cli.result_text import tell, tell_notes
    from gonio.report.wording import format_duration

    simulation = simulation_from(simulate, seed, ideal, fault or ())
    begun = Characterization.begin(what, bench, out, scan, simulation)
    tell_notes(begun.setup.notes, begun.session.warnings)
    tell(f"{what}: about {format_duration(begun.progress.left_s)} of bench time")
    begun.log.listeners.append(lambda event: tell(f"log: {event.text}"))
    tenths = [0]

    def watch(_: "Characterization") -> None:
        if tenths[-1] < (tenth := int(10 * begun.progress.share)) < 10:
            tenths.append(tenth)
            tell(f"{begun.progress.share:.0%} done")

    done = begun.complete(watch)
    _print_findings(done)
    _print_adoption(
        done, None if begun.experiment.bench.files.name.startswith("preset ") else Path(bench)
    )
    tell(
        f"wrote {done.run.path} and {done.plot}, after {format_duration(begun.history.duration_s)}"
    )


def _print_findings(done: "CharacterizationResult") -> None:
    from gonio.cli.result_text import print_table

    run = done.run
    marks = ", SIMULATED" * run.simulated
    print(f"{run.setup.kind} of {run.bench.name}{marks}. Standard uncertainties in brackets.")
    rows = [
        (name, str(each), f"mostly {max(each.parts, key=each.parts.__getitem__)}" * (each.u > 0))
        for name, each in done.estimates.items()
    ]
    print_table(rows, left=(0, 1, 2))
    for remark in done.remarks:
        print(textwrap.fill(remark, 100))


def _print_adoption(done: "CharacterizationResult", bench_file: Path | None) -> None:
    from gonio.characterization.kinds import UNNAMED
    from gonio.config.calibrations import Calibration
    from gonio.config.files import Files

    run, names = done.run, list(done.run.bench.calibrations)
    print()
    for path, summary in done.records.items():
        files = Files.open(path)
        record = files.validate(Calibration, files.toml())
        print(f"{path}, valid until {record.valid_until}: {summary}")
        if record.sample == UNNAMED:
            print("  It holds for one sample, which has no name here: give a --scan to adopt it.")
            continue
        if record.sample:
            print(f"  A bench that adopts it measures only the sample {record.sample!r}.")
        for name, old in zip(run.bench.calibrations, run.bench.records, strict=True):
            if record.replaces(old):
                names.remove(name)
        names.append(_as_named(path, bench_file))
    if tuple(names) == run.bench.calibrations:
        return
    where = bench_file or f"the bench file that `gonio init DIR --bench {run.bench.name}` writes"
    print(f"To adopt this, put above the first [section] of {where}:")
    print(f"  calibrations = {json.dumps(names, ensure_ascii=False)}")
    if run.setup.seed is not None:
        print(f"Each seed simulates another instrument: go on with --seed {run.setup.seed}.")


def _as_named(path: Path, bench_file: Path | None) -> str:
    """A bench file names others relative to itself."""
    folder, whole = bench_file and bench_file.resolve().parent, Path(os.path.realpath(path))
    near = folder and whole.is_relative_to(folder)
    return (whole.relative_to(folder) if folder and near else whole).as_posix()
