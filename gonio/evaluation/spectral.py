"""What the spectrum's own shape adds: the wavelength's sensitivity and the bandwidth correction."""

from typing import NamedTuple

import numpy as np

from gonio.evaluation.terms import Terms, input_from_estimate
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.points import Points

_APART_NM = 1e6
_NEAREST_REL = 0.66  # of the bandwidth: closer neighbours would only amplify the noise
_SLOPE_REACH_NM, _SLOPE_REACH_REL = 50.0, 5.0
_CORRECTION_REACH_REL = 4.0  # with a wider step, features of the band's width go unseen


class Neighbours(NamedTuple):
    """Each point's neighbour below and above in wavelength, or itself where it has none."""

    below: Ints
    above: Ints
    below_nm: Floats  # the distance; 0 for none
    above_nm: Floats

    def within(self, below_ok: Mask, above_ok: Mask) -> "Neighbours":
        own = np.arange(len(self.below))
        return Neighbours(
            np.where(below_ok, self.below, own),
            np.where(above_ok, self.above, own),
            self.below_nm * below_ok,
            self.above_nm * above_ok,
        )

    def derivatives(self, value: Floats) -> tuple[Floats, Floats]:
        """The first and second, by the parabola; the first one-sided at an end, the second 0."""
        left, right = self.below_nm, self.above_nm
        rise_left = (value - value[self.below]) / np.where(left > 0, left, 1.0)
        rise_right = (value[self.above] - value) / np.where(right > 0, right, 1.0)
        span, both = np.maximum(left + right, 1e-9), self.both
        first = np.where(
            both, (rise_left * right + rise_right * left) / span, rise_left + rise_right
        )
        return first, 2 * (rise_right - rise_left) / span * both

    @property
    def both(self) -> Mask:
        return (self.below_nm > 0) & (self.above_nm > 0)

    def largest(self, size: Floats) -> Floats:
        return np.maximum(size, np.maximum(size[self.below], size[self.above]))


def spectral_neighbours(points: Points, bandwidth_nm: float) -> Neighbours:
    if (width := points.grid_width()) and width < len(points):
        one, starts = (
            spectral_neighbours(points.take(slice(width)), bandwidth_nm),
            np.arange(0, len(points), width),
        )
        below, above = (np.add.outer(starts, each).ravel() for each in (one.below, one.above))
        return Neighbours(
            below, above, *(np.tile(each, len(starts)) for each in (one.below_nm, one.above_nm))
        )
    keys = points.view * _APART_NM + points.wavelength_nm
    order = np.argsort(keys, kind="stable")
    ranked, nearest_nm = keys[order], _NEAREST_REL * bandwidth_nm
    first = np.searchsorted(ranked, points.view * _APART_NM)
    last = np.searchsorted(ranked, (points.view + 1) * _APART_NM) - 1
    below = order[np.maximum(np.searchsorted(ranked, keys - nearest_nm, "right") - 1, first)]
    above = order[np.minimum(np.searchsorted(ranked, keys + nearest_nm), last)]
    wavelength = points.wavelength_nm
    found = Neighbours(below, above, wavelength - wavelength[below], wavelength[above] - wavelength)
    reach_nm = max(_SLOPE_REACH_NM, _SLOPE_REACH_REL * bandwidth_nm)
    return found.within(found.below_nm <= reach_nm, found.above_nm <= reach_nm)


def add_wavelength(terms: Terms, near: Neighbours, value: Floats) -> None:
    stated = terms.bench.optics.wavelength_error_nm
    known = (near.below_nm + near.above_nm > 0) & (value != 0) & (stated is not None)
    terms.leave_out("wavelength", ~known)
    if stated is not None and known.any():
        # A monochromator was set allowing for the error's value, which then cancels here.
        error = input_from_estimate("wavelength", stated, "wavelength", "nm")
        set_off_nm = np.nan_to_num(terms.signals.monochromator_nm - terms.points.wavelength_nm)
        slope_rel = near.derivatives(value)[0] / np.where(known, value, np.inf)
        terms.multiply(lambda x, rows: 1 - slope_rel[rows] * (x(error) + set_off_nm[rows]))


def add_bandwidth(
    terms: Terms, near: Neighbours, value: Floats, noise_rel: Floats, incident: Floats
) -> None:
    """Santourian et al. 2022, equation 12, on both signals at once.

    With Sr = β Si the two factors leave 1 − (Δλ²/12)(β″ + 2 β′ Si′/Si)/β. The source's own
    curvature cancels, and so does any drift between one wavelength and the next.
    """
    width_nm = terms.context.bandwidth_nm
    moment_nm2, reach_nm = width_nm**2 / 12, _CORRECTION_REACH_REL * width_nm
    near = near.within(near.below_nm <= reach_nm, near.above_nm <= reach_nm)
    band = terms.points.band
    in_band = near.within(band[near.below] == band, band[near.above] == band)
    first, second = near.derivatives(value)
    source_first, source_second = in_band.derivatives(np.log(incident))
    bounded = (near.both | near.both[near.below] | near.both[near.above]) & (value != 0)
    terms.leave_out("bandwidth", ~bounded)
    if not bounded.any():
        return
    size = np.where(bounded, value, np.inf)
    correction = -moment_nm2 * (second + 2 * first * source_first) / size

    # What sampling cannot show is judged from how much each derivative changes between
    # neighbours. At an end of the scan or of a band, the whole derivative is in doubt.
    step_nm = np.maximum(near.below_nm, near.above_nm)
    coarse = np.minimum(step_nm / (2 * width_nm), 1.0)
    jump = np.maximum(abs(second[near.below] - second), abs(second[near.above] - second))
    u_second = np.where(near.both, coarse * np.maximum(jump, coarse * abs(second)), jump)
    u_first = near.largest(abs(second)) * step_nm / 2 * np.where(near.both, coarse**2, 1.0)
    u_source = in_band.largest(abs(source_second)) * step_nm / 2
    u_source = np.where(in_band.both, u_source * coarse**2, np.hypot(u_source, source_first))
    variance = u_second**2 + (2 * first * u_source) ** 2 + (2 * u_first * source_first) ** 2

    # The correction amplifies this point's noise and brings in its neighbours'.
    span = np.maximum(near.below_nm + near.above_nm, 1e-9)
    left, right = (
        2 * moment_nm2 / span / np.where(near.both, gap, np.inf)
        for gap in (near.below_nm, near.above_nm)
    )
    amplified = (1 + left + right) ** 2 - 1 + left**2 + right**2
    u = np.sqrt(
        variance * (moment_nm2 / size) ** 2 + amplified * np.where(bounded, noise_rel, 0) ** 2
    )
    terms.pointwise_factor("bandwidth", 1 + correction, u, "bandwidth", bounded)
