"""The correction for the detector's polarization sensitivity, and the Stokes analysis.

A sample polarizes the light that it reflects, and the detection path responds differently to s and
p. The correction is (Santourian et al. 2022, equation 14)

    fpol = 1 / (1 − P2 M0)

P2 = (Ss − Sp)/(Ss + Sp) describes the detection path's responses, and M0 = (Ip − Is)/(Ip + Is) the
reflected light. Both are taken in the lab's frame, in which s is vertical.

A Stokes analysis needs no such correction. It turns a retarder of retardance δ to eight angles ϑ in
front of a fixed polarizer, which passes the intensity I:

    2I = S0 + S1 (cos²2ϑ + cos δ sin²2ϑ) + S2 (1 − cos δ) sin 2ϑ cos 2ϑ − S3 sin δ sin 2ϑ

In a factor, `x(input, entries)` gives an input's value, and `rows` selects the points to evaluate
(see `builder`).
"""

import numpy as np

from gonio.config.fields import Curve, InputEstimate
from gonio.errors import RefusedError
from gonio.evaluation.builder import EquationBuilder, entry_per_point, with_neutral
from gonio.geometry.frames import s_angles_deg
from gonio.model.arrays import Floats, Ints
from gonio.model.blocks import RETARDER_ANGLES_DEG
from gonio.uncertainty.dual import Number
from gonio.uncertainty.inputs import Input


def curve_at(curve: Curve, wavelength_nm: Floats, name: str) -> tuple[Floats, Floats]:
    """Interpolate a curve of the bench file linearly, and return its values and their u.

    Raises:
        RefusedError: A wavelength is outside the curve. The message calls the curve `name`.
    """
    low, high = curve.wavelength_nm[0], curve.wavelength_nm[-1]
    if (outside := (wavelength_nm < low) | (wavelength_nm > high)).any():
        raise RefusedError(
            f"{name} covers {low:g} to {high:g} nm, not {wavelength_nm[outside][0]:g} nm, "
            "and is never extrapolated"
        )
    u = np.broadcast_to(curve.u, len(curve.value))
    known_nm = curve.wavelength_nm
    return np.interp(wavelength_nm, known_nm, curve.value), np.interp(wavelength_nm, known_nm, u)


def doubled_s_angle_rad(builder: EquationBuilder, rotation: Floats, angles_row: Ints) -> Floats:
    """Return 2ψr at each point: the rotation of (S1, S2) between the lab's frame and the sample's.

    ψr is the angle from the lab's vertical to the reflected beam's s axis. `rotation` is that of
    `PoseGeometry`, and `angles_row` each point's row in it.
    """
    reflected_deg = s_angles_deg(builder.signals.poses.asked_deg, rotation)[1]  # 0 is the incident
    return 2 * np.radians(reflected_deg)[angles_row]


def add_detector_polarization(builder: EquationBuilder, rotation_rad: Floats) -> None:
    """Multiply by fpol, with M0 from the sample's Stokes table. `rotation_rad` is 2ψr.

    Without that table, or without the detector's P2, the effect is marked as not evaluated.
    """
    points, table = builder.points, builder.context.stokes
    for name, where in builder.detector_masks.items():
        detector = builder.bench.detectors[name]
        if detector.polarization is None or table is None:
            builder.mark_not_evaluated("polarization", where)
        if detector.polarization is None:
            continue
        residual = InputEstimate(value=1, u=detector.u_polarization_rel)
        builder.multiply_by_estimate(f"polarization_{name}", residual, "polarization", where)
        if table is None:
            continue
        corrected = where & points.requested
        p2, u_p2, m0 = np.zeros((3, len(where)))
        wavelength_nm, angle_rad = points.wavelength_nm[corrected], rotation_rad[corrected]
        label = f"detectors.{name}.polarization"
        p2[corrected], u_p2[corrected] = curve_at(detector.polarization, wavelength_nm, label)
        s1, s2 = table.at(points.angles_deg[corrected], wavelength_nm).T
        m0[corrected] = -(s1 * np.cos(angle_rad) - s2 * np.sin(angle_rad))
        sensitivity = Input.of(
            f"p2_{name}",
            with_neutral(p2, 0),
            with_neutral(u_p2, 0),
            correlation="full",
            effect="polarization",
        )
        _multiply_by_fpol(builder, sensitivity, entry_per_point(corrected), m0)


def _multiply_by_fpol(builder: EquationBuilder, p2: Input, entry: Ints, m0: Floats) -> None:
    """Add the factor. This is a function of its own so that each detector's closure is separate."""
    builder.multiply(lambda x, rows: 1 / (1 - x(p2, entry[rows]) * m0[rows]))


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
