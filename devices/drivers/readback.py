"""Checks that an instrument is the expected one and has taken its settings."""

from collections.abc import Mapping

from gonio.devices.drivers.instrument import Instrument
from gonio.devices.faults import FaultError
from gonio.errors import RefusedError

PRINTABLE = r"[ -~]+"


def identified(instrument: Instrument, identity: str, model: str) -> str:
    if model not in identity.upper():
        if instrument.identity:  # it was there before, so this is a very late reply
            instrument.link.fail(f"answered {identity!r} when asked what it is")
        raise FaultError(
            f"{instrument.name}: expected {model}, but {identity!r} answers. "
            "Correct its address or driver in the bench file"
        )
    return identity


def confirm(
    instrument: Instrument, setting: str, wanted: float, found: float, tolerance: float = 0.0
) -> None:
    if not abs(found - wanted) <= tolerance:
        raise FaultError(
            f"{instrument.name}: {setting} reads {found:g} after it was set to {wanted:g}. "
            "Check that the instrument allows this value, and its options in the bench file"
        )


def flagged(status: int, meanings: Mapping[int, str]) -> list[str]:
    return [meaning for mask, meaning in meanings.items() if status & mask]


def index_of(instrument: Instrument, what: str, value: float, offered: tuple[float, ...]) -> int:
    """The place of a setting among those offered. The nearest one is never taken instead."""
    for index, candidate in enumerate(offered):
        if abs(value - candidate) <= 1e-9 * candidate:
            return index
    listed = ", ".join(f"{candidate:g}" for candidate in offered)
    raise RefusedError(f"{instrument.name}: has no {what} of {value:g}; choose from {listed}")


def is_gpib(instrument: Instrument) -> bool:
    return (instrument.entry.address or "").upper().startswith("GPIB")
