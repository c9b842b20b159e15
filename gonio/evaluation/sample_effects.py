"""What the sample itself adds: fluorescence, non-uniformity, and a BRDF that curves."""

import numpy as np

from gonio.errors import RefusedError
from gonio.evaluation.alignment import Alignment
from gonio.evaluation.aperture import direction_moments
from gonio.evaluation.context import Context
from gonio.evaluation.polarization import curve_at
from gonio.evaluation.slopes import Slopes, angular_slopes
from gonio.evaluation.terms import Terms
from gonio.model.arrays import Floats
from gonio.model.points import Points
from gonio.uncertainty.inputs import Input

_MIN_POSITIONS = 3


def fluorescence_correction(context: Context, points: Points) -> Floats:
    """To add to β: what was converted away from each wavelength, less what is emitted there."""
    table, bench = context.fluorescence, context.bench
    correction = np.zeros(len(points))
    if table is None:
        return correction
    if bench.monochromatic_source or not context.quantity.has_radiance_factor:
        raise RefusedError(
            "sample.fluorescence: this correction is for a BRDF under broadband light; "
            f"on {bench.name} the detector would need a known spectral response"
        )
    converted = np.trapezoid(table.per_nm, table.emission_nm, axis=1)
    for name in np.unique(points.source):
        spectrum, label = bench.sources[name].spectrum, f"sources.{name}.spectrum"
        if spectrum is None:
            raise bench.files.refuse(("sources", name), "sample.fluorescence needs its `spectrum`")
        where = points.source == name
        wavelength_nm = points.wavelength_nm[where]
        # On both grids together, because an LED's spectrum is finer than such a table.
        grid_nm = np.union1d(table.excitation_nm, spectrum.wavelength_nm)
        grid_nm = grid_nm[
            (grid_nm >= table.excitation_nm[0]) & (grid_nm <= table.excitation_nm[-1])
        ]
        power = np.interp(grid_nm, spectrum.wavelength_nm, spectrum.value, left=0, right=0)
        emitted = [
            np.trapezoid(power * np.interp(grid_nm, table.excitation_nm, column), grid_nm)
            for column in table.per_nm.T
        ]
        gained = np.interp(wavelength_nm, table.emission_nm, emitted, left=0, right=0)
        lost = np.interp(wavelength_nm, table.excitation_nm, converted, left=0, right=0)
        here = curve_at(spectrum, wavelength_nm, label)[0]
        correction[where] = lost - gained / np.where(gained > 0, np.maximum(here, 1e-300), 1.0)
    return correction


def add_fluorescence(terms: Terms, brdf: Floats) -> None:
    """The size of the correction is its uncertainty (Santourian et al. 2022, 2.2)."""
    if terms.context.fluorescence is None:
        terms.leave_out("fluorescence")
        return
    known = brdf != 0
    change = fluorescence_correction(terms.context, terms.points)
    change /= np.where(known, np.pi * brdf, np.inf)
    terms.pointwise_factor(
        "fluorescence", 1 + change, abs(change), "fluorescence", known, correlation="full"
    )


def add_uniformity(terms: Terms, value: Floats) -> None:
    """As stated, or else the standard deviation over the positions (Patrick et al. 2021, 15)."""
    points, stated = terms.points, terms.context.uniformity_rel
    place = np.zeros(len(points), dtype=np.intp)
    if (points.position_mm != points.position_mm[0]).any():
        place = np.unique(points.position_mm, axis=0, return_inverse=True)[1].ravel()
    places, spread, dof = place.max() + 1, np.full(len(points), stated or 0.0), np.inf
    if stated is None:
        known = ~terms.everywhere
        if places >= _MIN_POSITIONS:
            state = np.unique(points.polarization, return_inverse=True)[1]
            same = np.column_stack([points.angles_deg, points.wavelength_nm, state])
            group = np.unique(same, axis=0, return_inverse=True)[1].ravel()
            count = np.bincount(group)[group]
            mean = np.bincount(group, value)[group] / count
            known = (count >= _MIN_POSITIONS) & (mean != 0)
            squares = np.bincount(group, (value - mean) ** 2)[group] / np.maximum(count - 1, 1)
            spread, dof = np.sqrt(squares) / np.where(known, abs(mean), np.inf), places - 1
        terms.leave_out("sample-uniformity", ~known)
        if not known.any():
            return
    typical = float(np.median(spread[spread > 0])) if spread.any() else 0.0
    error = Input.of(
        "sample_uniformity", np.zeros(places), typical, dof,
        type="A" if stated is None else "B", effect="sample-uniformity",
        labels=np.arange(places) if places > 1 else None,
    )  # fmt: skip
    scale = spread / typical if typical else np.ones(len(points))
    terms.multiply(lambda x, rows: 1 + scale[rows] * x(error, place[rows]))


