"""The factors that the bench file states: the scale of each method, and what spoils it."""

import numpy as np

from gonio.config.bench import Bench
from gonio.config.fields import InputEstimate
from gonio.errors import suggest
from gonio.evaluation.terms import Terms, input_from_estimate, with_neutral
from gonio.model.flags import EFFECTS
from gonio.uncertainty.dual import Number, Rows, Variables
from gonio.uncertainty.inputs import UNUSED, Input

_CALIBRATED_AT_C = 20.0


def add_solid_angle(terms: Terms) -> None:
    """D²/(A Ce) of the absolute methods; Cf and the cosine come with the alignment."""
    optics = terms.bench.optics
    distance = input_from_estimate("distance", optics.distance_mm, "solid-angle", "mm")
    area = input_from_estimate("aperture_area", optics.aperture_area_mm2, "solid-angle", "mm2")
    terms.multiply(lambda x, rows: x(distance) ** 2 / x(area))
    if optics.aperture_heating_k:
        _add_expansion(terms, optics.aperture_heating_k)
    if optics.u_finite_aperture_rel is None:
        terms.leave_out("view-factor")
    else:
        doubt = InputEstimate(value=1, u=optics.u_finite_aperture_rel)
        terms.stated_factor("finite_aperture", doubt, "view-factor", terms.everywhere, power=-1)
    for name, where in terms.detectors.items():
        if efficiency := terms.bench.detectors[name].efficiency:
            terms.stated_factor(f"efficiency_{name}", efficiency, "solid-angle", where, power=-1)
        elif not terms.bench.source_on_ring:
            terms.leave_out("detector-uniformity", where)


def _add_expansion(terms: Terms, stated: InputEstimate) -> None:
    read_c, per_k = terms.signals.aperture_c, terms.bench.optics.aperture_expansion_per_k
    heating = Input.of(
        "aperture_heating", np.where(np.isnan(read_c), stated.value, read_c - _CALIBRATED_AT_C),
        stated.standard_u, stated.dof or np.inf,
        unit="K", distribution=stated.shape, correlation="full", effect="solid-angle",
    )  # fmt: skip
    own = np.arange(len(read_c))
    terms.multiply(lambda x, rows: (1 + per_k * x(heating, own[rows])) ** -2)


def add_standard(terms: Terms) -> None:
    """A certificate says nothing of correlation, so its error counts as common to all points."""
    points, standard = terms.points, terms.context.standard
    if standard is None:
        return
    angles = standard.angles_for(points.angles_deg)
    brdf, u_shared, u_own = standard.at(angles, points.wavelength_nm).T
    shared = Input.of(
        "standard", brdf, u_shared, unit="1/sr", correlation="full", effect="reference"
    )
    own = np.arange(len(brdf))
    if not u_own.any():
        terms.multiply(lambda x, rows: x(shared, own[rows]))
        return
    keys = np.column_stack([angles, points.wavelength_nm])
    _, first, entry = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    labels = np.array(
        [f"{key[4]:g} nm {key[0]:g},{key[1]:g}:{key[2]:g},{key[3]:g}" for key in keys[first]]
    )
    noise = Input.of(
        "standard_noise", 0, u_own[first], unit="1/sr", labels=labels, effect="reference"
    )
    terms.multiply(lambda x, rows: x(shared, own[rows]) + x(noise, entry.ravel()[rows]))


def add_detectors(terms: Terms) -> None:
    bench, signals = terms.bench, terms.signals
    u_drift = signals.u_drift_rel.copy()
    unknown = signals.drift_row == UNUSED
    for name, where in terms.detectors.items():
        detector = bench.detectors[name]
        if (u_stated := detector.u_monitor_stability_rel) is not None:
            stated = InputEstimate(value=1, u=u_stated)
            terms.stated_factor(
                f"monitor_stability_{name}", stated, "drift", where, signals.bracket
            )
            # The stated stability already stands for this much drift.
            rows = np.unique(signals.drift_row[where])
            u_drift[rows] = np.sqrt(np.maximum(u_drift[rows] ** 2 - u_stated**2, 0))
            unknown &= ~where
        if terms.context.quantity.follows_beam:
            if detector.u_specular_uniformity_rel is None:
                terms.leave_out("detector-uniformity", where)
            else:
                stated = InputEstimate(value=1, u=detector.u_specular_uniformity_rel)
                terms.stated_factor(f"uniformity_{name}", stated, "detector-uniformity", where)
    terms.leave_out("drift", unknown)
    drift = Input.of(
        "drift", 0, u_drift, signals.drift_dof, type="A", effect="drift", scope="run",
        labels=with_neutral(np.arange(len(u_drift) - 1), UNUSED),
    )  # fmt: skip
    terms.multiply(
        lambda x, rows: 1 + signals.drift_share[rows] * x(drift, signals.drift_row[rows])
    )

    attenuated = [
        where for name, where in terms.detectors.items() if bench.detectors[name].attenuated
    ]
    if attenuated and bench.attenuator and not bench.is_relative:
        transmission = bench.attenuator.transmission
        terms.stated_factor("attenuator", transmission, "attenuator", np.any(attenuated, axis=0))


def add_stray_light(terms: Terms) -> None:
    """To first order this is (qr − qi)/(1 + qi) of Patrick et al. 2021, equation 12."""
    optics = terms.bench.optics
    incident, reflected = (
        stated and input_from_estimate(name, stated, "stray-light")
        for name, stated in (
            ("stray_incident", optics.stray_incident_rel),
            ("stray_reflected", optics.stray_reflected_rel),
        )
    )

    def factor(x: Variables, rows: Rows) -> Number:
        return (1 + x(incident) if incident else 1) / (1 + x(reflected) if reflected else 1)

    if incident or reflected:
        terms.multiply(factor)
    else:
        terms.leave_out("stray-light")


def check_components(bench: Bench) -> None:
    names = [component.name for component in bench.components]
    for number, component in enumerate(bench.components):
        if component.covers is not None and component.covers not in EFFECTS:
            cause = f"{component.covers!r} is no effect; {suggest(component.covers, EFFECTS)}"
            raise bench.files.refuse(("components", number, "covers"), cause)
        if component.name in names[:number]:
            cause = f"{component.name!r} is taken; each component needs a name of its own"
            raise bench.files.refuse(("components", number, "name"), cause)


def add_components(terms: Terms) -> None:
    """The lab's own. Added last, since each may stand for an effect that was left out."""
    wavelength_nm = terms.points.wavelength_nm
    for component in terms.bench.components:
        low, high = component.range_nm or (0, np.inf)
        where = (wavelength_nm >= low) & (wavelength_nm <= high)
        if where.any():
            terms.stated_factor(
                f"lab_{component.name}",
                component.model_copy(update={"value": 1 + component.value}),
                component.covers or component.name,
                where,
                None if component.shared else terms.signals.point,
            )
        if component.covers in terms.not_evaluated:
            terms.not_evaluated[component.covers] = terms.not_evaluated[component.covers] & ~where
