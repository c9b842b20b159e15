"""Finding the table among a file's rows.

From the top, a file may have titles, a header, a row of units, the rows of data and a footer, with
comments anywhere. Only the data is required. The header is recognized by the names of known
quantities or, failing that, by standing just above the first row of numbers.
"""

import re
from collections.abc import Iterable
from itertools import chain, islice, zip_longest
from statistics import mode

import numpy as np

from gonio.errors import RefusedError
from gonio.tables.headers import KNOWN, is_unit, parse_header
from gonio.tables.rows import HEAD_LINES, MAX_CELLS, MAX_COLUMNS, SplitFile, is_number, split_rows
from gonio.tables.table import Table, Texts

Row = tuple[int, list[str]]  # the line's number, and its cells
_CHUNK_ROWS = 500  # rows are packed into arrays as they come, which takes less memory than lists


def read_table(data: bytes, name: str) -> Table:
    """Read a table from CSV, TSV, columns of text or an xlsx workbook."""
    return _build_table(split_rows(data, name), name, None)


def read_head(data: bytes, name: str) -> Table:
    """Read only the header and the first row, which is enough to tell the kind of table."""
    return _build_table(split_rows(data, name), name, 1)


def _build_table(rows: SplitFile, name: str, max_rows: int | None) -> Table:
    """Build the table from a file's rows, leaving out columns with neither header nor content."""
    filled = (row for row in rows.cells if "".join(row[1]).strip())
    head = [(line, [cell.strip() for cell in cells]) for line, cells in islice(filled, HEAD_LINES)]
    if not head:
        raise RefusedError(f"{name} is empty")
    header_at, start = _find_header(head, name)
    header = [] if header_at is None else _without_trailing_blanks(_uncommented(head[header_at][1]))
    if header and start < len(head) and _is_unit_row(head[start][1]):
        header = _with_units(header, _uncommented(head[start][1]))
        start += 1
    width = len(header) or _width_without_header(head[start:])
    if width > MAX_COLUMNS:
        raise RefusedError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns")
    titles = head[:start] if header_at is None else head[:header_at]
    remarks = [" ".join(cells).strip() for _, cells in titles]
    notes = list(rows.notes)
    body: Iterable[Row] = chain(head[start:], filled)
    if max_rows:
        body = islice((row for row in body if row[1][0] != "#"), max_rows)
    lines, cells = _read_body(body, header, width, rows.separator, name, remarks, notes)
    header = header or [""] * width
    used = [i for i in range(width) if header[i] or (cells[:, i] != "").any()]
    return Table(
        name=name,
        headers=tuple(parse_header(header[i]) for i in used),
        columns=tuple(cells[:, i] for i in used),
        line=np.array(lines, dtype=np.int64),
        remarks=tuple(remarks),
        notes=tuple(notes),
    )


def _with_units(header: list[str], unit_row: list[str]) -> list[str]:
    """Append to each header, in brackets, the unit that stands below it."""
    units = (unit.strip("()[]") for unit in unit_row)
    pairs = zip_longest(header, units, fillvalue="")
    return _without_trailing_blanks([f"{text} ({unit})" if unit else text for text, unit in pairs])


def _width_without_header(rows: list[Row]) -> int:
    """Return the first row's number of cells, or the usual number if the first row has fewer."""
    widths = [
        len(_without_trailing_blanks(cells)) for _, cells in rows if _begins_with_number(cells)
    ]
    return max(len(_without_trailing_blanks(rows[0][1])), mode(widths or [0]))


def _uncommented(cells: list[str]) -> list[str]:
    """Return the cells without the "#" that marks a comment."""
    return cells[1:] if cells[0] == "#" else cells


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _is_unit_row(cells: list[str]) -> bool:
    """Whether a row has no numbers, and at least half of its entries are units.

    Entries such as `-` and `(1)`, which stand for no unit, are not counted.
    """
    filled = [cell for cell in _uncommented(cells) if cell.strip("-–()[]1")]
    units = [is_unit(cell) for cell in filled]
    if not filled:
        return not any(map(is_number, cells))
    return not any(map(is_number, filled)) and sum(units) >= len(units) / 2


def _begins_with_number(cells: list[str]) -> bool:
    return is_number(next(cell for cell in cells if cell))


def _find_header(head: list[Row], name: str) -> tuple[int | None, int]:
    """Return the index in `head` of the header, if there is one, and of the first row after it."""
    rows = [_without_trailing_blanks(cells) for _, cells in head]
    first_numeric = next((at for at, cells in enumerate(rows) if _is_numeric_row(cells)), None)
    width = _usual_width(rows[first_numeric or 0 :])
    named_at = _row_with_known_names(rows[:first_numeric], width)

    if first_numeric is None:  # every row has some text, or there is only one column
        if named_at is not None:
            return named_at, named_at + 1
        for at, cells in enumerate(rows):
            if len(cells) == width and cells[0] != "#":
                return (None, at) if all(map(is_number, cells)) else (at, at + 1)
        raise RefusedError(f"{name} holds no table")

    if named_at is not None and len(_uncommented(rows[named_at])) == width:
        return named_at, named_at + 1
    start = first_numeric
    if not rows[start][0] and start + 1 < len(rows) and rows[start + 1][0]:
        return start, start + 1  # a matrix, with numbers as headers and an empty corner
    # A damaged first row of data must be refused with its line, not skipped as a title.
    while start > 0 and len(rows[start - 1]) <= width + 1 and _begins_with_number(rows[start - 1]):
        start -= 1
    header_at = _header_just_above(rows[:start], width)
    if header_at is None:
        header_at = named_at
    return (None, start) if header_at is None else (header_at, header_at + 1)


