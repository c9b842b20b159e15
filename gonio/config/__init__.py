"""Bench, scan, campaign and calibration files as validated types.

Each section of a TOML file is a frozen pydantic model, and its fields are the file's keys. These
types only describe the hardware; `gonio.devices` drives it.
"""
