"""The simulated light: sources, samples, detectors and the errors hidden in them.

`light` answers the instruments. It asks `path` for the signal, which combines the geometry from
`collection` with the spectral integrals from `passband`. `surfaces` models the samples.
"""

from gonio.simulators.optics.samples import BUILT_IN_NAMES, built_in
from gonio.simulators.optics.surfaces import Surface
from gonio.simulators.optics.tabulated import from_brdf_table, from_spectrum, standard_from

__all__ = [
    "BUILT_IN_NAMES",
    "Surface",
    "built_in",
    "from_brdf_table",
    "from_spectrum",
    "standard_from",
]
