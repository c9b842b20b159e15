"""The sample, as a scan file describes it."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from gonio.config.fields import Name, NonNegative, Number, Positive, Relative, Section, Text

Wedge = Annotated[Number, Field(ge=-10, le=10)]


class Sample(Section):
    name: Name
    # One number is a diameter; two are the width along the sample's x axis and the height.
    size_mm: tuple[Positive, ...] = Field(min_length=1, max_length=2)
    thickness_mm: NonNegative  # at the centre
    # The face is the holder's plane turned right-handedly about x, then about the holder's y.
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
    def _listed(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @property
    def is_round(self) -> bool:
        return len(self.size_mm) == 1
