"""The calibrated standard that a relative bench compares the sample with."""

from dataclasses import dataclass

import numpy as np

from gonio.evaluation.tabulated import Tabulated
from gonio.geometry.angles import Geometry
from gonio.model.arrays import Floats


@dataclass(frozen=True)
class Standard:
    # Columns, all in 1/sr: the BRDF, the u that all wavelengths share, and the u of each alone.
    table: Tabulated
    geometry: Geometry | None  # None: that of each point
    simulated: bool = False

    def angles_for(self, angles_deg: Floats) -> Floats:
        if self.geometry is None:
            return angles_deg
        return np.broadcast_to(np.array(self.geometry), angles_deg.shape)

    def at(self, angles_deg: Floats, wavelength_nm: Floats) -> Floats:
        return self.table.at(self.angles_for(angles_deg), wavelength_nm)
