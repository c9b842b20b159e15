"""Storing a run: a journal while it is being measured, and an HDF5 (NeXus) file when it has ended.

`writer` writes a run in progress, `runfile` reads and writes whole files, and `run` is what users
get. `header`, `blocks` and `results` each lay out one part of the file.
"""
