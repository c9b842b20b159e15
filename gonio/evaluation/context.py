"""The settings and tables that an evaluation needs besides the readings."""

from dataclasses import dataclass

from gonio.config.bench import Bench
from gonio.config.sample import Sample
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
        points: All points of the run, including those that only serve the budget.
        bandwidth_nm: The full width of the spectral band at half maximum.
        quantity: What is measured.
        slopes: The source of the BRDF's slopes against angle: "neighbours" for the scan's own
            points and probes, "measure" for further views, or "none".
        target_u_rel: The relative uncertainty from noise above which a point is flagged.
        uniformity_rel: The relative standard deviation over the sample's surface, if it is known.
        standard: The standard of a relative bench.
        stokes: The normalized Stokes parameters s1 and s2 of the light that the sample reflects.
        fluorescence: The sample's table of emission against excitation.
        sample: What the scan file says of the sample, if there is one.
    """

    bench: Bench
    points: Points
    bandwidth_nm: float
    quantity: Quantity = DEFAULT_QUANTITY
    slopes: str = "neighbours"
    target_u_rel: float | None = None
    uniformity_rel: float | None = None
    standard: Standard | None = None
    stokes: TabulatedSpectra | None = None
    fluorescence: Fluorescence | None = None
    sample: Sample | None = None

    @property
    def same_geometry(self) -> bool:
        """Whether the standard is read in each geometry of the sample."""
        return self.standard is not None and self.standard.geometry is None
