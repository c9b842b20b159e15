"""What a scan's uncertainty budget will hold, as far as that is known before measuring."""

from typing import NamedTuple


class Forecast(NamedTuple):
    """How each effect will be accounted for, and what the probes cost.

    An effect is listed under each state that it has at some point. One that does not apply is not
    listed. The sample's values are not known yet, so a bright white one may fare better.

    Attributes:
        measured: The effects that will come from readings or from the bench file's values.
        bounded: Those that will be in the budget by a limit on their size.
        incomplete: Those that will be missing and may matter, which raises `incomplete-budget`.
        not_evaluated: The others that will be missing, because neither file states them.
        probes: The number of probes.
        probes_s: The estimated time that they add, in seconds.
    """

    measured: tuple[str, ...]
    bounded: tuple[str, ...]
    incomplete: tuple[str, ...]
    not_evaluated: tuple[str, ...]
    probes: int
    probes_s: float
