"""The effects of the BRDF's dependence on angle: its slopes, and averaging over the apertures.

The slopes g of ln f turn each error of the angles into an error of the result (see `alignment`).
What is unknown of them adds the component `slopes`.

A bench measures the mean of f over a range of directions, with the mean m and the covariance C (see
`aperture`). To second order, the logarithm of that mean exceeds ln f in the nominal geometry by

    b = m·g + ½ g·C·g + ½ Σ C H

where H has the second derivatives of ln f. The result is multiplied by exp(−b). Where the last term
is large, f changes too much within the apertures, and the point is flagged instead.

The derivatives come from `slopes` at a few wavelengths of each geometry, from `sharing` at the
others, and from `limits` where there are no neighbours at all.
"""

import math

import numpy as np

from gonio.evaluation import limits
from gonio.evaluation.alignment import Alignment
from gonio.evaluation.angle_sensitivity import offsets_rad
from gonio.evaluation.aperture import direction_moments
from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.inference import Estimate
from gonio.evaluation.neighbours import Neighbours, angular_neighbours
from gonio.evaluation.preliminary import Preliminary
from gonio.evaluation.sharing import WAVELENGTH_SCALE_NM, Quantities, share
from gonio.evaluation.slopes import angular_derivatives
from gonio.geometry.angles import directions
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.flags import Flag

# An instrument's own profile has about −1 for the last term of b.
_UNRESOLVED_BEYOND = 0.15
_LARGEST_CORRECTION, _WEAK_REL = 0.5, 0.2
_OTHER_SHAPES = 1.6  # how much larger the fourth order is for a disc or a long spot, as simulated
_FOOT_WEIGHT = 3.0  # the neighbours lie about three standard deviations of the rays away
_DIFFUSE_SR = 2.0  # more than any sample reaches without a lobe
_LEAST_SLOPE_PER_RAD, _LEAST_CURVATURE_PER_RAD2 = 0.03, 0.1  # as a diffuse body has them
_LEAST_STEP_RAD = 0.005  # a smaller one shows only noise
_POINTS_AT_ONCE = 1000  # limits the memory
_LEAST_ERROR_RAD = 1e-5  # keeps the slopes along directions in which no angle is uncertain


def add_angular_effects(
    builder: EquationBuilder, alignment: Alignment, results: Preliminary, limit: limits.Limits
) -> None:
    """Pass the BRDF's slopes to `alignment`, and correct for averaging over the apertures."""
    limited = np.isfinite(limit.slope_per_rad())
    neighbours = angular_neighbours(builder.context, builder.points, builder.index, limited)
    effects = _AngularEffects(builder, alignment, results)
    if neighbours.known.any():
        effects.add_estimates(neighbours, limit)
    effects.add_limits(builder.points.requested & ~neighbours.known, limit)


