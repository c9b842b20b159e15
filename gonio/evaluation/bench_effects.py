"""Scale and correction factors from the bench file, and from the standard of a relative bench.

The scale turns the signal ratio into a BRDF, apart from the cosine and Cf (see `alignment`):

    absolute methods  D² / (A (1 + α ΔT)² Ce)
    relative methods  fref

A is the area of the precision aperture at 20 °C, D its distance from the sample, α its coefficient
of expansion and ΔT its temperature above 20 °C (Santourian et al. 2022, equations 4, 5 and 9). Ce
is the detector's efficiency over the aperture (Patrick et al. 2021, equation 7), and fref the
standard's BRDF.

The corrections are the attenuator's transmission Tf, stray light, and the lab's own components.
Drift and the detector's uniformity are factors of value 1 with an uncertainty.

In a factor, `x(input, entries)` gives an input's value, and `rows` selects the points to evaluate
(see `builder`).
"""

import numpy as np

from gonio.config.bench import Bench
from gonio.config.fields import Curve, InputEstimate
from gonio.errors import suggest
from gonio.evaluation.builder import EquationBuilder, input_from_estimate, with_neutral
from gonio.evaluation.standard import Standard
from gonio.model.arrays import Floats, Mask
from gonio.model.flags import EFFECTS
from gonio.uncertainty.dual import Number, Rows, Variables
from gonio.uncertainty.inputs import UNUSED, Input

_CALIBRATED_AT_C = 20.0
# A lab's figure for the whole of such an effect also stands for its parts.
_COVERED_WITH: dict[str | None, list[str | None]] = {
    "non-linearity": ["non-linearity", "linearity"],
    "stray-light": ["stray-light", "spectral-stray-light"],
}


def add_solid_angle(builder: EquationBuilder) -> None:
    """Multiply by the scale of the absolute methods, and add the uncertainty of Cf."""
    optics = builder.bench.optics
    distance = input_from_estimate("distance", optics.distance_mm, "solid-angle", "mm")
    area = input_from_estimate("aperture_area", optics.aperture_area_mm2, "solid-angle", "mm2")
    builder.multiply(lambda x, rows: x(distance) ** 2 / x(area))
    if optics.aperture_heating_k:
        _add_expansion(builder, optics.aperture_heating_k)
    if optics.u_finite_aperture_rel is None:
        builder.mark_not_evaluated("view-factor")
    else:
        cf_error = InputEstimate(value=1, u=optics.u_finite_aperture_rel)
        builder.multiply_by_estimate(
            "finite_aperture", cf_error, "view-factor", builder.everywhere, divide=True
        )
    for name, where in builder.detector_masks.items():
        if efficiency := builder.bench.detectors[name].efficiency:
            _divide_by_efficiency(builder, name, efficiency, where)
        elif not builder.bench.source_on_ring:
            builder.mark_not_evaluated("detector-uniformity", where)


def _divide_by_efficiency(
    builder: EquationBuilder, detector: str, stated: InputEstimate | Curve, where: Mask
) -> None:
    name = f"efficiency_{detector}"
    if isinstance(stated, InputEstimate):
        builder.multiply_by_estimate(name, stated, "solid-angle", where, divide=True)
    else:
        value, u = stated.at(builder.points.wavelength_nm)
        builder.multiply_pointwise(name, value, u, "solid-angle", where, True, correlation="full")


def _add_expansion(builder: EquationBuilder, stated: InputEstimate) -> None:
    """Divide by (1 + α ΔT)². ΔT is as read where there is a thermometer, and else as stated."""
    read_c, per_k = builder.signals.aperture_c, builder.bench.optics.aperture_expansion_per_k
    heating_k = np.where(np.isnan(read_c), stated.value, read_c - _CALIBRATED_AT_C)
    heating = Input.of(
        "aperture_heating",
        heating_k,
        stated.standard_u,
        stated.dof or np.inf,
        unit="K",
        distribution=stated.shape,
        correlation="full",
        effect="solid-angle",
    )
    entry_by_point = np.arange(len(read_c))
    builder.multiply(lambda x, rows: (1 + per_k * x(heating, entry_by_point[rows])) ** -2)


