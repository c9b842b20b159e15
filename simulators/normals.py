"""Seeded noise for the simulators of meters."""

from collections.abc import Iterator
from itertools import repeat

from gonio.simulators.hardware import Hardware


def normals(hardware: Hardware, name: str) -> Iterator[float]:
    """Yield standard normal draws without end, or zeros on an ideal bench.

    Args:
        hardware: The simulator's `hardware`, which holds the seed.
        name: The name of this stream of noise, usually the instrument's. Streams with different
            names are independent.

    Yields:
        Numbers with a mean of 0 and a standard deviation of 1.
    """
    if hardware.ideal:
        yield from repeat(0.0)
    generator = hardware.noise(name)
    while True:  # one numpy call for each reading would cost more than the reading
        yield from generator.standard_normal(1024).tolist()
