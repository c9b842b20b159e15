"""The sample, as a scan file describes it."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from gonio.config.fields import Name, NonNegative, Number, Positive, Relative, Section, Text

Wedge = Annotated[Number, Field(ge=-10, le=10)]


class Sample(Section):
    """The scan file's `[sample]` section.

    Attributes:
        name: What reports and exports call the sample.
        size_mm: Its diameter, or its width along its x axis and its height, in mm.
        thickness_mm: Its thickness at the centre, in mm.
        wedge_deg: The tilt of its face in degrees: the holder's plane is turned right-handedly
            about x, and then about the holder's y.
        uniformity_rel: The relative standard deviation over its face, as a fraction.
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