def _standard_angles_deg(builder: EquationBuilder, standard: Standard) -> Floats:
    """Return the geometry of the standard for each point. A probe has that of its parent."""
    points = builder.points
    of_parent = builder.context.points.angles_deg[points.parent]
    return standard.angles_for(np.where(points.parent[:, None] < 0, points.angles_deg, of_parent))


def standard_at(builder: EquationBuilder, offset_nm: float = 0.0) -> Floats:
    """Return the columns of the standard's table for each point; ones on an absolute bench.

    An offset, or a probe, may reach beyond the table, and then has the values at its end.
    """
    points, standard = builder.points, builder.context.standard
    if standard is None:
        return np.ones((len(points), 3))
    angles_deg = _standard_angles_deg(builder, standard)
    return standard.table.at(angles_deg, points.wavelength_nm + offset_nm, hold_ends=True)


def add_standard(builder: EquationBuilder) -> None:
    """Multiply by fref, the standard's BRDF at each point's wavelength.

    A certificate says nothing of correlation, so its error counts as common to all points. Where
    the standard comes from an earlier run, that run's noise is independent between wavelengths.
    """
    points, standard = builder.points, builder.context.standard
    if standard is None:
        return
    angles = _standard_angles_deg(builder, standard)
    brdf, u_shared, u_independent = standard_at(builder).T
    shared = Input.of(
        "standard", brdf, u_shared, unit="1/sr", correlation="full", effect="reference"
    )
    u_rel = standard.table.interpolation_u_rel(angles, points.wavelength_nm)
    builder.add_bound("reference-interpolation", u_rel, u_rel > 0)
    entry_by_point = np.arange(len(brdf))
    if not u_independent.any():
        builder.multiply(lambda x, rows: x(shared, entry_by_point[rows]))
        return
    # Points at the same geometry and wavelength of the standard share its noise.
    keys = np.column_stack([angles, points.wavelength_nm])  # θi, φi, θr, φr, wavelength
    _, first, entry = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    labels = np.array(
        [f"{key[4]:g} nm {key[0]:g},{key[1]:g}:{key[2]:g},{key[3]:g}" for key in keys[first]]
    )
    noise = Input.of(
        "standard_noise", 0, u_independent[first], unit="1/sr", labels=labels, effect="reference"
    )
    builder.multiply(
        lambda x, rows: x(shared, entry_by_point[rows]) + x(noise, entry.ravel()[rows])
    )


def add_detectors(builder: EquationBuilder) -> None:
    """Add the factors of the detectors: stability, uniformity, drift and the attenuator."""
    for name, where in builder.detector_masks.items():
        detector = builder.bench.detectors[name]
        if detector.u_monitor_stability_rel is not None:
            stated = InputEstimate(value=1, u=detector.u_monitor_stability_rel)
            builder.multiply_by_estimate(
                f"monitor_stability_{name}", stated, "drift", where, builder.signals.bracket
            )
        is_chopped = "chopper" in builder.bench.instruments
        reads_dark = not (is_chopped or builder.bench.detector_kind(name).takes_own_dark)
        if reads_dark and None in (detector.dark_flicker_a, detector.u_dark_drift_a_per_h):
            builder.mark_not_evaluated("dark", where)
        if builder.context.quantity.follows_beam:
            if detector.u_specular_uniformity_rel is None:
                builder.mark_not_evaluated("detector-uniformity", where)
            else:
                stated = InputEstimate(value=1, u=detector.u_specular_uniformity_rel)
                builder.multiply_by_estimate(
                    f"uniformity_{name}", stated, "detector-uniformity", where
                )
    _add_drift(builder)
    _add_attenuator(builder)


