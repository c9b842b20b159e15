"""The quantities that a scan can measure, and all that generic code needs to know about each.

Files and the Python interface name a quantity by a string. Other modules look that up here and
ask the object for its properties, so a new quantity is one more entry in `QUANTITIES`. This
module imports no NumPy, because the command line reads it for its help.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gonio.errors import RefusedError, suggest

if TYPE_CHECKING:
    from gonio.model.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """A measured quantity.

    Attributes:
        name: What a scan file's `quantity` and the option `--quantity` call it.
        column: Its column in the results.
        label: Its short name, as on the axis of a plot.
        title: Its full name, as on a certificate.
        symbol: Its symbol in equations and in the heads of tables.
        definition: Completes the sentence "The <quantity> is ...".
        transmitted: The detector is behind the sample, at θr above 90°.
        per_solid_angle: It describes scattered light, of which the aperture takes a part.
            Otherwise the detector follows the regular (unscattered) beam and collects all of it,
            so that the result has no solid angle or cosine in it and depends on θi alone.
        has_radiance_factor: π times its value is the radiance factor β. Only then can it be
            compared with a diffuse standard, or be corrected for fluorescence.
    """

    name: str
    column: str
    label: str
    title: str
    symbol: str
    definition: str
    transmitted: bool = False
    per_solid_angle: bool = True
    has_radiance_factor: bool = False

    @property
    def held_by_edge(self) -> bool:
        """Whether the holder must grip the sample's edge, to leave its back free."""
        return self.transmitted

    @property
    def follows_beam(self) -> bool:
        """Whether the detector's direction is that of the regular beam."""
        return not self.per_solid_angle

    @property
    def unit(self) -> str:
        """The unit as it is printed; empty for a ratio."""
        return "sr⁻¹" if self.per_solid_angle else ""

    @property
    def ascii_unit(self) -> str:
        """The unit as files store it; empty for a ratio."""
        return "1/sr" if self.per_solid_angle else ""

    @property
    def axis_label(self) -> str:
        """The label over the unit, for an axis or the head of a column."""
        return f"{self.label} / {self.unit}" if self.unit else self.label.capitalize()

    @property
    def noun(self) -> str:
        """Its name within a sentence: "BRDF", or "specular reflectance"."""
        return self.label if self.label.isupper() else self.title.lower()

    @property
    def beam_name(self) -> str:
        """What the direction of the regular beam is called."""
        return "straight-through" if self.transmitted else "specular"

    @property
    def beam_condition(self) -> str:
        """The geometries in which the detector looks into the regular beam, for messages."""
        if self.transmitted:
            return "θr = 180° − θi and φr − φi = 180°, as in 6/-174"
        return "θr = θi and φr − φi = 180°, as in 6/-6"

    def into_beam(self, angles_deg: "Floats") -> "Floats":
        """Geometries (N, 4) with the same incidence, and the detector in the regular beam."""
        followed = angles_deg.copy()
        followed[:, 2] = 180 - angles_deg[:, 0] if self.transmitted else angles_deg[:, 0]
        followed[:, 3] = angles_deg[:, 1] + 180
        return followed


BRDF = Quantity(
    name="brdf",
    column="brdf",
    label="BRDF",
    title="Bidirectional reflectance distribution function (BRDF)",
    symbol="f",
    definition="the radiance that the sample reflects into a direction, over its irradiance "
    "from another",
    has_radiance_factor=True,
)
SPECULAR_REFLECTANCE = Quantity(
    name="specular",
    column="reflectance",
    label="reflectance",
    title="Specular reflectance",
    symbol="ρ",
    definition="the flux of the reflected beam over that of the incident beam",
    per_solid_angle=False,
)
BTDF = Quantity(
    name="btdf",
    column="btdf",
    label="BTDF",
    title="Bidirectional transmittance distribution function (BTDF)",
    symbol="f",
    definition="the radiance that the sample transmits into a direction, over its irradiance "
    "from another",
    transmitted=True,
)

QUANTITIES = {each.name: each for each in (BRDF, SPECULAR_REFLECTANCE, BTDF)}
DEFAULT_QUANTITY = BRDF


def quantity_named(name: str) -> Quantity:
    """The quantity that a scan file calls `name`. Raises RefusedError for an unknown one."""
    if name not in QUANTITIES:
        raise RefusedError(f"{name!r} is no quantity; {suggest(name, QUANTITIES)}")
    return QUANTITIES[name]


def quantities_by_column() -> dict[str, Quantity]:
    """The quantities by their columns in the results."""
    return {each.column: each for each in QUANTITIES.values()}


def scattered_quantity(transmitted: bool) -> Quantity:
    """The quantity that describes the light scattered to one side of the sample."""
    return BTDF if transmitted else BRDF
