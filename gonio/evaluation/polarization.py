"""The detection path's polarization sensitivity, and the analysis of the reflected light."""

import numpy as np

from gonio.config.fields import Curve, InputEstimate
from gonio.errors import RefusedError
from gonio.evaluation.terms import Terms, own_entries, with_neutral
from gonio.geometry.frames import s_angles_deg
from gonio.model.arrays import Floats, Ints
from gonio.model.blocks import RETARDER_ANGLES_DEG
from gonio.uncertainty.dual import Number
from gonio.uncertainty.inputs import Input


def curve_at(curve: Curve, wavelength_nm: Floats, name: str) -> tuple[Floats, Floats]:
    """Its value and u."""
    low, high = curve.wavelength_nm[0], curve.wavelength_nm[-1]
    if (outside := (wavelength_nm < low) | (wavelength_nm > high)).any():
        raise RefusedError(
            f"{name} covers {low:g} to {high:g} nm, not {wavelength_nm[outside][0]:g} nm, "
            "and is never extrapolated"
        )
    u = np.broadcast_to(curve.u, len(curve.value))
    known_nm = curve.wavelength_nm
    return np.interp(wavelength_nm, known_nm, curve.value), np.interp(wavelength_nm, known_nm, u)


def doubled_s_angle_rad(terms: Terms, rotation: Floats, place: Ints) -> Floats:
    """2ψr, the turn of a Stokes vector between the lab's frame and the sample's."""
    return 2 * np.radians(s_angles_deg(terms.signals.stands.asked_deg, rotation)[1])[place]


def add_detector_polarization(terms: Terms, turn_rad: Floats) -> None:
    """fpol = 1/(1 − P2 M0), both in the lab's frame (Santourian et al. 2022, equation 14)."""
    points, table = terms.points, terms.context.stokes
    for name, where in terms.detectors.items():
        detector = terms.bench.detectors[name]
        if detector.polarization is None or table is None:
            terms.leave_out("polarization", where)
        if detector.polarization is None:
            continue
        residual = InputEstimate(value=1, u=detector.u_polarization_rel)
        terms.stated_factor(f"polarization_{name}", residual, "polarization", where)
        if table is None:
            continue
        known = where & points.requested
        p2, u_p2, m0 = np.zeros((3, len(where)))
        wavelength_nm, turn = points.wavelength_nm[known], turn_rad[known]
        label = f"detectors.{name}.polarization"
        p2[known], u_p2[known] = curve_at(detector.polarization, wavelength_nm, label)
        s1, s2 = table.at(points.angles_deg[known], wavelength_nm).T
        m0[known] = -(s1 * np.cos(turn) - s2 * np.sin(turn))
        sensitivity = Input.of(
            f"p2_{name}", with_neutral(p2, 0), with_neutral(u_p2, 0),
            correlation="full", effect="polarization",
        )  # fmt: skip
        _correct(terms, sensitivity, own_entries(known), m0)


def _correct(terms: Terms, p2: Input, entry: Ints, m0: Floats) -> None:
    terms.multiply(lambda x, rows: 1 / (1 - x(p2, entry[rows]) * m0[rows]))


def stokes_vector(ratios: list[Number], retardance_deg: Number, turn_rad: Floats) -> list[Number]:
    """S0 to S3 in the sample's s/p frame, from the eight angles of the retarder.

    At equal steps the terms of 2I = A + B sin 2ϑ + C cos 4ϑ + D sin 4ϑ are orthogonal, so these
    sums are the least-squares solution.
    """
    theta = np.radians(RETARDER_ANGLES_DEG)
    patterns = (
        np.full(8, 1 / 8),
        np.sin(2 * theta) / 4,
        np.cos(4 * theta) / 4,
        np.sin(4 * theta) / 4,
    )
    a, b, c, d = (
        sum(
            ratio * weight
            for ratio, weight in zip(ratios, pattern, strict=True)
            if abs(weight) > 1e-9
        )
        for pattern in patterns
    )
    delta = retardance_deg * (np.pi / 180)
    modulation = (1 - np.cos(delta)) / 2
    s1, s2 = c / modulation, d / modulation
    cos, sin = np.cos(turn_rad), np.sin(turn_rad)
    return [a - s1 * (1 - modulation), s1 * cos + s2 * sin, s2 * cos - s1 * sin, -b / np.sin(delta)]
