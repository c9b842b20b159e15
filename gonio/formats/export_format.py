"""What the Python interface, the command line and the console know about an export format."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gonio.model.quantities import Quantity


@dataclass(frozen=True, kw_only=True)
class ExportFormat:
    """A format in which a run can be written. `gonio.formats.export.FORMATS` gives it its name.

    Attributes:
        label: What a menu or a help text calls it.
        suffix: Follows the run's name in the name of a downloaded file.
        media_type: The file's media type, for a download.
        write: Takes a run, and gives the file's content in pieces of text or bytes. If it refuses
            the run, it raises RefusedError before the first piece.
        only_for: The one quantity that the format has a place for; None if it holds any.
        needs_results: False if a run that has only readings can be written too.
        one_wavelength: A file holds one wavelength. It is chosen as `name:633`, and `write` then
            gets the text after the colon as its second argument.
    """

    label: str
    suffix: str
    media_type: str
    write: Callable[..., Iterable[str | bytes]]
    only_for: Quantity | None = None
    needs_results: bool = True
    one_wavelength: bool = False

    def holds(self, quantity: Quantity | None) -> bool:
        """Whether it suits a run with results of that quantity, or for None with no results."""
        if quantity is None:
            return not self.needs_results
        return self.only_for in (None, quantity)
