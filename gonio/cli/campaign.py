"""The command `gonio campaign`, which measures a list of scans."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gonio.cli import options
from gonio.cli.output import print_message, print_notes
from gonio.cli.services import TiledUrl, open_tiled_feed
from gonio.errors import StoppedError

if TYPE_CHECKING:
    from gonio.acquisition.measurement import Measurement
    from gonio.campaign.layout import CampaignLayout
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
    from gonio.config.campaign import Campaign

    simulation = simulation_from(simulate, seed, ideal, fault or ())
    loaded = Campaign.load(path)
    # These are slow to import, so bad input is refused first.
    from gonio.campaign.layout import CampaignLayout
    from gonio.campaign.runner import CampaignRunner
    from gonio.cli.progress_display import run_with_progress

    layout = CampaignLayout(loaded, simulation)
    print_notes(layout.notes, layout.warnings)
    if check:
        print(_format_overview(layout))
        return
    print_message(_format_overview(layout))
    with open_tiled_feed(tiled) as feed:

        def measure(measurement: "Measurement") -> "Run":
            with feed.streaming(measurement):
                return run_with_progress(measurement, show_results=False)

        runner = CampaignRunner(
            layout, measure=measure, notify=print_message, on_combined=feed.send_later
        )
        try:
            print(runner.run())
        except StoppedError:
            print(runner.summary)
            raise


def _format_overview(layout: "CampaignLayout") -> str:
    """Return a line with the size and duration of each entry, its gaps, and the total."""
    from gonio.report.forecast_text import forecast_warnings
    from gonio.report.wording import format_duration, format_point_count

    lines = []
    for entry in layout.entries:
        checked = entry.checked
        size = f"{len(entry.runs)} × {format_point_count(checked.points)}"
        duration = format_duration(checked.duration_s)
        lines.append(f"{entry.name}: {checked.scan.sample.name}, {size}, {duration} each")
        lines += [f"  {warning}" for warning in forecast_warnings(checked.forecast)]
    total_s = sum(run.checked.duration_s for run in layout.runs)
    lines.append(f"about {format_duration(total_s)} in all, once the lamps are warm")
    return "\n".join(lines)
