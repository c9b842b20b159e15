"""What the drivers of lamp supplies share: their ratings and their protections."""

from abc import ABC
from collections.abc import Mapping

from gonio.devices.drivers.kinds import Supply
from gonio.devices.drivers.readback import as_finding, decode_flags
from gonio.devices.faults import FaultError
from gonio.devices.links.tasks import Task
from gonio.errors import RefusedError

# The over-voltage protection must lie at least 5 % above the set voltage.
_PROTECTION_REL = 1.1
_MIN_PROTECTION_REL = 0.125  # of the rating


class RatedSupply(Supply, ABC):
    """A supply that checks settings against its rating, and reports tripped protections.

    Attributes:
        rated_v: The highest output voltage.
        rated_a: The highest output current.
    """

    rated_v = rated_a = 0.0

    def inspect(self) -> Task[list[str]]:
        try:
            state = yield from self.state()
        except FaultError as fault:
            return [as_finding(self, fault)]
        if state.on and not state.constant_current:
            return ["is on, but not at constant current; check the lamp and its leads"]
        return []

    def set_rating(self, rated_v: float, rated_a: float) -> None:
        """Store the rating, and refuse the bench file if a lamp on this supply needs more."""
        self.rated_v, self.rated_a = rated_v, rated_a
        for name, source in self.bench.sources.items():
            lamp = source.lamp
            if not lamp or lamp.supply != self.name:
                continue
            if lamp.compliance_v > rated_v or lamp.current_a > rated_a:
                raise self.bench.files.refuse(
                    ("sources", name, "lamp"),
                    f"needs {lamp.compliance_v:g} V and {lamp.current_a:g} A, but {self.name!r} "
                    f"is rated for {rated_v:g} V and {rated_a:g} A",
                )

    def protection_v(self, compliance_v: float) -> float:
        """Return the over-voltage protection level that suits a compliance voltage."""
        self.check_rating(compliance_v, self.rated_v, "V")
        return round(max(_PROTECTION_REL * compliance_v, _MIN_PROTECTION_REL * self.rated_v), 2)

    def check_rating(self, value: float, rating: float, unit: str) -> None:
        """Refuse a setting that is negative or above the rating."""
        if not 0 <= value <= rating:
            raise RefusedError(f"{self.name}: {value:g} {unit} is outside 0 to {rating:g} {unit}")

    def check_trips(self, status: int, meanings: Mapping[int, str]) -> None:
        """Raise a fault if a status word has the bit of any protection in `meanings`."""
        if trips := decode_flags(status, meanings):
            raise FaultError(
                f"{self.name}: has shut down on {' and '.join(trips)}. Check the lamp, its leads "
                "and the supply's cooling, then clear the protection at the supply"
            )
