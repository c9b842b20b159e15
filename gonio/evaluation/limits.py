"""Limits on a sample's slopes and polarization, for where they were not measured.

They follow from what the scan file says of the sample, and from the result itself. Each is the
half-width of a rectangular distribution, or NaN where nothing limits the quantity.

A matte sample is taken to be a diffuse body under a rough surface of index 1.8 or less, with an
rms slope of 0.4 or more. Only the surface's share of the result varies much with the angles, or
is much polarized. A glossy sample is the same, once its peak is out of the way.
"""

import numpy as np

from gonio.evaluation.context import Context
from gonio.geometry.angles import directions, half_vector
from gonio.model.arrays import Floats, Mask
from gonio.model.points import Points

# What some ordinary samples reach where nothing limits them: a satin's flank, and a red tile's
# edge.
LARGE_SLOPE_PER_RAD, LARGE_CURVATURE_PER_RAD2 = 10.0, 100.0
LARGE_SLOPE_PER_NM, LARGE_CURVATURE_PER_NM2 = 0.04, 0.002

_SURFACE_SR = 0.025  # the BRDF of a rough surface near the normal, in 1/sr
_AWAY_FROM_PEAK_DEG = 22.0  # of the half vector, so about 45° from the specular direction
_LEAST_BODY_SR = 0.003  # a darker glossy sample may be a metal, which shows the tail of its peak
# No sample reflects more than all. One with this radiance factor, where no lobe of a bright metal
# could give as much, is a white diffuser, and has no room for an edge in its spectrum.
_WHITE, _WHITE_UP_TO_DEG, _METAL_REFLECTANCE = (0.95, 1.1), 65.0, 0.92
_NEUTRAL_NM = (430.0, 1300.0)  # whites turn dark in the ultraviolet, and have bands in the infrared
_NEUTRAL_SLOPE_PER_NM, _NEUTRAL_CURVATURE_PER_NM2 = 1e-3, 5e-5


class Limits:
    """The limits at each of N points, given their results. Before a run, use a grey for those."""

    def __init__(self, context: Context, points: Points, value: Floats) -> None:
        self._points, self._value, self._quantity = points, value, context.quantity
        sample, angles = context.sample, points.angles_deg
        self._cosines = np.maximum(np.abs(np.cos(np.radians(angles[:, 0::2]))), 1e-3)  # (N, 2)
        self._tangent = np.sqrt(1 / self._cosines.min(axis=1) ** 2 - 1)  # of the larger θ
        finish, colour = (sample.finish, sample.colour) if sample else (None, None)
        upright = half_vector(angles)[:, 2]
        # Facets with Gaussian slopes give most where their rms slope is the half vector's tilt.
        spread = 4 * np.e * self._cosines.prod(axis=1) * upright**2 * (1 - upright**2)
        white = (np.pi * value >= _WHITE[0]) & (np.pi * value <= _WHITE[1])
        white &= np.pi * value * spread > _METAL_REFLECTANCE
        white &= self._cosines.min(axis=1) >= np.cos(np.radians(_WHITE_UP_TO_DEG))
        white &= context.quantity.has_radiance_factor
        away = upright < np.cos(np.radians(_AWAY_FROM_PEAK_DEG))
        off_peak = (finish == "glossy") & away & (value > _LEAST_BODY_SR)
        self._diffuse: Mask = (
            white | off_peak | (finish == "matte")
        ) & self._quantity.per_solid_angle
        visible = (points.wavelength_nm >= _NEUTRAL_NM[0]) & (
            points.wavelength_nm <= _NEUTRAL_NM[1]
        )
        self.is_neutral = colour == "neutral"
        self._flat: Mask = (white & (colour != "coloured")) | (self.is_neutral & visible)
        surface_sr = _SURFACE_SR / self._cosines.prod(axis=1) ** 1.5
        self._surface_share = surface_sr / np.maximum(value, surface_sr)

    def slope_per_rad(self) -> Floats:
        """The limit on f′/f along any direction of either beam."""
        if self._quantity.follows_beam:
            # As Fresnel's equations allow, except on the way to Brewster's angle.
            near_brewster = (self._points.polarization == "p") & (self._value < 0.2)
            of_fresnel = 2 * (1 - self._value).clip(0, 1) * self._tangent
            return np.where(near_brewster, np.nan, of_fresnel)
        return np.where(self._diffuse, self.matte_slope_per_rad(), np.nan)

    def matte_slope_per_rad(self) -> Floats:
        """The limit on f′/f if the sample were matte."""
        return np.asarray(0.1 + self._surface_share * (2 + self._tangent))

    def curvature_per_rad2(self) -> Floats:
        """The limit on f″/f along any direction of either beam."""
        of_surface = 3 + 2 / self._cosines.min(axis=1) ** 2
        return np.where(self._diffuse, 0.2 + self._surface_share * of_surface, np.nan)

    def slope_per_nm(self) -> Floats:
        """The limit on f′/f against wavelength."""
        return np.where(self._flat, _NEUTRAL_SLOPE_PER_NM, np.nan)

    def curvature_per_nm2(self) -> Floats:
        """The limit on f″/f against wavelength."""
        return np.where(self._flat, _NEUTRAL_CURVATURE_PER_NM2, np.nan)

    def polarization(self) -> Floats:
        """The limit on the degree of polarization under unpolarized light. There always is one."""
        source, detector = directions(self._points.angles_deg)
        # A facet polarizes by about 2 sin² of its own angle of incidence, up to Brewster's angle.
        of_facet = np.minimum(0.05 + 1.1 * (1 - np.sum(source * detector, axis=-1)), 1.0)
        if self._quantity.transmitted:
            of_facet = np.ones_like(of_facet)
        of_diffuse = np.minimum(0.03 + self._surface_share * of_facet, of_facet)
        return np.asarray(np.where(self._diffuse, of_diffuse, of_facet))
