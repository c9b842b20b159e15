"""Tell BRDF files apart by their content; unrelated formats share extensions."""

import re
from collections.abc import Callable

from gonio.formats.astm_in import read_astm
from gonio.formats.bird_in import read_bird
from gonio.formats.zemax_in import read_zemax
from gonio.tables import BrdfTable, decode_text, has_angles, read_brdf_table
from gonio.tables.rows import is_workbook

Reader = Callable[[bytes, str], BrdfTable]

# Each reader by a pattern that only its format contains.
_READERS: dict[str, Reader] = {
    r'\A\s*\{|"(BRDF|metadata)"\s*:': read_bird,
    r"(?im)^[ \t]*(ScatterType|ScatterRadial|DataBegin)\b": read_zemax,
    r"(?im)^[ \t]*VARS[ \t]": read_astm,
}


def exchange_reader(data: bytes, name: str) -> Reader | None:
    """Return the reader for a BiRD, Zemax or ASTM file, or None for anything else."""
    if is_workbook(data):
        return None
    head = decode_text(data, name)[:1_000_000]
    return next((reader for pattern, reader in _READERS.items() if re.search(pattern, head)), None)


def is_brdf_file(data: bytes, name: str) -> bool:
    """Whether the file gives values by geometry, rather than a plain spectrum."""
    return exchange_reader(data, name) is not None or has_angles(data, name)


def read_brdf_file(data: bytes, name: str) -> BrdfTable:
    """Read a BiRD, Zemax or ASTM file, or a table."""
    return (exchange_reader(data, name) or read_brdf_table)(data, name)
