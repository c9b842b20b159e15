"""Samples and standards made from tables."""

import math
import zlib

import numpy as np
from numpy.typing import ArrayLike

from gonio.errors import RefusedError
from gonio.simulators.kinematics import Floats
from gonio.simulators.optics.mueller import DEPOLARIZER
from gonio.simulators.optics.spectra import pchip
from gonio.simulators.optics.surfaces import MuellerTerm, Rays, SpectralShape, Surface, Volume

_NEIGHBOURS = 12
_OTHER_SIDE = 100.0  # the distance between reflection and transmission, in `_coordinates`


def from_spectrum(wavelength_nm: ArrayLike, reflectance: ArrayLike) -> Surface:
    """Return a Lambertian sample with that reflectance. A wavelength of NaN stands for any."""
    wavelengths, values = _columns(wavelength_nm, reflectance)
    return Surface((Volume(_spectrum(wavelengths, values)),), range_nm=_range(wavelengths))


def from_brdf_table(angles_deg: ArrayLike, wavelength_nm: ArrayLike, brdf: ArrayLike) -> Surface:
    """Return an isotropic, depolarizing sample that has the table's value at each row.

    A wavelength of NaN stands for any. Rows that isotropy makes one geometry, such as all azimuths
    at normal incidence, give their mean.
    """
    angles = np.asarray(angles_deg, dtype=float).reshape(-1, 4)
    wavelengths, values = _columns(wavelength_nm, brdf)
    if len(angles) not in (1, len(values)) or not np.isfinite(angles).all():
        raise RefusedError("a simulated sample needs four angles for each of its values")
    table = _InterpolatedTable(np.broadcast_to(angles, (len(values), 4)), wavelengths, values)
    return Surface((table,), range_nm=_range(wavelengths))


def standard_from(
    angles_deg: ArrayLike | None,
    wavelength_nm: ArrayLike,
    brdf: ArrayLike,
    u_brdf: ArrayLike,
    seed: int = 0,
    ideal: bool = False,
) -> Surface:
    """Return a standard that is off its certificate by `u_brdf` times one draw for all rows.

    Without angles it is Lambertian.
    """
    draw = 0.0 if ideal else np.random.default_rng([seed, zlib.crc32(b"standard")]).normal()
    true_brdf = np.asarray(brdf, dtype=float) + draw * np.asarray(u_brdf, dtype=float)
    if angles_deg is None:
        return from_spectrum(wavelength_nm, math.pi * true_brdf)
    return from_brdf_table(angles_deg, wavelength_nm, true_brdf)


def _columns(wavelength_nm: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    numbers = np.asarray(values, dtype=float).ravel()
    wavelengths = np.asarray(wavelength_nm, dtype=float).ravel()
    if not (len(numbers) and len(wavelengths) in (1, len(numbers)) and np.isfinite(numbers).all()):
        raise RefusedError("a simulated sample needs a finite value for each of its wavelengths")
    return np.broadcast_to(wavelengths, numbers.shape), numbers


def _range(wavelength_nm: Floats) -> tuple[float, float]:
    given = wavelength_nm[np.isfinite(wavelength_nm)]
    return (float(given.min()), float(given.max())) if len(given) else (0.0, math.inf)


def _spectrum(wavelength_nm: Floats, values: Floats) -> SpectralShape:
    given = np.isfinite(wavelength_nm)
    if given.any():
        return pchip(wavelength_nm[given], values[given])
    return pchip([0.0], [values.mean()])


def _coordinates(cos_i: Floats, cos_r: Floats, along: Floats, across: Floats) -> Floats:
    """Coordinates in which the azimuth fades out as either beam nears the normal.

    `along` and `across` are sin θi sin θr times the cosine and sine of φr − φi.
    """
    theta_i, theta_r = np.arccos(np.minimum(cos_i, 1)), np.arccos(np.minimum(np.abs(cos_r), 1))
    radius = 2 * theta_i * theta_r / (theta_i + theta_r + 1e-300)
    azimuth = np.arctan2(across, along)
    behind = np.where(cos_r < 0, _OTHER_SIDE, 0.0)
    return np.stack(
        [theta_i, theta_r, radius * np.cos(azimuth), radius * np.sin(azimuth), behind], axis=1
    )


class _InterpolatedTable:
    """A scatterer that interpolates between tabulated geometries, by Shepard's method.

    The value is a weighted mean of the nearest rows, so it cannot overshoot noisy data. It is level
    at each row, so an aperture around a row sees that row's value.
    """

    def __init__(self, angles_deg: Floats, wavelength_nm: Floats, brdf: Floats) -> None:
        from scipy.spatial import KDTree

        theta_i, phi_i, theta_r, phi_r = np.radians(angles_deg).T
        sines, phi = np.sin(theta_i) * np.sin(theta_r), phi_r - phi_i
        coordinates = _coordinates(
            np.cos(theta_i), np.cos(theta_r), sines * np.cos(phi), sines * np.sin(phi)
        )
        # Adding 0 turns −0 into 0.
        coordinates, which = np.unique(coordinates.round(10) + 0.0, axis=0, return_inverse=True)
        which = which.ravel()
        self._tree = KDTree(coordinates)
        self._rows = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        self._wavelength_nm, self._brdf = wavelength_nm, brdf
        self._spectra: dict[int, SpectralShape] = {}

    def __call__(self, rays: Rays) -> MuellerTerm:
        along = rays.cos_between - rays.cos_i * rays.cos_r
        across = rays.normal @ np.cross(rays.to_source, rays.to_detector, axis=0)
        coordinates = _coordinates(rays.cos_i, rays.cos_r, along, across)
        # Rows on the other side of the sample are out of reach, at an infinite distance.
        reach = _OTHER_SIDE / 2
        distance, nearest = self._tree.query(
            coordinates, _NEIGHBOURS + 1, distance_upper_bound=reach
        )
        closeness = 1 / np.maximum(distance, 1e-30)
        shares = (closeness[:, :-1] - (1 - 1e-9) * closeness[:, -1:]) ** 3
        shares *= (rays.weights / (shares.sum(axis=1) + 1e-300))[:, None]
        sums = np.bincount(nearest[:, :-1].ravel(), shares.ravel())
        mixture = [(sums[row], self._spectrum(row)) for row in np.flatnonzero(sums).tolist()]
        return MuellerTerm(
            DEPOLARIZER,
            lambda nm: sum((share * spectrum(nm) for share, spectrum in mixture), 0.0 * nm),
        )

    def _spectrum(self, geometry: int) -> SpectralShape:
        if geometry not in self._spectra:
            rows = self._rows[geometry]
            self._spectra[geometry] = _spectrum(self._wavelength_nm[rows], self._brdf[rows])
        return self._spectra[geometry]
