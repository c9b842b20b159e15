"""Readers and writers of exchange formats.

A module named `*_in` reads a format, and one named `*_out` writes it. `detect` chooses the reader
for a file, and `export` the writer for a format's name.
"""