class _AngularEffects:
    """The sizes of the bench's angular errors and of its apertures, and what follows from them."""

    def __init__(
        self, builder: EquationBuilder, alignment: Alignment, results: Preliminary
    ) -> None:
        self._builder, self._alignment, self._results = builder, alignment, results
        self._averages = not builder.context.quantity.follows_beam
        # Each of these has a row for each distinct set of angles. A geometry takes that of its
        # first point, so that its points can share what is expressed in them.
        first = np.unique(builder.index.geometry, return_index=True)[1]
        self._angles_row: Ints = alignment.angles_row[first][builder.index.geometry]
        self._errors = alignment.error_moments_rad2() + _LEAST_ERROR_RAD**2 * np.eye(4)
        self._mean, self._spread = direction_moments(builder.bench, alignment.geometry)

    def add_estimates(self, neighbours: Neighbours, limit: limits.Limits) -> None:
        """Add both effects at the points that have estimates of the derivatives."""
        builder, results, known = self._builder, self._results, neighbours.known
        rows = np.flatnonzero(neighbours.estimated)
        groups = np.array_split(rows, len(rows) // _POINTS_AT_ONCE + 1)
        parts = [self._derivatives(each, neighbours.rows[each]) for each in groups]
        estimate = Estimate._make(map(np.concatenate, zip(*parts, strict=True)))
        # The slopes are scaled by the angular errors, so that their variances simply add up.
        scale = _square_root(self._errors)
        own_scale = scale[self._angles_row[rows]]
        mean, variance, noise = found = Quantities.zeros(len(known), 5)
        mean[rows, :4] = np.einsum("nij,nj->ni", own_scale, estimate.mean[:, :4])
        scaled_covariance = own_scale @ estimate.covariance[:, :4, :4] @ own_scale
        variance[rows, :4] = np.einsum("nii->ni", scaled_covariance).clip(0)
        mean[rows, 4], variance[rows, 4], noise[rows, 4] = self._averaging_bias(rows, estimate)

        unresolved = np.zeros(len(known), dtype=bool)
        unresolved[rows] = self._is_unresolved(rows, estimate)
        # A correction that may be half the value is beyond its series. A weak value says so itself.
        is_wild = np.hypot(mean[:, 4], np.sqrt(variance[:, 4])) > _LARGEST_CORRECTION
        unresolved |= is_wild & (results.noise_rel < _WEAK_REL)
        geometry = builder.index.geometry
        unresolved |= neighbours.shared & np.isin(geometry, geometry[unresolved])
        builder.flags[unresolved] |= Flag.UNRESOLVED_PEAK
        error_rad, half_spread_rad2 = self._sizes()
        least_slope = _LEAST_SLOPE_PER_RAD * error_rad / 2  # a quarter of the variance for each
        least_bias = _LEAST_CURVATURE_PER_RAD2 * half_spread_rad2
        least = np.column_stack([*[least_slope] * 4, least_bias])
        wavelength = builder.points.wavelength_nm[:, None] / WAVELENGTH_SCALE_NM
        sources, targets = neighbours.estimated, neighbours.shared
        share(found, sources, targets, geometry, results.level, wavelength, least)

        mean[unresolved], variance = 0, variance.clip(0, 1)
        inverse = np.linalg.inv(scale)[self._angles_row]
        slopes = np.einsum("nij,nj->ni", inverse, mean[:, :4])
        self._alignment.set_slopes(slopes.T)
        of_slopes = variance[:, :4].sum(axis=1)
        if self._averages:
            of_slopes = np.maximum(of_slopes, self._of_unmoved_beam(neighbours, slopes, limit))
        builder.multiply_pointwise("slopes", 1.0, np.sqrt(of_slopes), "slopes", known)
        builder.mark_bounded("slopes", known & ~neighbours.measured)
        if self._averages:
            effect, factor = "aperture-averaging", np.exp(-mean[:, 4].clip(-1, 1))
            whole, new = (each[:, 4] * factor**2 for each in (variance, noise))
            builder.multiply_by_correction("aperture_averaging", factor, whole, new, effect, known)
            builder.mark_bounded(effect, known & ~neighbours.measured)

    def add_limits(self, where: Mask, limit: limits.Limits) -> None:
        """Bound both effects at some points, or else record that their budgets lack them."""
        if not where.any():
            return
        builder, row = self._builder, self._angles_row
        error_rad, half_spread_rad2 = self._sizes()
        if not self._averages:
            error_rad = np.sqrt(self._errors[row, 0, 0])
        slope = limit.slope_per_rad()
        builder.add_bound("slopes", slope * error_rad / math.sqrt(3), where & np.isfinite(slope))
        builder.mark_gap("slopes", where & np.isnan(slope), limits.LARGE_SLOPE_PER_RAD * error_rad)
        if self._averages:
            effect, shift_rad = "aperture-averaging", np.linalg.norm(self._mean, axis=1)[row]
            bias = limit.curvature_per_rad2() * half_spread_rad2 + slope * shift_rad
            builder.add_bound(effect, bias / math.sqrt(3), where & np.isfinite(bias))
            large = limits.LARGE_CURVATURE_PER_RAD2 * half_spread_rad2
            builder.mark_gap(effect, where & np.isnan(bias), large)

    def _of_unmoved_beam(
        self, neighbours: Neighbours, slopes: Floats, limit: limits.Limits
    ) -> Floats:
        """Return the least variance that is left by a beam which is the same in all neighbours.

        Along one beam, a lobe's fall and the rise of the Fresnel factor can cancel over tens of
        degrees, while along the other they add up. So the slope that was not measured counts at
        least as much as it would on a matte sample without any neighbours.
        """
        geometry, angles_deg = self._builder.index.geometry, self._builder.points.angles_deg
        rows = np.flatnonzero(neighbours.estimated)
        others = np.where(neighbours.rows[rows] >= 0, neighbours.rows[rows], rows[:, None])
        moved = np.zeros((geometry.max() + 1, 2), dtype=bool)
        for beam, unit in enumerate(directions(angles_deg)):
            is_step = np.einsum("nx,nmx->nm", unit[rows], unit[others]) < math.cos(_LEAST_STEP_RAD)
            moved[geometry[rows[is_step.any(axis=1)]], beam] = True
        estimated = np.sum(slopes.reshape(-1, 2, 2) ** 2, axis=-1)
        lacking = (limit.matte_slope_per_rad()[:, None] ** 2 / 3 - estimated).clip(0)
        errors_rad2 = np.einsum("nii->ni", self._errors)[self._angles_row, 0::2]
        return np.asarray(np.sum(lacking * errors_rad2 * ~moved[geometry], axis=1))

    def _sizes(self) -> tuple[Floats, Floats]:
        """Return at each point the rms angular error, and half the variance of the rays."""
        errors, spread = (np.einsum("nii->n", each) for each in (self._errors, self._spread))
        return np.sqrt(errors)[self._angles_row], spread[self._angles_row] / 2

    def _derivatives(self, rows: Ints, others: Ints) -> Estimate:
        """Estimate the derivatives of ln f at some points, from those `others` (N, M)."""
        others = others[:, (others >= 0).any(axis=0)]
        angles_deg = self._builder.points.angles_deg
        differences = self._results.differences(rows, others)
        own_deg = angles_deg[rows]
        others_deg = np.where(differences.present[..., None], angles_deg[others], own_deg[:, None])
        # Each move sets the axes anew, with an error that acts on the cosine and on the slope.
        step_rad = np.linalg.norm(offsets_rad(own_deg, others_deg), axis=-1)
        slope = np.max(
            np.abs(differences.value) / np.where(differences.present, step_rad, np.inf), axis=1
        )
        tangent = np.abs(np.tan(np.radians(own_deg[:, 0::2]))).max(axis=1)
        u_rad = (self._builder.bench.angles.u_repeatability_mrad or 0.0) * 1e-3
        setting = 2 * u_rad**2 * (slope**2 + tangent**2)
        differences = differences._replace(
            variance=differences.variance + setting[:, None],
            own_variance=differences.own_variance + setting,
        )
        spread = self._spread[self._angles_row[rows]] if self._averages else None
        return angular_derivatives(own_deg, others_deg, differences, spread)

    def _is_unresolved(self, rows: Ints, estimate: Estimate) -> Mask:
        """Return which of some points lie on a peak that is too sharp for the apertures."""
        curvature, optics = np.abs(estimate.mean[:, 4]), self._builder.bench.optics
        if not self._averages:
            return np.zeros(len(rows), dtype=bool)
        # A lobe that sends some fraction of the beam into the apertures falls by at least half as
        # much across them. The top of the instrument's own profile is bright, and yet flat.
        cone_sr = math.pi * math.radians(optics.fixed_half_angle_deg) ** 2
        solid_sr = max(optics.aperture_area_mm2.value / optics.distance_mm.value**2, cone_sr)
        cosines = np.abs(np.cos(np.radians(self._builder.points.angles_deg[rows, 0::2])))
        collected = self._results.value[rows] * solid_sr * cosines.min(axis=1)
        most = _DIFFUSE_SR * solid_sr + 3 * (
            curvature + np.sqrt(estimate.covariance[:, 4, 4].clip(0))
        )
        return np.asarray((curvature > _UNRESOLVED_BEYOND) | (collected > most))

    def _averaging_bias(self, rows: Ints, estimate: Estimate) -> tuple[Floats, Floats, Floats]:
        """Return b at some points, its variance, and the part of that from noise."""
        mean, spread = self._mean[self._angles_row[rows]], self._spread[self._angles_row[rows]]
        slopes, curvature = estimate.mean[:, :4], estimate.mean[:, 4]
        spread_slopes = np.einsum("nij,nj->ni", spread, slopes)
        of_slopes = np.sum(slopes * spread_slopes, axis=1) / 2
        bias = np.sum(mean * slopes, axis=1) + of_slopes + curvature
        sensitivity = np.column_stack([mean + spread_slopes, np.ones(len(rows))])
        variance, noise = estimate.variances(sensitivity)
        variance += (np.einsum("nij,nji->n", spread, estimate.covariance[:, :4, :4]) / 2) ** 2
        # The terms of fourth order, which depend on the shapes of the lobe and of the apertures. A
        # Gaussian lobe behind a Gaussian aperture has |T| (|T| + 2 G) for the last two terms G and
        # T.
        fourth_order = np.abs(curvature) * (np.abs(curvature) + 2 * of_slopes) + of_slopes**2 / 4
        variance += (_OTHER_SHAPES * fourth_order) ** 2
        # At the foot of a lobe, a small share of the light changes much faster than the whole. For
        # a constant plus an exponential, the series goes on in powers of this ratio.
        steepness = (of_slopes + curvature) ** 2 / np.maximum(of_slopes, 1e-12)
        variance += (curvature.clip(0) * np.minimum(_FOOT_WEIGHT * steepness, 1)) ** 2
        # The correction amplifies the point's own noise, which is in the budget only once.
        amplified = -np.sum(sensitivity * estimate.own_weight, axis=1)
        added = 2 * amplified.clip(0) * self._results.noise_rel[rows] ** 2
        return bias, variance + added, noise + added


def _square_root(matrices: Floats) -> Floats:
    """Return the symmetric square roots of positive definite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2))
