"""The correction for the sample's fluorescence, and the components that its scan file states.

Under broadband light, a fluorescent sample emits at the wavelength λ some light that it absorbed at
others, and converts some of the light at λ away. With the source's spectrum P, and the sample's
table F(μ, λ) of emission at λ per nm for excitation at μ, the radiance factor β is corrected by

    Δβ(λ) = ∫ F(λ, λ′) dλ′ − ∫ P(μ) F(μ, λ) dμ / P(λ)

The size of the correction is also its uncertainty (Santourian et al. 2022, section 2.2). Under
monochromatic light the detector counts the emitted light too, with a response that is not known, so
the points at which the sample is excited are flagged.

In a factor, `x(input, entries)` gives an input's value, and `rows` selects the points to evaluate
(see `builder`).
"""

import numpy as np

from gonio.config.fields import InputEstimate
from gonio.errors import RefusedError
from gonio.evaluation.builder import EquationBuilder
from gonio.evaluation.context import Context
from gonio.model.arrays import Floats, Mask
from gonio.model.points import Points
from gonio.uncertainty.inputs import Input

_MIN_POSITIONS = 3
_UNKNOWN_FLUORESCENCE_REL = 1.0


def fluorescence_correction(context: Context, points: Points) -> Floats:
    """Return Δβ at each point, which is 0 if the sample has no table of fluorescence.

    Under monochromatic light, this is only what is converted away.

    Raises:
        RefusedError: The correction does not apply to this quantity, or a source has no spectrum.
    """
    table, bench = context.fluorescence, context.bench
    correction = np.zeros(len(points))
    if table is None:
        return correction
    if not context.quantity.has_radiance_factor:
        raise RefusedError("sample.fluorescence: this correction is for a BRDF")
    converted = np.trapezoid(table.per_nm, table.emission_nm, axis=1)
    if bench.monochromatic_source:
        return np.interp(points.wavelength_nm, table.excitation_nm, converted, left=0, right=0)
    for name in np.unique(points.source):
        if (spectrum := bench.sources[name].spectrum) is None:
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
        power_at_wavelength = spectrum.at(wavelength_nm)[0]
        correction[where] = lost - gained / np.where(
            gained > 0, np.maximum(power_at_wavelength, 1e-300), 1.0
        )
    return correction


def add_fluorescence(builder: EquationBuilder, brdf: Floats) -> None:
    """Multiply by 1 + Δβ/β, with β = π `brdf`."""
    context = builder.context
    if context.fluorescence is None:
        fluorescent = context.sample.fluorescent if context.sample else None
        if fluorescent is None and context.quantity.per_solid_angle:
            builder.mark_not_evaluated("fluorescence")
        elif fluorescent:
            builder.mark_gap("fluorescence", builder.everywhere, _UNKNOWN_FLUORESCENCE_REL)
        return
    known = brdf != 0
    change = fluorescence_correction(builder.context, builder.points)
    change /= np.where(known, np.pi * brdf, np.inf)
    if builder.bench.monochromatic_source:
        builder.mark_gap("fluorescence", change != 0, np.abs(change))
        return
    builder.multiply_pointwise(
        "fluorescence", 1 + change, abs(change), "fluorescence", known, correlation="full"
    )


def add_stated_components(builder: EquationBuilder) -> None:
    """Add a factor of value 1 for speckle and for translucency, if the scan file states them."""
    sample, everywhere = builder.context.sample, builder.everywhere
    if sample and sample.u_speckle_rel is not None:
        u = np.full(len(everywhere), sample.u_speckle_rel)
        builder.multiply_pointwise("speckle", 1.0, u, "speckle", everywhere, scope="mounting")
    if sample and sample.u_translucency_rel is not None:
        stated = InputEstimate(value=1, u=sample.u_translucency_rel)
        builder.multiply_by_estimate("translucency", stated, "translucency", everywhere)


def add_uniformity(builder: EquationBuilder, value: Floats) -> None:
    """Add a factor of value 1 for the variation of the result over the sample's surface.

    Its relative uncertainty is the stated one, or else the standard deviation of `value` over three
    or more positions (Patrick et al. 2021, equation 15).
    """
    points, stated = builder.points, builder.context.uniformity_rel
    position = np.zeros(len(points), dtype=np.intp)
    if (points.position_mm != points.position_mm[0]).any():
        position = np.unique(points.position_mm, axis=0, return_inverse=True)[1].ravel()
    positions, spread, dof = position.max() + 1, np.full(len(points), stated or 0.0), np.inf
    if stated is None:
        known = np.zeros(len(points), dtype=bool)
        if positions >= _MIN_POSITIONS:
            spread, known = _spread_over_positions(points, value)
            dof = positions - 1
        builder.mark_not_evaluated("sample-uniformity", ~known)
        if not known.any():
            return
    # One error for each position, shared by all points there, and scaled to each point's spread.
    typical_spread = float(np.median(spread[spread > 0])) if spread.any() else 0.0
    error = Input.of(
        "sample_uniformity",
        np.zeros(positions),
        typical_spread,
        dof,
        type="A" if stated is None else "B",
        effect="sample-uniformity",
        labels=np.arange(positions) if positions > 1 else None,
    )
    scale = spread / typical_spread if typical_spread else np.ones(len(points))
    builder.multiply(lambda x, rows: 1 + scale[rows] * x(error, position[rows]))


def _spread_over_positions(points: Points, value: Floats) -> tuple[Floats, Mask]:
    """Return the relative standard deviation among points that differ only in position.

    The mask tells where there are enough of them. Elsewhere the deviation is 0.
    """
    state = np.unique(points.polarization, return_inverse=True)[1]
    keys = np.column_stack([points.angles_deg, points.wavelength_nm, state])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    count = np.bincount(group)[group]
    mean = np.bincount(group, value)[group] / count
    known = (count >= _MIN_POSITIONS) & (mean != 0)
    variance = np.bincount(group, (value - mean) ** 2)[group] / np.maximum(count - 1, 1)
    return np.sqrt(variance) / np.where(known, abs(mean), np.inf), known
