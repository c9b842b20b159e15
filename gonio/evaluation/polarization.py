"""The correction for the detector's polarization sensitivity, and the Stokes analysis.

A sample polarizes the light that it reflects, and the detection path responds differently to s and
p. The correction is (Santourian et al. 2022, equation 14)

    fpol = 1 / (1 − P2 M0)

P2 = (Ss − Sp)/(Ss + Sp) describes the detection path's responses, and M0 = (Ip − Is)/(Ip + Is) the
reflected light. Both are taken in the lab's frame, in which s is vertical.

M0 comes from the sample's Stokes table, or from probes. A probe is read through the analyzer's
vertical polarizer, so its result over its parent's is q = (1 − M0)/(1 − P2 M0), whatever the
retardance. Other wavelengths take M0 from the probes of their geometry (see `sharing`). With
neither, the effect is bounded by the size of P2 times the largest M0 (see `limits`).

A Stokes analysis needs no such correction. It turns a retarder of retardance δ to eight angles ϑ in
front of a fixed polarizer, which passes the intensity I:

    2I = S0 + S1 (cos²2ϑ + cos δ sin²2ϑ) + S2 (1 − cos δ) sin 2ϑ cos 2ϑ − S3 sin δ sin 2ϑ

In a factor, `x(input, entries)` gives an input's value, and `rows` selects the points to evaluate
(see `builder`).
"""

import math

import numpy as np

from gonio.config.fields import InputEstimate
from gonio.evaluation.builder import EquationBuilder, entry_per_point, with_neutral
from gonio.evaluation.limits import Limits
from gonio.evaluation.preliminary import Preliminary
from gonio.evaluation.sharing import WAVELENGTH_SCALE_NM, Quantities, share
from gonio.geometry.frames import s_angles_deg
from gonio.model.arrays import Floats, Ints, Mask
from gonio.model.blocks import RETARDER_ANGLES_DEG
from gonio.model.points import ANALYZED
from gonio.uncertainty.dual import Number
from gonio.uncertainty.inputs import Input

_LEAST_M0 = 0.01  # what a sample may have at other wavelengths, although its probes show none
_STANDARD_M0 = 0.05  # the limit for a matte white standard


def doubled_s_angle_rad(builder: EquationBuilder, rotation: Floats, angles_row: Ints) -> Floats:
    """Return 2ψr at each point: the rotation of (S1, S2) between the lab's frame and the sample's.

    ψr is the angle from the lab's vertical to the reflected beam's s axis. `rotation` is that of
    `PoseGeometry`, and `angles_row` each point's row in it.
    """
    reflected_deg = s_angles_deg(builder.signals.poses.asked_deg, rotation)[1]  # 0 is the incident
    return 2 * np.radians(reflected_deg)[angles_row]


def add_detector_polarization(
    builder: EquationBuilder, results: Preliminary, limit: Limits, rotation_rad: Floats
) -> None:
    """Multiply by fpol, or bound it where M0 is not known. `rotation_rad` is 2ψr."""
    points = builder.points
    p2, u_p2 = np.zeros((2, len(points)))
    senses = np.zeros(len(points), dtype=bool)
    for name, where in builder.detector_masks.items():
        detector = builder.bench.detectors[name]
        if detector.polarization is None:
            builder.mark_not_evaluated("polarization", where)
        elif detector.senses_polarization:
            residual = InputEstimate(value=1, u=detector.u_polarization_rel)
            builder.multiply_by_estimate(f"polarization_{name}", residual, "polarization", where)
            p2[where], u_p2[where] = detector.polarization.at(points.wavelength_nm[where])
            senses |= where & points.requested
    if not senses.any():
        return
    if builder.context.stokes is None:
        (m0, variance, noise), known = _probed_m0(builder, results, p2, senses)
    else:
        (m0, variance, noise), known = np.zeros((3, len(points))), senses
        s1, s2 = builder.context.stokes.at(points.angles_deg[known], points.wavelength_nm[known]).T
        m0[known] = -(s1 * np.cos(rotation_rad[known]) - s2 * np.sin(rotation_rad[known]))
    for name, where in builder.detector_masks.items():
        if (where & known).any():
            _multiply_by_fpol(builder, name, p2, u_p2, m0, where & known)
    size = np.hypot(p2, u_p2)
    variance, noise = (each * (size / (1 - p2 * m0)) ** 2 for each in (variance, noise))
    name, ones, where = "reflected_polarization", np.ones(len(points)), known & (variance > 0)
    builder.multiply_by_correction(name, ones, variance, noise, "polarization", where)
    largest = size * _largest_m0(builder, limit, size)
    u = largest / np.maximum(1 - largest, 0.1) / math.sqrt(3)
    builder.add_bound("polarization", u, senses & ~known)


