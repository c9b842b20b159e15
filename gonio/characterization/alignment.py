"""Finds the zeros of the axes, the sample's tilt and the axes' repeatability, with a mirror.

The beam is swept through the aperture in several poses, and the errors are fitted to its offsets.
The direct beam shows the ring's zero less the beam's own offset. The mirrored beam also depends on
the sample's normal. Half a turn of the sample separates its own tilt from the goniometer's, and a
steep incidence separates an angle from a displacement.

One combination cannot be seen: the ring, the sample's rotation and the beam's sideways offset can
all be off alike. The fit divides it among them by the uncertainties in the bench file.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gonio.characterization.beam_offset import (
    ACROSS,
    ERROR_NAMES,
    UP,
    BeamOffset,
    Jitter,
    beam_offset,
    pointing_jitter,
)
from gonio.characterization.findings import Estimate, Findings, RecordContent, excess_deviation
from gonio.characterization.mirror import MirrorSetup
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.signals import NetSignals
from gonio.characterization.steps import (
    Experiment,
    OperatorRequest,
    ProcedureStep,
    ReadingSeries,
    UnsuitableError,
    middle,
)
from gonio.model.arrays import Floats
from gonio.planning.steps import AcquisitionStep

_STEEP_INCIDENCES_DEG = (60.0, 45.0, 30.0)  # the first that the sample allows
_RETURNS = 14  # to each of two places on the edge, for the repeatability
_AWAY_DEG = 10.0  # how far the mirror turns away between two returns
_UNKNOWN_MRAD, _UNKNOWN_MM = 10.0, 1.0  # the prior u of an error that the bench file omits
_TYPICAL_REPEATABILITY_MRAD = 0.2
_U_SEATING_MRAD = 0.05  # of a mirror laid on a matte face
_CONFLICT_IN_U = 4.0  # a fit this far from the bench file contradicts it
_AXES, _TILTS = slice(0, 3), slice(3, 5)  # within ERROR_NAMES

_Jitters: TypeAlias = dict[tuple[int, bool], Jitter | None]  # by `SweepLabel.axis_and_beam`


class SweepLabel(NamedTuple):
    """Identifies a series of the alignment.

    Attributes:
        axis: `ACROSS` or `UP`: the direction in which the beam moves over the aperture.
        incidence_deg: The incidence on the mirror, or None for the direct beam.
        roll_deg: The sample's rotation about its normal.
        repeats: The series is not a sweep, but repeated returns to the aperture's edge.
    """

    axis: int
    incidence_deg: float | None = None
    roll_deg: float = 0.0
    repeats: bool = False

    @property
    def axis_and_beam(self) -> tuple[int, bool]:
        """The axis, and whether the beam is the direct one."""
        return self.axis, self.incidence_deg is None

    def __str__(self) -> str:
        if self.incidence_deg is None:
            return "direct"
        turned = ", turned" if self.roll_deg else ""
        return f"{self.incidence_deg:g}°, {('across', 'up')[self.axis]}{turned}"


def steps(experiment: Experiment) -> list[ProcedureStep]:
    """List the sweeps and the returns to the edge, for the direct and the mirrored beam."""
    mirror, spectral = MirrorSetup(experiment), middle(experiment.spectral_settings)
    count = math.ceil(mirror.scan_radius_mm / mirror.step_mm)
    chord_mm = np.arange(-count, count + 1) * mirror.step_mm
    edge_mm = mirror.aperture_radius_mm + np.array([-0.2, 0.2]) * mirror.beam_radius_mm
    axes = (ACROSS, UP) if mirror.can_tilt else (ACROSS,)

    def returns_to_edge(
        label: SweepLabel, away: AcquisitionStep, edge: list[AcquisitionStep]
    ) -> ReadingSeries:
        return ReadingSeries(label, [away, edge[0], away, edge[1]] * _RETURNS, ranging=away)

    def sweeps(incidence_deg: float, roll_deg: float) -> list[ReadingSeries]:
        found = []
        for axis in axes:
            offsets_mm = np.outer(chord_mm, np.eye(2)[axis])
            acquisitions = mirror.acquisitions(
                spectral, incidence_deg, offsets_mm, roll_deg, direct.pose
            )
            found.append(
                ReadingSeries(
                    SweepLabel(axis, incidence_deg, roll_deg), acquisitions, acquisitions[count]
                )
            )
        return found

    def steep_sweeps(roll_deg: float) -> list[ReadingSeries]:
        for incidence_deg in _STEEP_INCIDENCES_DEG:
            with suppress(UnsuitableError):
                return sweeps(incidence_deg, roll_deg)
        return []

    direct = experiment.direct_beam(spectral, 3)
    chord, edge = (_ring_sweep(mirror, direct, each) for each in (chord_mm, -edge_mm))
    found = [
        ReadingSeries(SweepLabel(ACROSS), chord, direct),
        returns_to_edge(SweepLabel(ACROSS, repeats=True), direct, edge),
    ]
    found += sweeps(mirror.min_incidence_deg, 0.0)
    (away,) = mirror.acquisitions(
        spectral, mirror.min_incidence_deg + _AWAY_DEG, [(0, 0)], 0.0, direct.pose
    )
    for axis in axes:
        offsets_mm = np.outer(edge_mm, np.eye(2)[axis])
        edge = mirror.acquisitions(spectral, mirror.min_incidence_deg, offsets_mm, 0.0, direct.pose)
        found.append(
            returns_to_edge(SweepLabel(axis, mirror.min_incidence_deg, repeats=True), away, edge)
        )
    found += steep_sweeps(0.0)
    if mirror.can_tilt:
        found += steep_sweeps(180.0)
        with suppress(UnsuitableError):
            found += sweeps(mirror.min_incidence_deg, 180.0)
    text = (
        f"Mount the sample {experiment.scan.sample.name!r}, {experiment.size_text}. "
        "If it is matte, lay a thin plane-parallel mirror on its face. Then leave the cell"
    )
    return [OperatorRequest(text, {"mount": "mirror"}), *found]


def _ring_sweep(
    mirror: MirrorSetup, direct: AcquisitionStep, offsets_mm: Any
) -> list[AcquisitionStep]:
    """Return acquisitions in which the ring takes the aperture to offsets from the direct beam."""
    low, high = mirror.experiment.bench.axes["ring"].limits
    ring_deg = direct.pose.ring_deg
    angles = ring_deg + np.sign(ring_deg) * np.degrees(offsets_mm / mirror.distance_mm)
    # Beyond the end of its cable, the ring comes round from the other side.
    angles = np.select([angles < low, angles > high], [angles + 360, angles - 360], angles).round(4)
    if angles.min() < low or angles.max() > high:
        raise UnsuitableError(
            "its ring cannot carry the aperture all the way through the direct beam"
        )
    poses = map(mirror.experiment.motion.out_of_beam, angles.tolist())
    return [direct._replace(pose=pose, may_be_dark=True) for pose in poses]


def analyse(experiment: Experiment, measured: list[NetSignals]) -> Findings:
    """Fit the errors of alignment, and estimate the repeatability of each axis."""
    mirror, remarks = MirrorSetup(experiment), []
    jitters = {
        each.label.axis_and_beam: pointing_jitter(mirror, each, each.label.axis)
        for each in measured
        if each.label.repeats
    }
    offsets = _beam_offsets(mirror, measured, jitters)
    prior, u_prior = _priors(experiment)
    errors = _fit_errors(list(offsets.values()), prior, u_prior)
    if _axes_contradict_prior(errors, prior, u_prior):
        u_prior[_AXES] = _UNKNOWN_MRAD
        errors = _fit_errors(list(offsets.values()), prior, u_prior)
        remarks.append(
            "The axes are further off than the bench file allows, so its uncertainties for them "
            "were not used. Align the bench, and characterize it again."
        )
    estimates = _determined_errors(errors, u_prior)
    repeatability = _repeatability(mirror, jitters)
    remarks.append(
        "The ring's zero, the sample's rotation Δ and the beam's sideways offset are confounded: "
        "only two combinations of them were measured, and the uncertainties that the bench file "
        "states share these out. Ring and Δ therefore err together; results treat them as "
        "independent, which overstates u of the angle between them. The beam's offset is not "
        "recorded, since it may differ from band to band. The tilts hold only until the sample is "
        "taken off the holder, so lift a mirror off its face without moving it."
    )
    if not repeatability:
        remarks.append("The beam was too far off centre to show the axes' repeatability.")
    records = _records(estimates, repeatability)
    return Findings(estimates | repeatability, records, _plots(offsets, errors), remarks)


def _beam_offsets(
    mirror: MirrorSetup, measured: list[NetSignals], jitters: _Jitters
) -> dict[SweepLabel, BeamOffset]:
    """Evaluate each sweep. Where the jitter was not measured, the stated repeatability serves."""
    stated_mrad = mirror.experiment.bench.angles.u_repeatability_mrad or _TYPICAL_REPEATABILITY_MRAD
    # The mirror doubles the sample's error and the ring adds its own: √(2² + 1²) in all.
    assumed = Jitter(math.sqrt(5) * 1e-3 * stated_mrad * mirror.distance_mm)
    offsets = {}
    for signals in measured:
        label = signals.label
        if not label.repeats:
            jitter = jitters[label.axis_and_beam] or assumed
            offsets[label] = beam_offset(mirror, signals, label.axis, jitter.mm)
    return offsets


def _axes_contradict_prior(errors: list[Estimate], prior: Floats, u_prior: Floats) -> bool:
    """Whether the fit has moved the zero of an axis further than chance explains."""
    return any(
        abs(each.value - before) > _CONFLICT_IN_U * math.sqrt(max(u**2 - each.u**2, u**2 / 100))
        for each, before, u in zip(errors[_AXES], prior, u_prior, strict=False)
    )


def _determined_errors(errors: list[Estimate], u_prior: Floats) -> dict[str, Estimate]:
    """Return by name the errors to report: those whose uncertainty the readings have lowered."""
    estimates = {}
    for name, error, u in zip(ERROR_NAMES[:6], errors, u_prior, strict=False):
        if error.u < 0.95 * u:
            parts = dict(error.parts)
            if name in ERROR_NAMES[_TILTS]:
                parts["mirror on the face"] = _U_SEATING_MRAD
            estimates[name] = Estimate(error.value, parts, unit=name.rpartition("_")[2])
    return estimates


def _plots(offsets: dict[SweepLabel, BeamOffset], errors: list[Estimate]) -> list[Curves]:
    profiles = [Trace(str(label), *each.profile) for label, each in offsets.items()]
    offsets_mm, u = np.array([(each.offset_mm, each.u_mm) for each in offsets.values()]).T
    fit = [each.sensitivities @ [error.value for error in errors] for each in offsets.values()]
    rows = np.arange(len(fit))
    traces = [
        Trace("measured", rows, offsets_mm, u, joined=False),
        Trace("fitted", rows + 0.15, fit, joined=False),
    ]
    names = [str(label).replace(", ", "\n") for label in offsets]
    return [
        Curves("sweeps through the aperture", "from the centre / mm", "signal / peak", profiles),
        Curves("where the beam lay", "", "off centre / mm", traces, x_names=names),
    ]


def _fit_errors(offsets: list[BeamOffset], prior: Floats, u_prior: Floats) -> list[Estimate]:
    """Fit `ERROR_NAMES` by least squares, with the prior values as further observations.

    The second pass uses larger uncertainties if the first one fitted poorly.
    """
    design = np.array([each.sensitivities for each in offsets])
    offsets_mm, u = np.array([(each.offset_mm, each.u_mm) for each in offsets]).T
    for _ in range(2):
        weighted = design.T / u**2
        covariance = np.linalg.inv(weighted @ design + np.diag(u_prior**-2.0))
        gain = covariance @ weighted
        values = prior + gain @ (offsets_mm - design @ prior)
        u_measured = np.linalg.norm(gain * u, axis=1)
        # Errors that differ from pose to pose are not in the model, and show as a poor fit.
        dof = max(len(u) - float(np.trace(gain @ design)), 1.0)
        u = u * math.sqrt(max(float(np.sum(((offsets_mm - design @ values) / u) ** 2)) / dof, 1.0))
    u_confounded = np.linalg.norm(covariance / u_prior, axis=1)
    return [
        Estimate(value, {"repeatability and step": own, "confounded errors": other})
        for value, own, other in zip(values.tolist(), u_measured, u_confounded, strict=True)
    ]


def _priors(experiment: Experiment) -> tuple[Floats, Floats]:
    """Return the errors and their uncertainties as the bench file itself states them.

    Earlier records are ignored, since they rest on the same priors, which would then count twice.
    """
    bench = experiment.bench.uncalibrated
    prior = np.zeros(len(ERROR_NAMES))
    u = np.array([_UNKNOWN_MRAD] * 5 + [_UNKNOWN_MM] * 3)
    for number, name in enumerate(ERROR_NAMES[_AXES]):
        if stated := getattr(bench.angles, name):
            prior[number], u[number] = stated.value, stated.standard_u
        elif bench.angles.u_instrument_mrad is not None:
            u[number] = bench.angles.u_instrument_mrad
    if bench.optics.u_centring_mm is not None:
        u[5:7] = bench.optics.u_centring_mm
    return prior, u.clip(1e-4)


def _repeatability(mirror: MirrorSetup, jitters: _Jitters) -> dict[str, Estimate]:
    """Convert the beam's jitter to that of each axis. Return none if any jitter is unknown."""
    seen = {key: each for key, each in jitters.items() if each}
    if len(seen) < len(jitters):
        return {}

    def of_axis(own: Jitter, lever: float, other: Jitter | None = None) -> Estimate:
        """The beam turns by `lever` times the axis's angle; `other` is another axis's share."""
        scale = (1e3 / (lever * mirror.distance_mm)) ** 2
        added = scale * other.mm**2 if other else 0.0
        noise = scale * own.noise_mm**2
        u_added = math.hypot(added * math.sqrt(2 / own.dof), noise / 2)
        return excess_deviation(scale * own.mm**2, own.dof, added + noise, u_added, "mrad")

    # A mirror doubles the sample's error, and sideways the ring adds its own.
    ring = seen[ACROSS, True]
    found = {"ring": of_axis(ring, 1), "delta": of_axis(seen[ACROSS, False], 2, ring)}
    if up := seen.get((UP, False)):
        found["gamma"] = of_axis(up, 2 * math.cos(math.radians(mirror.min_incidence_deg)))
    return {f"repeatability.{axis}": estimate for axis, estimate in found.items()}


def _records(
    errors: dict[str, Estimate], repeatability: dict[str, Estimate]
) -> list[RecordContent]:
    """Return a record for the axes, and one for the sample's tilt, where there is a result."""
    found = []
    for names, of_sample in ((ERROR_NAMES[_AXES], False), (ERROR_NAMES[_TILTS], True)):
        own = {name: errors[name] for name in names if name in errors}
        angles: dict[str, Any] = {name: each.stated() for name, each in own.items()}
        phrases = [f"{name.removesuffix('_mrad')} {each}" for name, each in own.items()]
        if repeatability and not of_sample:
            largest = max(each.value for each in repeatability.values())
            angles["u_repeatability_mrad"] = largest
            phrases.append(f"repeatability {largest:.2g} mrad")
        if angles:
            days = 1 if of_sample else 180
            found.append(
                RecordContent(", ".join(phrases), days, {"angles": angles}, of_sample=of_sample)
            )
    return found
