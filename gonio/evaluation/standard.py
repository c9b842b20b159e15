"""The calibrated standard that a relative bench compares the sample with."""

from dataclasses import dataclass

import numpy as np

from gonio.evaluation.tabulated import TabulatedSpectra
from gonio.geometry.angles import Geometry
from gonio.model.arrays import Floats


@dataclass(frozen=True)
class Standard:
    """The calibrated BRDF of a standard.

    Attributes:
        table: Three columns in 1/sr: the BRDF, the part of its standard uncertainty that all
            wavelengths share, and the part that is independent between them.
        geometry: The geometry in which the standard is read, or None for that of each point.
        simulated: Whether the values come from a simulated run.
    """

    table: TabulatedSpectra
    geometry: Geometry | None
    simulated: bool = False

    def angles_for(self, angles_deg: Floats) -> Floats:
        """Return the standard's geometry for each of the sample's geometries (N, 4)."""
        if self.geometry is None:
            return angles_deg
        return np.broadcast_to(np.array(self.geometry), angles_deg.shape)

    def at(self, angles_deg: Floats, wavelength_nm: Floats) -> Floats:
        """Return the table's columns (N, 3) for the sample's geometries and wavelengths."""
        return self.table.at(self.angles_for(angles_deg), wavelength_nm)
