"""The sample, as a scan file describes it."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from gonio.config.fields import (
    InputEstimate,
    Name,
    NonNegative,
    Number,
    Positive,
    Relative,
    Section,
    Text,
)

Wedge = Annotated[Number, Field(ge=-10, le=10)]


def _plausible_temperature(estimate: InputEstimate) -> InputEstimate:
    if "value" not in estimate.model_fields_set or not -50 <= estimate.value <= 150:
        raise ValueError("needs a value from −50 to 150 °C")
    return estimate


def _plausible_shift(estimate: InputEstimate) -> InputEstimate:
    if abs(estimate.value) > 2 or estimate.standard_u > 2:
        raise ValueError("needs a value within ±2 nm/K and a u below 2; a red tile has about 0.1")
    return estimate


class Sample(Section):
    """The scan file's `[sample]` section.

    Attributes:
        name: What reports and exports call the sample.
        size_mm: Its diameter, or its width along its x axis and its height, in mm.
        thickness_mm: Its thickness at the centre, in mm.
        wedge_deg: The tilt of its face in degrees: the holder's plane is turned right-handedly
            about x, and then about the holder's y.
        uniformity_rel: The relative standard deviation over its face, as a fraction.
        finish: "matte" or "glossy". It bounds the effects of the angles where they are not
            measured.
        colour: "neutral" for white, grey or black, which bounds the effects of the wavelength
            where they are not measured; or "coloured".
        fluorescent: Whether it fluoresces; None if that is not known.
        temperature_c: Its temperature in °C; None if it is the room's.
        thermochromism_nm_per_k: How far its spectrum moves to longer wavelengths for each kelvin.
        u_speckle_rel: The relative standard uncertainty from speckle, which is new at each point.
        u_translucency_rel: That from light which leaves the sample outside the measured area.
        u_flatness_mrad: That of each of the face's two local tilts, where it is not flat.
        stokes: The path of a Stokes run or table, to correct for the detector's polarization.
        fluorescence: The path of a fluorescence table, to correct for that under broadband light.
        description: Free text.
        customer: Free text.
        simulate: What a simulated bench measures: a built-in sample's name, or a file's path.
        simulate_column: The column to read, where that file has several spectra.
    """

    name: Name
    size_mm: tuple[Positive, ...] = Field(min_length=1, max_length=2)
    thickness_mm: NonNegative
    wedge_deg: tuple[Wedge, Wedge] = (0.0, 0.0)
    uniformity_rel: Relative | None = None
    finish: Literal["matte", "glossy"] | None = None
    colour: Literal["neutral", "coloured"] | None = None
    fluorescent: bool | None = None
    temperature_c: Annotated[InputEstimate, AfterValidator(_plausible_temperature)] | None = None
    thermochromism_nm_per_k: Annotated[InputEstimate, AfterValidator(_plausible_shift)] | None = (
        None
    )
    u_speckle_rel: Relative | None = None
    u_translucency_rel: Relative | None = None
    u_flatness_mrad: Annotated[NonNegative, Field(le=100)] | None = None
    stokes: Name | None = None
    fluorescence: Name | None = None
    description: Text = ""
    customer: Text = ""
    simulate: Name | None = None
    simulate_column: Name | None = None

    @field_validator("size_mm", mode="before")
    @classmethod
    def _number_to_list(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @property
    def is_round(self) -> bool:
        """Whether the sample is a disc, rather than a rectangle."""
        return len(self.size_mm) == 1