def _is_numeric_row(cells: list[str]) -> bool:
    """Whether a row holds two or more numbers and nothing else."""
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(is_number, filled))


def _usual_width(rows: list[list[str]]) -> int:
    """Return the most common number of cells in the rows that are not comments."""
    widths = [len(cells) for cells in rows if cells[0] != "#"]
    return max(set(widths), key=widths.count, default=0)


def _count_known_names(cells: list[str]) -> int:
    return len({parse_header(cell).key for cell in _uncommented(cells)[:100]} & KNOWN)


def _header_score(cells: list[str]) -> int:
    """Score a row as a header: a point for each known name, and one for not being a comment."""
    score = _count_known_names(cells)
    return score if cells[0] == "#" else score + 1


def _row_with_known_names(rows: list[list[str]], width: int) -> int | None:
    """Return the index of the likeliest header among the rows with two or more known names.

    A title can name quantities too, so a row as wide as the table is preferred.
    """

    def rank(at: int) -> tuple[bool, int]:
        return len(_uncommented(rows[at])) == width, _header_score(rows[at])

    candidates = [at for at, cells in enumerate(rows) if _count_known_names(cells) > 1]
    return max(candidates, key=rank, default=None)


def _header_just_above(rows: list[list[str]], width: int) -> int | None:
    """Return the index of the header among the rows above the data, judged by its position.

    It is a row of text as wide as the table, with nothing but comments or a row of units below
    it. It may be a comment itself, unless that holds a number.
    """
    fitting = [
        at
        for at in reversed(range(len(rows)))
        if len(_uncommented(rows[at])) == width and not _begins_with_number(rows[at])
    ]
    lowest = [at for at in fitting if all(row[0] == "#" for row in rows[at + 1 :])]
    candidates = [at for at in lowest if rows[at][0] != "#" or not any(map(is_number, rows[at]))]
    if not candidates:
        return None
    best = max(candidates, key=lambda at: _header_score(rows[at]))
    if _is_unit_row(rows[best]) and best - 1 in fitting:
        return best - 1
    return best


def _read_body(
    rows: Iterable[Row],
    header: list[str],
    width: int,
    separator: str,
    name: str,
    remarks: list[str],
    notes: list[str],
) -> tuple[list[int], Texts]:
    """Return the line numbers of the rows of data, and their cells as one array.

    Comments and a footer are appended to `remarks`, and what was skipped is reported in `notes`.
    """
    lines: list[int] = []
    chunks: list[Texts] = []
    chunk: list[list[str]] = []
    footer: list[int] = []
    commented: list[int] = []
    all_numbers = False
    for line, cells in rows:
        if cells[0] == "#":
            remarks.append(" ".join(cells))
            if len(cells) > width and any(map(is_number, cells)):
                commented.append(line)
            continue
        if cells == header:
            continue  # the header recurs where files were joined end to end
        if not lines:
            all_numbers = all(map(is_number, cells[:width]))
        elif width > 1 and _is_prose(cells, all_numbers and separator == " "):
            footer.append(line)
            remarks.append(" ".join(cells).strip())
            continue
        if footer:
            raise RefusedError(
                f"{name}, line {footer[0]}: text in the middle of the table; "
                "begin the line with # if it is a comment"
            )
        if len(cells) != width:
            cells = _fit_to_width(cells, width, separator, f"{name}, line {line}")
        lines.append(line)
        chunk.append(cells)
        if len(chunk) == _CHUNK_ROWS:
            if len(lines) * width > MAX_CELLS:
                raise RefusedError(f"{name} has more than the limit of {MAX_CELLS:,} cells")
            chunks.append(_to_array(chunk))
            chunk = []
    if not lines:
        raise RefusedError(f"{name} has a header but no rows")
    if footer:
        notes.append(f"the text from line {footer[0]} on is not part of the table")
    if commented:
        notes.append(f"{len(commented)} row(s) commented out, the first on line {commented[0]}")
    return lines, np.concatenate([*chunks, _to_array(chunk)] if chunk else chunks)


def _is_prose(cells: list[str], spaced_numbers: bool) -> bool:
    """Whether a row is a line of text, such as a footer, rather than data.

    It must not begin like a number, and must have only one cell. In a table of numbers separated by
    spaces (`spaced_numbers`), a sentence is split into words, so it may have several.
    """
    alone = spaced_numbers or not any(cells[1:])
    return alone and re.match(r"\s*[^\d\s.,+\-−]|---", cells[0]) is not None


def _fit_to_width(cells: list[str], width: int, separator: str, place: str) -> list[str]:
    """Drop surplus empty cells or, in a workbook, add missing ones. Refuse any other mismatch."""
    if len(cells) > width and not "".join(cells[width:]).strip():
        return cells[:width]
    if len(cells) < width and not separator:
        return cells + [""] * (width - len(cells))
    advice = ""
    if separator == "," and len(cells) > width:
        advice = "; a cell with a comma in it, such as a decimal comma, needs quotation marks"
    raise RefusedError(f"{place}: {len(cells)} cell(s), but the table has {width} columns{advice}")


def _to_array(rows: list[list[str]]) -> Texts:
    return np.strings.strip(np.array(rows, dtype=np.dtypes.StringDType()))