def _largest_m0(builder: EquationBuilder, limit: Limits, p2: Floats) -> Floats:
    """Return the limit on how much more polarized the reflected light is than the incident."""
    largest = limit.polarization() + _STANDARD_M0 * builder.bench.is_relative
    if "polarizer" not in builder.bench.instruments:
        return largest
    # The direct beam is fully polarized. Between s and p that cancels, to first order in P2.
    return np.where(builder.points.polarization == "unpolarized", 2 * largest + p2, 2.0)


def _probed_m0(
    builder: EquationBuilder, results: Preliminary, p2: Floats, wanted: Mask
) -> tuple[Floats, Mask]:
    """Return M0 from the probes with its variance and noise (3, N), and where it is known."""
    points, geometry = builder.points, builder.index.geometry
    probes = np.flatnonzero((points.polarization == ANALYZED) & points.requested[builder.parent])
    parents = builder.parent[probes]
    ratio = results.value[probes] / results.level[parents]
    u_ratio = results.level[probes] / results.level[parents]
    u_ratio *= np.hypot(results.noise_rel[probes], results.noise_rel[parents])
    m0, variance, noise = found = Quantities.zeros(len(points), 1)
    ratio = ratio.clip(0, 2 / (1 + p2[parents]))  # M0 lies between −1 and 1
    m0[parents, 0] = (1 - ratio) / (1 - ratio * p2[parents])
    variance[parents, 0] = np.minimum(u_ratio / (1 - ratio * p2[parents]) ** 2, 1) ** 2
    noise[:] = variance
    sources = np.zeros(len(points), dtype=bool)
    sources[parents] = True
    known = wanted & np.isin(geometry, geometry[parents])
    wavelength = points.wavelength_nm[:, None] / WAVELENGTH_SCALE_NM
    for _ in range(3):  # M0 is linear in 1/f, and f itself needs the correction
        level = results.level / (1 - p2 * m0[:, 0].clip(-1, 1))
        least = np.array([_LEAST_M0])
        share(found, sources, known & ~sources, geometry, level, wavelength, least)
    return np.array(found)[..., 0].clip(-1, 1), known


def _multiply_by_fpol(
    builder: EquationBuilder, detector: str, p2: Floats, u_p2: Floats, m0: Floats, where: Mask
) -> None:
    """Add the factor for the points of one detector, whose P2 has one error at all wavelengths."""
    value, u = (with_neutral(each * where, 0) for each in (p2, u_p2))
    sensitivity = Input.of(f"p2_{detector}", value, u, correlation="full", effect="polarization")
    entry = entry_per_point(where)
    builder.multiply(lambda x, rows: 1 / (1 - x(sensitivity, entry[rows]) * m0[rows]))


def stokes_vector(
    ratios: list[Number], retardance_deg: Number, rotation_rad: Floats
) -> list[Number]:
    """Return S0 to S3 in the sample's s/p frame, from the ratios at the retarder's eight angles.

    At equal steps the terms of 2I = A + B sin 2ϑ + C cos 4ϑ + D sin 4ϑ are orthogonal, so the
    Fourier sums are the least-squares solution. `rotation_rad` is 2ψr.
    """
    theta = np.radians(RETARDER_ANGLES_DEG)
    fourier_weights = (
        np.full(8, 1 / 8),
        np.sin(2 * theta) / 4,
        np.cos(4 * theta) / 4,
        np.sin(4 * theta) / 4,
    )
    a, b, c, d = (
        sum(
            ratio * weight
            for ratio, weight in zip(ratios, weights, strict=True)
            if abs(weight) > 1e-9
        )
        for weights in fourier_weights
    )
    # A = S0 + S1 (1 − m), B = −S3 sin δ, C = m S1 and D = m S2, with the modulation m.
    delta = retardance_deg * (np.pi / 180)
    modulation = (1 - np.cos(delta)) / 2
    s1, s2 = c / modulation, d / modulation
    cos, sin = np.cos(rotation_rad), np.sin(rotation_rad)
    return [a - s1 * (1 - modulation), s1 * cos + s2 * sin, s2 * cos - s1 * sin, -b / np.sin(delta)]
