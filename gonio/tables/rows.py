"""Splitting a text file or an xlsx workbook into rows of cells.

The content decides the format and the separator, never the file's extension. Every cell is text at
this stage, also in a workbook.
"""

import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from gonio.errors import RefusedError
from gonio.tables.headers import is_unit
from gonio.tables.text import MAX_BYTES, check_size, decode_noting

MAX_COLUMNS = 20_000
MAX_LINES = 5_000_000
MAX_CELLS = 50_000_000
HEAD_LINES = 500  # the header and the first row of data must be among this many filled lines
NUMBER = re.compile(r"[+\-−]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+\-−]?\d+)?\s?%?")
_COMMENT_MARKS = ("#", "//", "!", '"#')
# A quoted text, or a run of characters in which only brackets may hold spaces.
_WORD = re.compile(r'"[^"]*"|(?:[(\[][^()\[\]]*[)\]]|\S)+')
_EXCEL_ERROR = re.compile(r"#[A-Z/0]{3,}[!?]?$")  # such as #DIV/0!, which is not a comment


class SplitFile(NamedTuple):
    """A file's rows, before anything is known about their meaning.

    Attributes:
        cells: Yields each row's line number and cells. A comment line has "#" as its first cell,
            followed by the comment's text, split like any other row.
        separator: What separates the cells: " " for any white space, and "" in a workbook.
        notes: What was assumed in reading the file.
    """

    cells: Iterator[tuple[int, list[str]]]
    separator: str
    notes: tuple[str, ...]


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or comma and perhaps a percent sign."""
    return NUMBER.fullmatch(cell.strip()) is not None


def parse_number(cell: str, name: str, line: int) -> float:
    """Parse a finite number with a decimal point or comma, or refuse the file's line."""
    if is_number(cell) and "%" not in cell:
        value = float(cell.replace(",", ".").replace("−", "-"))
        if math.isfinite(value):
            return value
    raise RefusedError(f"{name}, line {line}: {cell[:60]!r} is not a number")


def is_workbook(data: bytes) -> bool:
    """Whether the bytes begin like an Excel workbook: xlsx (a zip archive) or the older xls."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def split_rows(data: bytes, name: str) -> SplitFile:
    """Split a text file or a workbook into rows of cells."""
    check_size(len(data), name)
    if is_workbook(data):
        return _split_workbook(data, name)
    text, notes = decode_noting(data, name)
    if text.count("\n") > MAX_LINES:
        raise RefusedError(f"{name} has more than the limit of {MAX_LINES:,} lines")
    lines = _frm4soc_panel_section(text, name).split("\n")
    # Excel's way to state the separator is a first line such as sep=;
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _guess_separator(lines)
    if separator == " ":
        return SplitFile(enumerate(map(_split_at_spaces, lines), 1), separator, notes)
    return SplitFile(_split_delimited(lines, separator, name), separator, notes)


def _frm4soc_panel_section(text: str, name: str) -> str:
    """Reduce an FRM4SOC calibration file to its panel's table. Other text is left as it is.

    FRM4SOC is a format for the calibration of field radiometers and their reflectance panels.
    The table is given a header, and keeps its line numbers for messages.
    """
    start = re.search(r"(?i)\[PANELDATA\].*", text)
    if start is None:
        return text
    end = re.search(r"(?i)\[END_OF_PANELDATA\]", text[start.end() :])
    if end is None:
        raise RefusedError(f"{name} is cut short: [END_OF_PANELDATA] is missing")
    header = "wavelength(nm) bandwidth(nm) reflectance uncertainty(%,k=2)"
    rows = text[start.end() :][: end.start()].replace("\t", " ")
    return "\n" * text.count("\n", 0, start.start()) + header + rows


def _guess_separator(lines: list[str]) -> str:
    """Return the separator of the cells, or " " for any white space.

    It is judged from the last lines with numbers, since titles come first and may hold anything.
    """
    sample = _last_numeric_lines(lines)
    for mark in ";\t|":
        marked = [line for line in sample if mark in line.strip("\t")]
        if not marked:
            continue
        if mark == "\t" and _mixes_tabs_and_spaces(sample, marked):
            # Two tabs in a row may enclose an empty cell, which splitting at spaces would lose.
            if len({len(line.split()) for line in marked[:5]}) == 1 and "\t\t" not in marked[0]:
                return " "
        elif len(marked) >= len(sample) / 2:
            return mark
    # A comma may be a decimal mark, so choose what makes the most cells numbers.
    scores = {mark: sum(_numeric_fraction(line, mark) for line in sample) for mark in ";\t, "}
    return max(", ;\t", key=lambda mark: scores[mark])


def _last_numeric_lines(lines: list[str]) -> list[str]:
    """Return up to 200 lines with numbers, last first, without comments or quoted text."""
    with_digits = (line[:2000].strip(" ") for line in reversed(lines) if re.search(r"\d", line))
    uncommented = (line for line in with_digits if not line.startswith(_COMMENT_MARKS))
    sample = [re.sub(r'"([^"]*)"', _placeholder, line) for line in islice(uncommented, 200)]
    return [line for line in sample if any(map(is_number, re.split(r"[\s;,|:/°]", line)))]


def _mixes_tabs_and_spaces(sample: list[str], with_tabs: list[str]) -> bool:
    """Whether these are columns of numbers that were aligned by hand, with tabs and spaces."""

    def only_numbers(line: str) -> bool:
        return all(map(is_number, line.split()))

    rows = (line for line in sample if "\t" in line or only_numbers(line))
    padded = any(re.search(r"\d +[-\d]|\t\t\d", line) for line in rows)
    return padded and all(map(only_numbers, with_tabs[:5]))


def _placeholder(match: re.Match[str]) -> str:
    """Replace a quoted cell by one character, so that separators inside it are not counted."""
    return "0" if re.search(r"\d", match[1]) else "x"


def _numeric_fraction(line: str, mark: str) -> float:
    """Return the fraction of cells that are numbers if the line is split at `mark`."""
    cells = line.split() if mark == " " else line.split(mark)
    return sum(map(is_number, cells)) / len(cells) if len(cells) > 1 else 0.0


def _comment_text(line: str) -> str | None:
    """Return a comment line's text without its mark, or None if the line is not a comment."""
    return line.lstrip(' "#/!') if line.lstrip(" ").startswith(_COMMENT_MARKS) else None


