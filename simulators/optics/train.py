"""What the auxiliary stages have put into the beam."""

import math
from collections.abc import Mapping

from gonio.config.optics import Detector, Insert, Source
from gonio.simulators.hardware import Hardware

_IN_PLACE = 1.0  # mm or degrees
_DEPTH_OF_FOCUS = 3.0


class OpticalTrain:
    """At one moment."""

    def __init__(self, hardware: Hardware, time_s: float) -> None:
        self._hardware, self._bench, self._time_s = hardware, hardware.bench, time_s
        self.wavelength_nm = self.position("wavelength")

    def position(self, mover: str) -> float:
        return self._hardware.movers[mover].at(self._time_s)[0]

    def holds(self, stages: Mapping[str, float]) -> bool:
        return all(abs(self.position(axis) - at) <= _IN_PLACE for axis, at in stages.items())

    def chosen(self, entries: Mapping[str, Source | Detector]) -> str | None:
        """The one in place. Where stages do not tell several apart, the wavelength's band does."""
        names = [name for name, entry in entries.items() if self.holds(entry.stages)]
        if len(names) > 1:
            for band in self._bench.bands:
                if band.range_nm[0] <= self.wavelength_nm <= band.range_nm[1]:
                    is_source = isinstance(entries[names[0]], Source)
                    if (name := band.source if is_source else band.detector) in names:
                        return name
        return names[0] if names else None

    def source(self) -> str | None:
        sources, current_a = self._bench.sources, self._hardware.current_a
        lit = {
            name: source
            for name, source in sources.items()
            if source.lamp is None or current_a.get(source.lamp.supply)
        }
        return self.chosen(lit)

    def inserted(self, insert: Insert | None) -> bool | None:
        """None while its frame is in the beam."""
        if insert is None or (insert.stages_out and self.holds(insert.stages_out)):
            return False
        return True if self.holds(insert.stages_in) else None

    def blur(self) -> float:
        """The spot's size over its best, from how far the lenses are from this band's focus."""
        misses = [
            math.hypot(*(self.position(axis) - at for axis, at in band.stages.items()))
            for band in self._bench.bands
            if band.range_nm[0] <= self.wavelength_nm <= band.range_nm[1]
        ]
        return round(math.hypot(1.0, min(misses, default=0.0) / _DEPTH_OF_FOCUS), 4)
