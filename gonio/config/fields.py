"""What every section of a bench or scan file is built from."""

import math
import re
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from gonio.tables.headers import MAX_K

Distribution: TypeAlias = Literal["normal", "rectangular", "triangular", "arcsine"]

# Half-width over standard uncertainty.
_DIVISORS = {"rectangular": math.sqrt(3), "triangular": math.sqrt(6), "arcsine": math.sqrt(2)}


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _ascending(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError(f"must be [low, high], but {span[0]:g} is above {span[1]:g}")
    return span


def _printable(text: str) -> str:
    if re.search(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", text):  # XML cannot hold these
        raise ValueError("has a control character; put text with backslashes in 'single quotes'")
    return text


def _filled(text: str) -> str:
    if not text.strip():
        raise ValueError("is empty")
    return text


def _below_one(value: float) -> float:
    if value >= 1:
        raise ValueError(f"must be a fraction below 1, so 0.001 for 0.1 %; found {value:g}")
    return value


Number: TypeAlias = Annotated[float, BeforeValidator(_not_a_flag)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
NonNegative: TypeAlias = Annotated[Number, Field(ge=0)]
Count: TypeAlias = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1, le=10_000)]
Span: TypeAlias = Annotated[tuple[Number, Number], AfterValidator(_ascending)]
Text: TypeAlias = Annotated[str, Field(max_length=2000), AfterValidator(_printable)]
Name: TypeAlias = Annotated[Text, AfterValidator(_filled)]
CoverageFactor: TypeAlias = Annotated[Number, Field(ge=1, le=MAX_K)]
Relative: TypeAlias = Annotated[NonNegative, AfterValidator(_below_one)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    # Keys that also take a table, which stands for a list.
    shorthands: ClassVar[dict[str, type[BaseModel]]] = {}


class InputEstimate(Section):
    """A value with its standard uncertainty `u`, or the `half_width` of its limits."""

    value: Number = 0.0
    u: NonNegative | None = None
    half_width: NonNegative | None = None
    distribution: Distribution | None = None
    dof: Annotated[Number, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _one_width(self) -> Self:
        if (self.u is None) == (self.half_width is None):
            raise ValueError("give either u or half_width")
        if self.half_width is not None and self.distribution == "normal":
            raise ValueError("a normal distribution has no half_width; give u")
        return self

    @property
    def shape(self) -> Distribution:
        return self.distribution or ("normal" if self.half_width is None else "rectangular")

    @property
    def standard_u(self) -> float:
        if self.half_width is None:
            return self.u or 0.0
        return self.half_width / _DIVISORS[self.shape]


def _above_zero(stated: InputEstimate) -> InputEstimate:
    if stated.value <= 0:
        raise ValueError("needs a value above 0")
    if stated.standard_u >= stated.value:
        raise ValueError("needs an uncertainty below its value, and in the same unit")
    return stated


# A simulated bench takes such slips for the truth, so only real results would show them.
def near_one(factor: float) -> float:
    if not 0.5 <= factor <= 2:
        raise ValueError(f"must be a factor from 0.5 to 2, so 1.002 for +0.2 %; found {factor:g}")
    return factor


def small_share(stated: InputEstimate) -> InputEstimate:
    if abs(stated.value) >= 0.5 or stated.standard_u >= 1:
        raise ValueError("needs a value within ±0.5 and a u below 1, so 0.002 for a factor 1.002")
    return stated


PositiveEstimate: TypeAlias = Annotated[InputEstimate, AfterValidator(_above_zero)]
FractionEstimate: TypeAlias = Annotated[InputEstimate, AfterValidator(small_share)]


class Curve(Section):
    """Values against wavelength, joined by straight lines and never extrapolated."""

    wavelength_nm: tuple[Positive, ...] = Field(min_length=2)
    value: tuple[Number, ...]
    u: tuple[NonNegative, ...] | NonNegative = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        size = len(self.wavelength_nm)
        if len(self.value) != size or (isinstance(self.u, tuple) and len(self.u) != size):
            raise ValueError("wavelength_nm, value and u must have the same length")
        if any(a >= b for a, b in zip(self.wavelength_nm, self.wavelength_nm[1:], strict=False)):
            raise ValueError("wavelength_nm must rise")
        return self
