"""The `Table` that every reader starts from: columns found by name, as text or as numbers."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gonio.errors import RefusedError
from gonio.geometry.angles import Floats
from gonio.tables.headers import UNITS, Header, parse_header, plain
from gonio.tables.rows import NUMBER

Texts: TypeAlias = np.ndarray[Any, Any]  # an array of strings
Column: TypeAlias = str | int  # a column's name, in any usual spelling, or its position

_EMPTY = ("", "nan", "n/a", "#n/a", "na", "-", "–", "—")
# A number such as 1,100 or 1.100, whose mark could be decimal or a thousands separator.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_WITH_UNIT = re.compile(
    r"'?([+-]?(?:(?:\d{1,3}(?: \d{3})+|\d+)(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?) ?([^\d\s]{0,12})"
)
_TRUE = ("true", "yes", "y", "1", "1.0", "x", "wahr", "ja", "vrai", "oui")
_FALSE = ("false", "no", "n", "0", "0.0", "falsch", "nein", "faux", "non")


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a user's table, as text, with methods that convert and check them.

    A method's `column` is a position, or a name in any spelling that gives the same `Header.key`.

    Attributes:
        name: The file's name, for messages.
        headers: The header of each column.
        columns: The cells of each column.
        line: The line of each row in the file, counted from 1.
        remarks: The file's own text around the table: titles, comments and footer.
        notes: What was assumed or skipped in reading the file, to be shown to the user.
    """

    name: str
    headers: tuple[Header, ...]
    columns: tuple[Texts, ...]
    line: NDArray[np.int64]
    remarks: tuple[str, ...]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.line)

    def has(self, name: str) -> bool:
        """Whether there is a column of this name."""
        return bool(self._matching(name))

    def index(self, column: Column) -> int:
        """Return a column's position. Refuse a name that matches no column, or several."""
        if isinstance(column, int):
            return column
        found = self._matching(column)
        if len(found) == 1:
            return found[0]
        if found:
            both = " and ".join(self.label(i) for i in found[:2])
            raise RefusedError(f"{self.name}: {both} could both be {column}; remove or rename one")
        raise RefusedError(f"{self.name} has no column {column!r}; {self.describe()}")

    def describe(self) -> str:
        """Return a clause that lists the columns, for a message about a missing one."""
        names = [header.text for header in self.headers if header.text]
        if not names:
            return "it has no header line"
        if len(names) > 30:
            names = [*names[:30], "…"]
        return f"its columns are {', '.join(names)}"

    def label(self, column: Column) -> str:
        """Return what messages call a column: its header in quotes, or else its number."""
        index = self.index(column)
        return repr(self.headers[index].text) if self.headers[index].text else f"column {index + 1}"

    def unit(self, column: Column) -> str:
        """Return the unit of the header or else of the first filled cell, in lower case, or ""."""
        index = self.index(column)
        first = next(filter(None, self.columns[index]), "")
        return self.headers[index].unit or _split_unit(first)[1]

    def is_percent(self, column: Column) -> bool:
        """Whether a column's unit is percent."""
        return UNITS.get(self.unit(column)) == UNITS["%"]

    def texts(self, column: Column) -> Texts:
        """Return a column's cells as text.

        An apostrophe that keeps a spreadsheet from taking text for a formula is removed.
        """
        cells = self.columns[self.index(column)].copy()
        for row in np.flatnonzero(np.strings.startswith(cells, "'")):
            if cells[row].lstrip("'").startswith(tuple("=+-@")):
                cells[row] = cells[row][1:]
        return cells

    def numbers(self, column: Column, *, required: bool = False) -> Floats:
        """Return a column as finite numbers. An empty cell is NaN, or is refused if `required`.

        If `column` is a name that ends in a unit, such as `time_s`, the numbers are converted to
        it.
        """
        values = self._parse(column)
        if required:
            self.refuse(np.isnan(values), "has no value", column)
        self.refuse(np.isinf(values), "is not a finite number", column)
        if isinstance(column, str) and (wanted := parse_header(column).unit) in UNITS:
            return self.converted(values, column, wanted)
        return values

    def converted(self, values: Floats, column: Column, wanted: str) -> Floats:
        """Convert values from their column's unit, if it states one, to the unit `wanted`."""
        kind, size = UNITS[wanted]
        stated = self.unit(column) or wanted
        if UNITS.get(stated, ("", 0))[0] != kind:
            raise RefusedError(
                f"{self.name}: {self.label(column)} is in {stated!r}; give it in {wanted}"
            )
        return scaled(values, UNITS[stated][1] / size)

    def booleans(self, column: Column, *, empty: bool) -> NDArray[np.bool_]:
        """Return a column of yes and no, in any usual wording. An empty cell counts as `empty`."""
        words = np.strings.lower(self.texts(column))
        yes, no = is_one_of(words, _TRUE), is_one_of(words, _FALSE)
        self.refuse(~yes & ~no & (words != ""), "is neither true nor false", column)
        return ~no if empty else yes

    def where(self, keep: NDArray[np.bool_]) -> "Table":
        """Return the table of the rows where `keep` is true."""
        columns = tuple(cells[keep] for cells in self.columns)
        return Table(self.name, self.headers, columns, self.line[keep], self.remarks, self.notes)

    def refuse(self, bad: NDArray[np.bool_], cause: str, column: Column | None = None) -> None:
        """Raise a `RefusedError` for the first row where `bad` is true, if there is one.

        The message names the file and the line. With a `column` it quotes the cell, and `cause`
        continues that sentence, as in "is negative".
        """
        if not bad.any():
            return
        row = int(np.argmax(bad))
        if column is not None:
            cell = self.columns[self.index(column)][row][:60]
            subject = f"{cell!r} in {self.label(column)}" if cell else self.label(column)
            cause = f"{subject} {cause}"
        raise RefusedError(f"{self.name}, line {self.line[row]}: {cause}")

    def _matching(self, name: str) -> list[int]:
        key = parse_header(name).key
        return [i for i, header in enumerate(self.headers) if header.key == key]

    def _parse(self, column: Column) -> Floats:
        """Parse a column as numbers, all at once if its cells are plain numbers."""
        cells = self.columns[self.index(column)]
        if self._has_both_decimal_marks:
            self.refuse(
                np.array([_MAYBE_THOUSANDS.fullmatch(cell) is not None for cell in cells]),
                "may hold a thousands separator, since the file has numbers with both . and ,; "
                "write all with one decimal mark and no separator",
                column,
            )
        values = np.full(len(cells), np.nan)
        filled = cells != ""
        text = cells[filled]
        if not (np.strings.find(text, "_") >= 0).any():  # Python reads 1_0 as 10
            try:
                values[filled] = text.astype(float)
                return values
            except ValueError:
                pass
        return self._parse_cell_by_cell(column)

    def _parse_cell_by_cell(self, column: Column) -> Floats:
        """Parse a column with decimal commas, units in its cells, or cells that are not numbers."""
        cells, unit = self.columns[self.index(column)], self.unit(column)
        unit_in_header = bool(self.headers[self.index(column)].unit)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells.tolist()):
            number, cell_unit = _split_unit(cell)
            same_unit = UNITS.get(cell_unit, cell_unit) == UNITS.get(unit, unit)
            if number and (same_unit or (unit_in_header and not cell_unit)):
                values[row] = float(number.replace(",", "."))
            elif cell.lower() not in _EMPTY:
                cause = "is not in the unit of its column" if number else "is not a number"
                self.refuse(np.arange(len(cells)) == row, cause, column)
        # Beside 900, the cell 1,100 is more likely 1100 than 1.1.
        commas = np.strings.find(cells, ",") >= 0
        if (np.abs(values[~commas]) >= 100).any() and all(
            map(_MAYBE_THOUSANDS.fullmatch, cells[commas])
        ):
            self.refuse(commas, "may hold a thousands separator; write it without", column)
        return values

    @cached_property
    def _has_both_decimal_marks(self) -> bool:
        """Whether the table has numbers with a comma as well as numbers with a point."""
        return all(
            any(
                NUMBER.fullmatch(cell)
                for cells in self.columns
                for cell in cells[np.strings.find(cells, mark) >= 0][:1000]
            )
            for mark in ",."
        )


def _split_unit(cell: str) -> tuple[str, str]:
    """Split a cell such as `1 100 nm` into number and unit. Both are "" if it is not a number."""
    match = _NUMBER_WITH_UNIT.fullmatch(cell if cell.isascii() else plain(cell))
    if match is None or (match[2] and match[2].lower() not in UNITS):
        return "", ""
    return match[1].replace(" ", ""), match[2].lower()


def is_one_of(texts: Texts, words: tuple[str, ...]) -> NDArray[np.bool_]:
    """Return for each text whether it equals one of the words."""
    return np.asarray(np.logical_or.reduce([texts == word for word in words]))


def scaled(values: Floats, factor: float) -> Floats:
    """Multiply by a unit's factor and round to 14 digits, so that 0.55 µm is exactly 550 nm.

    Without the rounding, a table's wavelength would not match the same one in a scan.
    """
    if factor == 1:
        return values
    return np.array([float(f"{value * factor:.14g}") for value in values.tolist()])
