"""The corrections for the wavelength's error and for the spectral bandwidth.

Both need derivatives by the wavelength λ, which come from neighbouring wavelengths of the same
view. For a result f, and a true wavelength that is δλ above the nominal one, the first factor is

    1 − δλ f′/f

A triangular band with the full width Δλ at half maximum is corrected by multiplying each signal S
by 1 − (Δλ²/12) S″/S (Santourian et al. 2022, equation 12). With Sr ∝ f Si, the factors of the two
signals leave

    1 − (Δλ²/12) (f″ + 2 f′ Si′/Si) / f

In this form the source's own curvature cancels, and so does its drift between wavelengths.

In a factor, `x(input, entries)` gives an input's value, and `rows` selects the points to evaluate
(see `builder`).
"""

from typing import NamedTuple

import numpy as np

from gonio.evaluation.builder import EquationBuilder, input_from_estimate
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.points import Points

_VIEW_SPACING_NM = 1e6  # separates the views in a key that sorts by view, then by wavelength
_NEAREST_REL = 0.66  # of the bandwidth: closer neighbours would only amplify the noise
# A neighbour gives a slope if it is within this many nanometres, or this many bandwidths.
_SLOPE_REACH_NM, _SLOPE_REACH_REL = 50.0, 5.0
_CORRECTION_REACH_REL = 4.0  # bandwidths: a wider step misses features as wide as the band


class SpectralNeighbours(NamedTuple):
    """Each point's neighbours in wavelength within its view.

    Attributes:
        below: The row of the neighbour at a shorter wavelength, or the point's own if it has none.
        above: The same for a longer wavelength.
        below_nm: The distance to the neighbour below; 0 if there is none.
        above_nm: The distance to the neighbour above; 0 if there is none.
    """

    below: Ints
    above: Ints
    below_nm: Floats
    above_nm: Floats

    def restricted(self, below_ok: Mask, above_ok: Mask) -> "SpectralNeighbours":
        """Return a copy that keeps each neighbour only where its mask is true."""
        own = np.arange(len(self.below))
        return SpectralNeighbours(
            np.where(below_ok, self.below, own),
            np.where(above_ok, self.above, own),
            np.where(below_ok, self.below_nm, 0.0),
            np.where(above_ok, self.above_nm, 0.0),
        )

    def derivatives(self, value: Floats) -> tuple[Floats, Floats]:
        """Return the first and second derivative per nm, from the parabola through three points.

        With one neighbour the first derivative is one-sided and the second is 0.
        """
        left, right = self.below_nm, self.above_nm
        slope_left = (value - value[self.below]) / np.where(left > 0, left, 1.0)
        slope_right = (value[self.above] - value) / np.where(right > 0, right, 1.0)
        span, two_sided = np.maximum(left + right, 1e-9), self.two_sided
        first = np.where(
            two_sided, (slope_left * right + slope_right * left) / span, slope_left + slope_right
        )
        return first, np.where(two_sided, 2 * (slope_right - slope_left) / span, 0.0)

    @property
    def two_sided(self) -> Mask:
        """Where a point has both neighbours."""
        return (self.below_nm > 0) & (self.above_nm > 0)

    def local_maximum(self, size: Floats) -> Floats:
        """Return the largest of each point's own value and its neighbours'."""
        return np.maximum(size, np.maximum(size[self.below], size[self.above]))


def spectral_neighbours(points: Points, bandwidth_nm: float) -> SpectralNeighbours:
    """Find each point's nearest wavelengths in its view that are far enough away to give a slope.

    Where all are closer than about two thirds of the bandwidth, the outermost is taken.
    """
    width = points.grid_width()
    if width and width < len(points):
        # All views have the same wavelengths, so the first one's neighbours serve for each.
        first_view = spectral_neighbours(points.take(slice(width)), bandwidth_nm)
        starts = np.arange(0, len(points), width)
        return SpectralNeighbours(
            below=np.add.outer(starts, first_view.below).ravel(),
            above=np.add.outer(starts, first_view.above).ravel(),
            below_nm=np.tile(first_view.below_nm, len(starts)),
            above_nm=np.tile(first_view.above_nm, len(starts)),
        )
    keys = points.view * _VIEW_SPACING_NM + points.wavelength_nm
    order = np.argsort(keys, kind="stable")
    sorted_keys, nearest_nm = keys[order], _NEAREST_REL * bandwidth_nm
    first = np.searchsorted(sorted_keys, points.view * _VIEW_SPACING_NM)
    last = np.searchsorted(sorted_keys, (points.view + 1) * _VIEW_SPACING_NM) - 1
    below = order[np.maximum(np.searchsorted(sorted_keys, keys - nearest_nm, "right") - 1, first)]
    above = order[np.minimum(np.searchsorted(sorted_keys, keys + nearest_nm), last)]
    wavelength = points.wavelength_nm
    found = SpectralNeighbours(
        below, above, wavelength - wavelength[below], wavelength[above] - wavelength
    )
    reach_nm = max(_SLOPE_REACH_NM, _SLOPE_REACH_REL * bandwidth_nm)
    return found.restricted(found.below_nm <= reach_nm, found.above_nm <= reach_nm)