def _add_drift(builder: EquationBuilder) -> None:
    """Add the drift that interpolating the incident signal misses, as `reduction` estimated it."""
    signals = builder.signals
    u_drift = signals.u_drift_rel.copy()
    unknown = signals.drift_row == UNUSED
    for name, where in builder.detector_masks.items():
        u_stated = builder.bench.detectors[name].u_monitor_stability_rel
        if u_stated is not None:
            # The monitor's stated stability already accounts for this much of the drift.
            rows = np.unique(signals.drift_row[where])
            u_drift[rows] = np.sqrt(np.maximum(u_drift[rows] ** 2 - u_stated**2, 0))
            unknown &= ~where
    builder.mark_not_evaluated("drift", unknown)
    drift = Input.of(
        "drift",
        0,
        u_drift,
        signals.drift_dof,
        type="A",
        effect="drift",
        scope="run",
        labels=with_neutral(np.arange(len(u_drift) - 1), UNUSED),
    )
    builder.multiply(
        lambda x, rows: 1 + signals.drift_scale[rows] * x(drift, signals.drift_row[rows])
    )


def _add_attenuator(builder: EquationBuilder) -> None:
    """Multiply by Tf where the incident beam was read through the attenuator."""
    bench = builder.bench
    attenuated = [
        where for name, where in builder.detector_masks.items() if bench.detectors[name].attenuated
    ]
    if attenuated and bench.attenuator and not bench.is_relative:
        transmission = bench.attenuator.transmission
        builder.multiply_by_estimate(
            "attenuator", transmission, "attenuator", np.any(attenuated, axis=0)
        )


def add_stray_light(builder: EquationBuilder) -> None:
    """Multiply by (1 + qi)/(1 + qr), where q is the stray light's fraction of each signal.

    Patrick et al. 2021, equation 12, gives the relative error that this corrects, (qr − qi)/(1 +
    qi).
    """
    optics = builder.bench.optics
    incident = reflected = None
    if optics.stray_incident_rel:
        incident = input_from_estimate("stray_incident", optics.stray_incident_rel, "stray-light")
    if optics.stray_reflected_rel:
        reflected = input_from_estimate(
            "stray_reflected", optics.stray_reflected_rel, "stray-light"
        )

    def factor(x: Variables, rows: Rows) -> Number:
        q_incident = x(incident) if incident else 0
        q_reflected = x(reflected) if reflected else 0
        return (1 + q_incident) / (1 + q_reflected)

    if incident or reflected:
        builder.multiply(factor)
    else:
        builder.mark_not_evaluated("stray-light")


def check_components(bench: Bench) -> None:
    """Refuse a bench whose `[[components]]` repeat a name or cover an unknown effect."""
    names = [component.name for component in bench.components]
    for number, component in enumerate(bench.components):
        if component.covers is not None and component.covers not in EFFECTS:
            cause = f"{component.covers!r} is no effect; {suggest(component.covers, EFFECTS)}"
            raise bench.files.refuse(("components", number, "covers"), cause)
        if component.name in names[:number]:
            cause = f"{component.name!r} is taken; each component needs a name of its own"
            raise bench.files.refuse(("components", number, "name"), cause)


def add_components(builder: EquationBuilder) -> None:
    """Multiply by 1 + value for each of the bench file's `[[components]]`, in its range.

    Call this last: a component can cover an effect that was marked as not evaluated. That does not
    hold for an effect whose size depends on the sample, since no one figure stands for that.
    """
    wavelength_nm = builder.points.wavelength_nm
    for component in builder.bench.components:
        low, high = component.range_nm or (0, np.inf)
        where = (wavelength_nm >= low) & (wavelength_nm <= high)
        if where.any():
            builder.multiply_by_estimate(
                f"lab_{component.name}",
                component.model_copy(update={"value": 1 + component.value}),
                component.covers or component.name,
                where,
                None if component.shared else builder.signals.point,
            )
        for effect in _COVERED_WITH.get(component.covers, [component.covers]):
            if effect in builder.not_evaluated:
                stays = builder.gaps.get(effect, 0.0) > 0
                builder.not_evaluated[effect] = builder.not_evaluated[effect] & (~where | stays)
