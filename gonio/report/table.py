"""A table of texts, for a page or the terminal."""

from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[int] = (0,)  # the columns of words; numbers stand to the right

    def truncated(self, most: int) -> "TextTable":
        """A last row says how many were left off."""
        if len(self.rows) <= most:
            return self
        rest = (f"… {len(self.rows) - most:,} more", *[""] * (len(self.header) - 1))
        return self._replace(rows=[*self.rows[:most], rest])


def truncated_list(texts: Sequence[str], most: int) -> list[str]:
    return [text for (text,) in TextTable([""], [[text] for text in texts]).truncated(most).rows]
