"""The zeros of the axes, the sample's tilt and the axes' repeatability, from the specular beam.

The direct beam shows the ring's zero less the beam's offset. The mirrored one shows the normal
too; half a turn of the sample tells its own tilt from the goniometer's, and a steep incidence
tells an angle from a displacement. One combination stays hidden: the ring, the sample's rotation
and the beam's sideways offset can all be off alike. The stated uncertainties share that out.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gonio.characterization.findings import Adoptable, Estimate, Findings, spread
from gonio.characterization.levels import Levels
from gonio.characterization.mirror import Mirror
from gonio.characterization.plots import Curves, Trace
from gonio.characterization.sighting import ACROSS, ERRORS, UP, Jitter, Sighting, jitter, sighting
from gonio.characterization.steps import Ask, Job, Series, Step, UnfitError, middle
from gonio.model.arrays import Floats
from gonio.planning.steps import AcquisitionStep

_STEEP_DEG = (60.0, 45.0, 30.0)  # the first that the sample allows
_RETURNS, _AWAY_DEG = 14, 10.0
_UNKNOWN_MRAD, _UNKNOWN_MM = 10.0, 1.0
_TYPICAL_REPEATABILITY_MRAD = 0.2
_U_SEATING_MRAD = 0.05  # of a mirror laid on a matte face
_CONFLICT = 4.0  # standard uncertainties
_AXES, _TILTS = slice(0, 3), slice(3, 5)


class Look(NamedTuple):
    axis: int
    incidence_deg: float | None = None  # None for the direct beam
    roll_deg: float = 0.0
    repeats: bool = False

    def __str__(self) -> str:
        if self.incidence_deg is None:
            return "direct"
        turned = ", turned" * bool(self.roll_deg)
        return f"{self.incidence_deg:g}°, {('across', 'up')[self.axis]}{turned}"


def steps(job: Job) -> list[Step]:
    mirror, colour = Mirror(job), middle(job.colours)
    count = math.ceil(mirror.reach_mm / mirror.step_mm)
    chord_mm = np.arange(-count, count + 1) * mirror.step_mm
    edge_mm = mirror.aperture_mm + np.array([-0.2, 0.2]) * mirror.beam_mm
    axes = (ACROSS, UP) if mirror.can_tilt else (ACROSS,)

    def returning(look: Look, away: AcquisitionStep, edge: list[AcquisitionStep]) -> Series:
        return Series(look, [away, edge[0], away, edge[1]] * _RETURNS, ranging=away)

    def sweeps(incidence_deg: float, roll_deg: float) -> list[Series]:
        found = []
        for axis in axes:
            offsets_mm = np.outer(chord_mm, np.eye(2)[axis])
            takes = mirror.takes(colour, incidence_deg, offsets_mm, roll_deg, direct.pose)
            found.append(Series(Look(axis, incidence_deg, roll_deg), takes, takes[count]))
        return found

    direct = job.direct(colour, 3)
    chord, edge = (_on_the_ring(mirror, direct, each) for each in (chord_mm, -edge_mm))
    found = [
        Series(Look(ACROSS), chord, direct),
        returning(Look(ACROSS, repeats=True), direct, edge),
    ]
    found += sweeps(mirror.least_deg, 0.0)
    (away,) = mirror.takes(colour, mirror.least_deg + _AWAY_DEG, [(0, 0)], 0.0, direct.pose)
    for axis in axes:
        offsets_mm = np.outer(edge_mm, np.eye(2)[axis])
        edge = mirror.takes(colour, mirror.least_deg, offsets_mm, 0.0, direct.pose)
        found.append(returning(Look(axis, mirror.least_deg, repeats=True), away, edge))
    for roll_deg in (0.0, 180.0)[: 1 + mirror.can_tilt]:
        for incidence_deg in _STEEP_DEG:
            with suppress(UnfitError):
                found += sweeps(incidence_deg, roll_deg)
                break
        if roll_deg:
            with suppress(UnfitError):
                found += sweeps(mirror.least_deg, roll_deg)
    text = (
        f"Mount the sample {job.scan.sample.name!r}, {job.size_words}. If it is matte, lay a thin "
        "plane-parallel mirror on its face. Then leave the cell"
    )
    return [Ask(text, {"mount": "mirror"}), *found]


def _on_the_ring(mirror: Mirror, direct: AcquisitionStep, offsets_mm: Any) -> list[AcquisitionStep]:
    """Beyond the end of its cable, the ring comes round from the other side."""
    low, high = mirror.job.bench.axes["ring"].limits
    ring_deg = direct.pose.ring_deg
    angles = ring_deg + np.sign(ring_deg) * np.degrees(offsets_mm / mirror.distance_mm)
    angles = (angles + 360.0 * (angles < low) - 360.0 * (angles > high)).round(4)
    if angles.min() < low or angles.max() > high:
        raise UnfitError("its ring cannot carry the aperture all the way through the direct beam")
    poses = map(mirror.job.motion.out_of_beam, angles.tolist())
    return [direct._replace(pose=pose, may_be_dark=True) for pose in poses]


def analyse(job: Job, measured: list[Levels]) -> Findings:
    mirror, remarks = Mirror(job), []
    jitters = {
        (each.label.axis, each.label.incidence_deg is None): jitter(mirror, each, each.label.axis)
        for each in measured
        if each.label.repeats
    }
    stated_mrad = job.bench.angles.u_repeatability_mrad or _TYPICAL_REPEATABILITY_MRAD
    guess = Jitter(math.sqrt(5) * 1e-3 * stated_mrad * mirror.distance_mm)
    sightings = {}
    for levels in (each for each in measured if not each.label.repeats):
        look = levels.label
        pointing = jitters[look.axis, look.incidence_deg is None] or guess
        sightings[look] = sighting(mirror, levels, look.axis, pointing.mm)

    prior, u_prior = _priors(job)
    errors = fitted(list(sightings.values()), prior, u_prior)
    if any(
        abs(each.value - before) > _CONFLICT * math.sqrt(max(u**2 - each.u**2, u**2 / 100))
        for each, before, u in zip(errors[_AXES], prior, u_prior, strict=False)
    ):
        u_prior[_AXES] = _UNKNOWN_MRAD
        errors = fitted(list(sightings.values()), prior, u_prior)
        remarks.append(
            "The axes are further off than the bench file allows, so its uncertainties for them "
            "were not used. Align the bench, and characterize it again."
        )
    estimates = {}
    for name, error, u in zip(ERRORS[:6], errors, u_prior, strict=False):
        if error.u < 0.95 * u:  # or else the readings have told nothing about it
            seating = {"mirror on the face": _U_SEATING_MRAD} if name in ERRORS[_TILTS] else {}
            unit = name.rpartition("_")[2]
            estimates[name] = Estimate(error.value, {**error.parts, **seating}, unit)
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
    profiles = [Trace(str(look), *each.profile) for look, each in sightings.items()]
    misses, u = np.array([(each.miss_mm, each.u_mm) for each in sightings.values()]).T
    fit = [each.sensitivities @ [error.value for error in errors] for each in sightings.values()]
    rows = np.arange(len(fit))
    traces = [
        Trace("measured", rows, misses, u, False),
        Trace("fitted", rows + 0.15, fit, None, False),
    ]
    names = [str(look).replace(", ", "\n") for look in sightings]
    plots = [
        Curves("sweeps through the aperture", "from the centre / mm", "signal / peak", profiles),
        Curves("where the beam lay", "", "off centre / mm", traces, x_names=names),
    ]
    adoptable = _adoptable(estimates, repeatability)
    return Findings(estimates | repeatability, adoptable, plots, remarks)


def fitted(sightings: list[Sighting], prior: Floats, u_prior: Floats) -> list[Estimate]:
    """Least squares, with what was known before as further observations."""
    design = np.array([each.sensitivities for each in sightings])
    misses, u = np.array([(each.miss_mm, each.u_mm) for each in sightings]).T
    for _ in range(2):
        weighted = design.T / u**2
        covariance = np.linalg.inv(weighted @ design + np.diag(u_prior**-2.0))
        gain = covariance @ weighted
        values = prior + gain @ (misses - design @ prior)
        measuring = np.linalg.norm(gain * u, axis=1)
        # Errors that differ from pose to pose are not in the model, and show as a poor fit.
        dof = max(len(u) - float(np.trace(gain @ design)), 1.0)
        u = u * math.sqrt(max(float(np.sum(((misses - design @ values) / u) ** 2)) / dof, 1.0))
    confounded = np.linalg.norm(covariance / u_prior, axis=1)
    return [
        Estimate(value, {"repeatability and step": own, "confounded errors": other})
        for value, own, other in zip(values.tolist(), measuring, confounded, strict=True)
    ]


def _priors(job: Job) -> tuple[Floats, Floats]:
    """From the bench file itself: an earlier record was made with the same assumptions."""
    bench = job.bench.uncalibrated
    prior = np.zeros(len(ERRORS))
    u = np.array([_UNKNOWN_MRAD] * 5 + [_UNKNOWN_MM] * 3)
    for number, name in enumerate(ERRORS[_AXES]):
        if stated := getattr(bench.angles, name):
            prior[number], u[number] = stated.value, stated.standard_u
        elif bench.angles.u_instrument_mrad is not None:
            u[number] = bench.angles.u_instrument_mrad
    if bench.optics.u_centring_mm is not None:
        u[5:7] = bench.optics.u_centring_mm
    return prior, u.clip(1e-4)


def _repeatability(
    mirror: Mirror, jitters: dict[tuple[int, bool], Jitter | None]
) -> dict[str, Estimate]:
    seen = {key: each for key, each in jitters.items() if each}
    if len(seen) < len(jitters):
        return {}

    def of_axis(own: Jitter, lever: float, other: Jitter | None = None) -> Estimate:
        scale = (1e3 / (lever * mirror.distance_mm)) ** 2
        added = scale * other.mm**2 if other else 0.0
        noise = scale * own.noise_mm**2
        u_added = math.hypot(added * math.sqrt(2 / own.dof), noise / 2)
        return spread(scale * own.mm**2, own.dof, added + noise, u_added, "mrad")

    # A mirror doubles the sample's error, and sideways the ring adds its own.
    ring = seen[ACROSS, True]
    found = {"ring": of_axis(ring, 1), "delta": of_axis(seen[ACROSS, False], 2, ring)}
    if up := seen.get((UP, False)):
        found["gamma"] = of_axis(up, 2 * math.cos(math.radians(mirror.least_deg)))
    return {f"repeatability.{axis}": estimate for axis, estimate in found.items()}


def _adoptable(errors: dict[str, Estimate], repeatability: dict[str, Estimate]) -> list[Adoptable]:
    found = []
    for names, of_sample in ((ERRORS[_AXES], False), (ERRORS[_TILTS], True)):
        own = {name: errors[name] for name in names if name in errors}
        angles: dict[str, Any] = {name: each.stated() for name, each in own.items()}
        words = [f"{name.removesuffix('_mrad')} {each}" for name, each in own.items()]
        if repeatability and not of_sample:
            angles["u_repeatability_mrad"] = most = max(e.value for e in repeatability.values())
            words.append(f"repeatability {most:.2g} mrad")
        if angles:
            days = 1 if of_sample else 180
            found.append(Adoptable(", ".join(words), days, {"angles": angles}, None, of_sample))
    return found
