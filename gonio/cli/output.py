"""Printing for the commands: messages go to standard error, and tables to standard output."""

import sys
from collections.abc import Iterable, Sequence


def print_message(text: str) -> None:
    """Print a message on standard error, so that standard output holds only results."""
    print(text, file=sys.stderr, flush=True)


def print_notes(notes: Iterable[str], warnings: Sequence[str] = ()) -> None:
    """Print each distinct note and warning once. A text that is both counts as a warning."""
    for text in dict.fromkeys([*notes, *warnings]):
        label = "warning" if text in warnings else "note"
        print_message(f"{label}: {text}")


def print_table(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> None:
    """Print rows in columns. Those whose index is in `left` are aligned left, the others right.

    A row with fewer cells than the first is a heading, and does not widen the columns.
    """
    full = (row for row in rows if len(row) == len(rows[0]))
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    for row in rows:
        cells = [
            cell.ljust(widths[index]) if index in left else cell.rjust(widths[index])
            for index, cell in enumerate(row)
        ]
        print("  ".join(cells).rstrip())
