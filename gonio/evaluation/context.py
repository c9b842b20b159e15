"""All that an evaluation knows besides the readings."""

from dataclasses import dataclass

from gonio.config.bench import Bench
from gonio.evaluation.standard import Standard
from gonio.evaluation.tabulated import Tabulated
from gonio.model.points import Points
from gonio.model.quantities import DEFAULT_QUANTITY, Quantity
from gonio.tables import Fluorescence


@dataclass(frozen=True)
class Context:
    bench: Bench
    points: Points
    bandwidth_nm: float
    quantity: Quantity = DEFAULT_QUANTITY
    slopes: str = "neighbours"
    slope_step_deg: float = 1.0
    target_u_rel: float | None = None
    uniformity_rel: float | None = None
    standard: Standard | None = None
    stokes: Tabulated | None = None  # s1 and s2 of the reflected light
    fluorescence: Fluorescence | None = None
    size_mm: tuple[float, ...] | None = None  # of the sample

    @property
    def same_geometry(self) -> bool:
        """The standard is read in each geometry of the sample."""
        return self.standard is not None and self.standard.geometry is None