def _split_at_spaces(line: str) -> list[str]:
    """Split a line at white space. A unit such as `(nm)` or `%` stays with the word before it."""
    if (comment := _comment_text(line)) is not None:
        return ["#", *_split_at_spaces(comment)] if _comment_text(comment) is None else ["#"]
    words: list[str] = []
    for word in _WORD.findall(line):
        if words and not is_unit(words[-1]) and (word[0] in "([" or word in ("%", "nm")):
            words[-1] += f" {word}"
        else:
            words.append(word.strip('"'))
    return words


def _split_delimited(
    lines: list[str], separator: str, name: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each CSV row. A quoted cell may span several lines."""

    def prepared() -> Iterator[str]:
        for line in lines:
            if line.lstrip(" ").startswith(_COMMENT_MARKS):
                line = f"#{separator}{_comment_text(line)}".replace('"', "")
            yield line + "\n"
        yield "\n"  # this extra line becomes part of a row only if a quotation is still open

    reader = csv.reader(prepared(), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise RefusedError(f"{name}, line {start}: a quotation mark is never closed")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise RefusedError(
            f"{name}, line {start}: a cell is too long, or a quotation mark is never closed"
        ) from None


def _split_workbook(data: bytes, name: str) -> SplitFile:
    """Return the rows of a workbook's table. Refuse a workbook that is damaged or too big."""
    if not data.startswith(b"PK"):
        raise RefusedError(f"{name} is an old or password-protected workbook; save it as xlsx")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise RefusedError(f"{name} unpacks to more than {MAX_BYTES // 2**20} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which we do not read
            sheets = _read_sheets(data, name)
    except RefusedError:
        raise
    except Exception:  # openpyxl passes on whatever zip, zlib and XML raise
        raise RefusedError(f"{name} is damaged, or is no xlsx workbook; save it again") from None
    return _only_table(sheets, name)


def _only_table(sheets: dict[str, list[list[str]]], name: str) -> SplitFile:
    """Return the rows of the one sheet that holds a table, or else of the first sheet."""
    tables = [title for title, rows in sheets.items() if _holds_table(rows)] or list(sheets)[:1]
    if len(tables) > 1:
        raise RefusedError(
            f"{name} has tables on several sheets ({', '.join(tables)}); "
            "save the one to read as a file of its own"
        )
    notes = (f"read the sheet {tables[0]!r}",) if len(sheets) > 1 else ()
    return SplitFile(enumerate(sheets[tables[0]] if tables else [], 1), "", notes)


def _cell_text(cell: Any) -> str:
    """Return a workbook's cell as text, and one formatted as percent the way it is displayed.

    A cell that shows 98 % holds 0.98, which would be misread under a header that says (%).
    """
    if type(cell.value) in (int, float):
        format_without_literals = re.sub(r'"[^"]*"|\\.', "", cell.number_format)
        if "%" in format_without_literals:
            return f"{cell.value * 100:.15g}%"
    return "" if cell.value is None else str(cell.value)


def _holds_table(rows: list[list[str]]) -> bool:
    """Whether a sheet has at least two rows of several cells with a number among them."""
    return sum(len(row) > 1 and any(map(is_number, row)) for row in rows[:HEAD_LINES]) > 1


def _read_sheets(data: bytes, name: str) -> dict[str, list[list[str]]]:
    """Return the rows of each sheet that is not empty, by the sheet's title."""
    from openpyxl import load_workbook

    sheets: dict[str, list[list[str]]] = {}
    count = 0
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = []
        for values in sheet.iter_rows():
            # A row counts as at least this many cells, which also enforces the limit on lines.
            count += max(len(values), MAX_CELLS // MAX_LINES)
            if count > MAX_CELLS:
                raise RefusedError(f"{name} has more than the limit of {MAX_CELLS:,} cells")
            cells = [_cell_text(cell) for cell in values]
            if cells and cells[0].startswith("#") and not _EXCEL_ERROR.match(cells[0]):
                cells = ["#", cells[0].lstrip("# "), *cells[1:]]
            rows.append(cells)
        if any(map(any, rows)):
            sheets[sheet.title] = rows
    book.close()
    return sheets
