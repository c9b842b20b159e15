"""Readers for the tables that users bring: certificates, geometry lists, BRDFs and readings.

A file passes through `text` (bytes to text), `rows` (text or workbook to cells), `layout` (which
rows are the header and the data) and `headers` (names and units) to become a `Table`. The other
modules each read one kind of content from a `Table`.

Every reader takes a file's bytes, because a run stores them, and its name, for messages. What a
reader had to assume it lists in the result's `notes`. What is ambiguous or wrong it refuses with a
`RefusedError` that names the file, the line and the cause.
"""

from gonio.tables.angular import (
    BrdfTable,
    GeometryList,
    StokesTable,
    has_angles,
    read_brdf_table,
    read_geometries,
    read_stokes,
)
from gonio.tables.fluorescence import Fluorescence, read_fluorescence
from gonio.tables.layout import read_table
from gonio.tables.readings import Readings, read_readings
from gonio.tables.spectra import Spectrum, read_spectrum
from gonio.tables.table import Table
from gonio.tables.text import decode_text, read_bytes

__all__ = [
    "BrdfTable",
    "Fluorescence",
    "GeometryList",
    "Readings",
    "Spectrum",
    "StokesTable",
    "Table",
    "decode_text",
    "has_angles",
    "read_brdf_table",
    "read_bytes",
    "read_fluorescence",
    "read_geometries",
    "read_readings",
    "read_spectrum",
    "read_stokes",
    "read_table",
]
