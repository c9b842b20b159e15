"""Short names for the types of NumPy arrays."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Texts: TypeAlias = NDArray[np.str_]
Mask: TypeAlias = NDArray[np.bool_]
