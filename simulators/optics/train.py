"""What the auxiliary stages have put into the beam."""

import math
from collections.abc import Mapping

from gonio.config.optics import DetectorSection, Insert, SourceSection
from gonio.simulators.hardware import Hardware

_POSITION_TOLERANCE = 1.0  # mm or degrees
_DEPTH_OF_FOCUS = 3.0  # in the unit of the lenses' axes


class OpticalTrain:
    """The source, detector, inserts and focus that the stages have set at one moment."""

    def __init__(self, hardware: Hardware, time_s: float) -> None:
        self._hardware, self._bench, self._time_s = hardware, hardware.bench, time_s
        self.wavelength_nm = self.position("wavelength")

    def position(self, mover: str) -> float:
        """Return where a mover with one coordinate is."""
        return self._hardware.movers[mover].at(self._time_s)[0]

    def stands_at(self, stages: Mapping[str, float]) -> bool:
        """Return whether all those axes are at those positions."""
        return all(
            abs(self.position(axis) - at) <= _POSITION_TOLERANCE for axis, at in stages.items()
        )

    def chosen(self, entries: Mapping[str, SourceSection | DetectorSection]) -> str | None:
        """Return the name of the source or detector that is in the beam, if any.

        Where the stages do not tell several apart, the band of the present wavelength does.
        """
        names = [name for name, entry in entries.items() if self.stands_at(entry.stages)]
        if len(names) > 1:
            for band in self._bench.bands:
                if band.range_nm[0] <= self.wavelength_nm <= band.range_nm[1]:
                    is_source = isinstance(entries[names[0]], SourceSection)
                    if (name := band.source if is_source else band.detector) in names:
                        return name
        return names[0] if names else None

    def source(self) -> str | None:
        """Return the name of the source that is lit and in the beam, if any."""
        sources, current_a = self._bench.sources, self._hardware.current_a
        lit = {
            name: source
            for name, source in sources.items()
            if source.lamp is None or current_a.get(source.lamp.supply)
        }
        return self.chosen(lit)

    def inserted(self, insert: Insert | None) -> bool | None:
        """Return whether an insert is in the beam, or None if it is neither in nor out."""
        if insert is None or (insert.stages_out and self.stands_at(insert.stages_out)):
            return False
        return True if self.stands_at(insert.stages_in) else None

    def blur(self) -> float:
        """Return the spot's size over its size in focus, from the positions of the lenses."""
        defocus = [
            math.hypot(*(self.position(axis) - at for axis, at in band.stages.items()))
            for band in self._bench.bands
            if band.range_nm[0] <= self.wavelength_nm <= band.range_nm[1]
        ]
        return round(math.hypot(1.0, min(defocus, default=0.0) / _DEPTH_OF_FOCUS), 4)
