"""The settings and tables that an evaluation needs besides the readings."""

from dataclasses import dataclass

from gonio.config.bench import Bench
from gonio.evaluation.standard import Standard
from gonio.evaluation.tabulated import TabulatedSpectra
from gonio.model.points import Points
from gonio.model.quantities import DEFAULT_QUANTITY, Quantity
from gonio.tables import Fluorescence


@dataclass(frozen=True)
class Context:
    """What an evaluation knows besides the readings. `context_for` builds it from the files.

    Attributes:
        bench: The bench file, with its calibrations.
        points: All points of the run, including those that only serve for slopes.
        bandwidth_nm: The full width of the spectral band at half maximum.
        quantity: What is measured.
        slopes: The source of the BRDF's slopes against angle: "neighbours" for the scan's own
            points, "measure" for points added for the purpose, or "none".
        slope_step_deg: The distance of those added points.
        target_u_rel: The relative uncertainty from noise above which a point is flagged.
        uniformity_rel: The relative standard deviation over the sample's surface, if it is known.
        standard: The standard of a relative bench.
        stokes: The normalized Stokes parameters s1 and s2 of the light that the sample reflects.
        fluorescence: The sample's table of emission against excitation.
        size_mm: The sample's diameter, or its two sides.
    """

    bench: Bench
    points: Points
    bandwidth_nm: float
    quantity: Quantity = DEFAULT_QUANTITY
    slopes: str = "neighbours"
    slope_step_deg: float = 1.0
    target_u_rel: float | None = None
    uniformity_rel: float | None = None
    standard: Standard | None = None
    stokes: TabulatedSpectra | None = None
    fluorescence: Fluorescence | None = None
    size_mm: tuple[float, ...] | None = None

    @property
    def same_geometry(self) -> bool:
        """Whether the standard is read in each geometry of the sample."""
        return self.standard is not None and self.standard.geometry is None
