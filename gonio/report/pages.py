"""Self-contained HTML pages from the templates beside this file. Every text is escaped."""

import base64
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from gonio.errors import RefusedError
from gonio.formats.export import write_output
from gonio.report.figures import Plot, compose_figure, figure_bytes


class Picture(NamedTuple):
    """A plot as a page embeds it. `source` is the image as a `data:` URL."""

    title: str
    caption: str
    source: str


def data_url(figure: Figure) -> str:
    """Return a figure as an SVG image in a `data:` URL."""
    return "data:image/svg+xml;base64," + base64.b64encode(figure_bytes(figure, "svg")).decode()


def picture_of(plot: Plot, stamp: str) -> Picture:
    """Draw a plot for a page, with a stamp such as "SIMULATED" in its corner."""
    return Picture(plot.title, plot.caption, data_url(compose_figure([plot], stamp)))


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("gonio.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **content: Any) -> str:
    """Fill in a template, which is named without its ending `.html.j2`."""
    return _environment().get_template(f"{template}.html.j2").render(content)


def write_page(page: str, out: Path | None) -> None:
    """Write a page to a file, or for None to standard output.

    The name must end in .html, so that a slip neither overwrites a table nor makes a false PDF.
    """
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise RefusedError(f"{out}: a report's name must end in .html; a browser prints it to PDF")
    write_output([page], out)
