"""gonio campaign."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gonio.cli import options
from gonio.cli.services import TiledUrl, streaming
from gonio.errors import StoppedError

if TYPE_CHECKING:
    from gonio.acquisition.measurement import Measurement
    from gonio.storage.run import Run


def campaign(
    path: Annotated[Path, Argument(metavar="FILE", help="The campaign file.", readable=False)],
    simulate: options.Simulate = False,
    seed: options.Seed = None,
    ideal: options.Ideal = False,
    fault: options.Faults = None,
    tiled: TiledUrl = None,
    check: Annotated[bool, Option("--check", help="Check and list the scans, and stop.")] = False,
) -> None:
    """Measure a list of scans, or pick one up where it stopped."""
    from gonio.acquisition.simulating import simulation_from
    from gonio.cli.result_text import tell, tell_notes
    from gonio.config.campaign import Campaign
    from gonio.report.wording import format_duration, format_point_count

    simulation, described = simulation_from(simulate, seed, ideal, fault or ()), Campaign.load(path)
    from gonio.campaign.layout import CampaignLayout
    from gonio.campaign.runner import CampaignRunner
    from gonio.cli.progress_display import run_watched  # slow, so after what may be refused

    steps = CampaignLayout(described, simulation)
    tell_notes(steps.notes, steps.warnings)
    say = print if check else tell
    for name, (first, *others), _ in steps.series:
        checked = first.checked
        duration = format_duration(checked.duration_s)
        size = f"{1 + len(others)} × {format_point_count(checked.points)}, {duration}"
        say(f"{name}: {checked.scan.sample.name}, {size} each")
    total_s = sum(step.checked.duration_s for step in steps)
    say(f"about {format_duration(total_s)} in all, once the lamps are warm")
    if check:
        return
    with streaming(tiled) as feed:

        def measure(measurement: "Measurement") -> "Run":
            with feed.following(measurement):
                return run_watched(measurement, results=False)

        conductor = CampaignRunner(steps, None, measure, tell, feed.send_later)
        try:
            print(conductor.run())
        except StoppedError:
            print(conductor.summary)
            raise