def _next_order(found: Slopes, variance: Floats, covariances: dict[int, Floats]) -> Floats:
    """What a parabola through points a step h apart misses of the mean over the apertures.

    A lobe whose logarithm has the derivatives L′ and L″ has f⁗/f of up to about 3κ², with
    κ = L′² + |L″|. That gives the fourth-order term of the mean, and h²/12 of it in the curvature.
    The mixed derivative, which such points do not give, counts where the spot is seen aslant.
    """
    squared = found.slope**2
    sharpness = (squared + abs(found.curvature - squared)) * found.curvature_known
    second = sharpness * variance / 2
    step_squared = 2 / np.where(found.weight > 0, found.weight, np.inf)
    missed = second.sum(axis=0) ** 2 / 2 + np.sum(second * sharpness * step_squared, axis=0) / 4
    for row, covariance in covariances.items():  # of that tangent and the next
        missed += abs(covariance) * np.sqrt(sharpness[row] * sharpness[row + 1])
    return np.asarray(missed)


def add_slopes(terms: Terms, alignment: Alignment, value: Floats, noise_rel: Floats) -> None:
    """Slopes go into the alignment's sensitivities; curvature gives the apertures' bias."""
    found = angular_slopes(terms.context, terms.points, value, noise_rel)
    terms.leave_out("slopes", np.any(~found.slope_known, axis=0))
    alignment.add_slopes(found.slope)
    if terms.context.quantity.follows_beam:
        return
    terms.leave_out("aperture-averaging", np.any(~found.curvature_known, axis=0))
    if not (known := np.any(found.curvature_known, axis=0)).any():
        return
    # Only the tangents along which something is known.
    used = np.flatnonzero(np.any(found.curvature_known, axis=1))
    found = Slopes._make(each[used] for each in found)
    *moments, covariance = direction_moments(terms.bench, alignment.geometry)
    mean, variance = (each.T[used].take(alignment.place, axis=1) for each in moments)
    pairs = {
        at: covariance[:, tangent // 2][alignment.place]
        for at, tangent in enumerate(used)
        if tangent % 2 == 0 and tangent + 1 in used
    }
    parts = (found.slope * mean + found.curvature * variance / 2) * found.curvature_known
    bias, doubt = parts.sum(axis=0), _next_order(found, variance, pairs) ** 2
    # Each point has its own noise and its own error of setting. The correction brings in the
    # neighbours', and amplifies that of the point itself.
    own = np.sum(found.weight * variance, axis=0) / 2
    amplified = own**2 + np.sum(found.weight_squares * variance**2, axis=0) / 4
    if terms.context.slopes == "measure":
        scatter = noise_rel**2 + alignment.repeatability_rel() ** 2
        u = np.sqrt(doubt + (amplified + 2 * own.clip(0)) * scatter)
    else:  # neighbours far apart see too little of the lobe to correct by: they only bound the bias
        bias, u = 0 * bias, np.sqrt(doubt + amplified * noise_rel**2 + bias**2)
    terms.pointwise_factor("aperture_averaging", 1 / (1 + bias), u, "aperture-averaging", known)
