"""A table of texts, for a page or the terminal."""

from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    """A header and rows whose cells are already formatted."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[int] = (0,)  # the columns that are aligned left; numbers align right

    def truncated(self, most: int) -> "TextTable":
        """Return the first `most` rows, and a last row that says how many were left off."""
        if len(self.rows) <= most:
            return self
        rest = (f"… {len(self.rows) - most:,} more", *[""] * (len(self.header) - 1))
        return self._replace(rows=[*self.rows[:most], rest])


def truncated_list(texts: Sequence[str], most: int) -> list[str]:
    """Return the first `most` texts, and a last one that says how many were left off."""
    if len(texts) <= most:
        return list(texts)
    return [*texts[:most], f"… {len(texts) - most:,} more"]
