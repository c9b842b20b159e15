"""How the logarithm of a reflectance can vary with wavelength, as models for `inference`."""

import numpy as np

from gonio.evaluation.inference import Differences, Estimate, Models, cauchy, infer
from gonio.model.arrays import Floats

# Correlation lengths: the bands of a rare earth, the edge of a pigment, and a gentle colour.
_WIDTHS_NM, _WIDTH_PRIOR = (12.0, 45.0, 150.0), (0.004, 0.3, 0.7)
_STRENGTHS = 0.002 * 4.0 ** np.arange(6)  # standard deviations of the logarithm
_MODELS = Models(
    np.vstack([np.outer(_STRENGTHS, part) for part in np.eye(len(_WIDTHS_NM))]),
    np.repeat(_WIDTH_PRIOR, len(_STRENGTHS)),
)
_TABLE_ROWS, _TABLE_NOISE_REL = 6, 1e-4


def infer_spectrum(
    offsets_nm: Floats, differences: Differences, stencil_nm: Floats, stencil: Floats
) -> Estimate:
    """Estimate F weighted sums of a spectrum's differences from its value at each of N points.

    Args:
        offsets_nm: Where the differences were measured, relative to each point: (N, M).
        differences: Those of the logarithm.
        stencil_nm: Where the sums take them, shape (N, Q).
        stencil: Their weights, shape (F, Q).
    """
    size = len(offsets_nm)
    places_nm = np.column_stack([np.zeros(size), offsets_nm * differences.present, stencil_nm])

    def correlations(rows: slice) -> list[Floats]:
        squares = (places_nm[rows, :, None] - places_nm[rows, None]) ** 2
        return [cauchy(squares / width_nm**2) for width_nm in _WIDTHS_NM]

    return infer(
        _MODELS, correlations, np.broadcast_to(stencil, (size, *stencil.shape)), differences
    )


def interpolation_u_rel(known_nm: Floats, known: Floats, wanted_nm: Floats, used: Floats) -> Floats:
    """Return how far off the values `used` may be, which were interpolated in a table.

    It is zero at the table's own wavelengths, and grows with the structure that its rows show.
    """
    count = min(_TABLE_ROWS, len(known_nm))
    first = (np.searchsorted(known_nm, wanted_nm) - count // 2).clip(0, len(known_nm) - count)
    rows = first[:, None] + np.arange(count)
    nearest = first + np.abs(known_nm[rows] - wanted_nm[:, None]).argmin(axis=1)
    offset_nm, logarithm = wanted_nm - known_nm[nearest], np.log(np.maximum(known, 1e-9))
    between = np.abs(offset_nm) > 1e-6
    if not between.any():
        return np.zeros(len(wanted_nm))
    variance = np.full(rows.shape, _TABLE_NOISE_REL**2)
    differences = Differences(
        logarithm[rows] - logarithm[nearest, None],
        variance,
        variance[:, 0],
        rows != nearest[:, None],
    )
    offsets_nm = known_nm[rows] - known_nm[nearest, None]
    estimate = infer_spectrum(offsets_nm, differences, offset_nm[:, None], np.ones((1, 1)))
    missed = np.log(np.maximum(used, 1e-9)) - logarithm[nearest] - estimate.mean[:, 0]
    return np.asarray(np.sqrt(missed**2 + estimate.covariance[:, 0, 0].clip(0)) * between)