def add_wavelength(builder: EquationBuilder, neighbours: SpectralNeighbours, value: Floats) -> None:
    """Multiply by 1 − δλ f′/f, with f′ from the results so far, `value`."""
    stated = builder.bench.optics.wavelength_error_nm
    known = (neighbours.below_nm + neighbours.above_nm > 0) & (value != 0) & (stated is not None)
    builder.mark_not_evaluated("wavelength", ~known)
    if stated is not None and known.any():
        # Where the monochromator was set to allow for the known error, the offset of its setting
        # cancels that error's value and leaves only its uncertainty.
        error = input_from_estimate("wavelength", stated, "wavelength", "nm")
        setting_offset_nm = np.nan_to_num(
            builder.signals.monochromator_nm - builder.points.wavelength_nm
        )
        slope_rel = neighbours.derivatives(value)[0] / np.where(known, value, np.inf)
        builder.multiply(lambda x, rows: 1 - slope_rel[rows] * (x(error) + setting_offset_nm[rows]))


def add_bandwidth(
    builder: EquationBuilder,
    neighbours: SpectralNeighbours,
    value: Floats,
    noise_rel: Floats,
    incident: Floats,
) -> None:
    """Multiply by the bandwidth correction.

    `value` is f so far, `noise_rel` its relative noise, and `incident` is Si. The uncertainty has
    two parts: the error of the finite differences, and the noise that they add.
    """
    width_nm = builder.context.bandwidth_nm
    moment_nm2, reach_nm = width_nm**2 / 12, _CORRECTION_REACH_REL * width_nm
    near = neighbours.restricted(neighbours.below_nm <= reach_nm, neighbours.above_nm <= reach_nm)
    # Si jumps where the source or the detector changes, so its slope is taken within a band.
    band = builder.points.band
    in_band = near.restricted(band[near.below] == band, band[near.above] == band)
    first, second = near.derivatives(value)
    source_first, source_second = in_band.derivatives(np.log(incident))
    # At an end of the spectrum, the neighbour's curvature still bounds the effect.
    two_sided = near.two_sided
    evaluated = (two_sided | two_sided[near.below] | two_sided[near.above]) & (value != 0)
    builder.mark_not_evaluated("bandwidth", ~evaluated)
    if not evaluated.any():
        return
    divisor = np.where(evaluated, value, np.inf)
    correction = -moment_nm2 * (second + 2 * first * source_first) / divisor

    # The error of finite differences is judged from how much each derivative changes between
    # neighbours. At an end of the scan or of a band, it is as large as the derivative itself.
    step_nm = np.maximum(near.below_nm, near.above_nm)
    coarseness = np.minimum(step_nm / (2 * width_nm), 1.0)
    jump = np.maximum(abs(second[near.below] - second), abs(second[near.above] - second))
    u_second = np.where(two_sided, coarseness * np.maximum(jump, coarseness * abs(second)), jump)
    u_first = near.local_maximum(abs(second)) * step_nm / 2
    u_first *= np.where(two_sided, coarseness**2, 1.0)
    u_source = in_band.local_maximum(abs(source_second)) * step_nm / 2
    u_source = np.where(
        in_band.two_sided, u_source * coarseness**2, np.hypot(u_source, source_first)
    )
    variance = u_second**2 + (2 * first * u_source) ** 2 + (2 * u_first * source_first) ** 2

    added_noise = _noise_variance_gain(near, moment_nm2) * np.where(evaluated, noise_rel, 0) ** 2
    u = np.sqrt(variance * (moment_nm2 / divisor) ** 2 + added_noise)
    builder.multiply_pointwise("bandwidth", 1 + correction, u, "bandwidth", evaluated)


def _noise_variance_gain(neighbours: SpectralNeighbours, moment_nm2: float) -> Floats:
    """Return the variance that the bandwidth correction adds, in units of a point's own noise.

    The second difference amplifies the point's noise and brings in that of its neighbours.
    """
    span_nm = np.maximum(neighbours.below_nm + neighbours.above_nm, 1e-9)
    left, right = (
        2 * moment_nm2 / span_nm / np.where(neighbours.two_sided, gap_nm, np.inf)
        for gap_nm in (neighbours.below_nm, neighbours.above_nm)
    )
    return np.asarray((1 + left + right) ** 2 - 1 + left**2 + right**2)
