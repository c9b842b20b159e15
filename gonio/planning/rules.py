"""What a geometry must satisfy whatever the pose: the bench's limits and the method's needs."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gonio.config.bench import Bench
from gonio.config.cell import aperture_radius_mm, footprint_mm
from gonio.config.sample import Sample
from gonio.geometry.angles import (
    Floats,
    direction,
    directions,
    separation_deg,
    viewing_separation_deg,
)
from gonio.model.quantities import Quantity, scattered_quantity
from gonio.planning.mechanism import ROUNDING

# Which points break a rule, and the words for one of them.
Rule: TypeAlias = tuple[NDArray[np.bool_], Callable[[int], str]]

_GRACE_DEG = 2.0
_IN_BEAM_WITHIN_DEG = 1e-3
_RIM = direction(90.0, np.arange(0.0, 360.0, 1.0))[:, :2].T


def refusals(
    bench: Bench,
    sample: Sample,
    quantity: Quantity,
    angles_deg: Floats,
    positions_mm: Floats,
    auxiliary: bool,
) -> dict[int, str]:
    """The first rule that each point breaks, by the point's index."""
    finite = np.asarray(np.isfinite(np.hstack([angles_deg, positions_mm])).all(axis=1))
    found = {int(i): "angles and positions must be finite" for i in np.flatnonzero(~finite)}
    angles, positions = (np.where(finite[:, None], a, 0.0) for a in (angles_deg, positions_mm))
    for broken, words in (
        *_bench_rules(bench, sample, quantity, angles),
        *(() if auxiliary else _quantity_rules(bench, quantity, angles)),
        *_limit_rules(bench, quantity, angles, positions, _GRACE_DEG * auxiliary),
        *_fit_rules(bench, sample, angles, positions),
    ):
        for index in np.flatnonzero(broken).tolist():
            if index not in found:
                found[index] = words(index)
    return found


def _bench_rules(
    bench: Bench, sample: Sample, quantity: Quantity, angles: Floats
) -> Iterator[Rule]:
    limits, every = bench.limits, np.ones(len(angles), dtype=bool)
    (least, most), size = limits.sample_size_mm, " × ".join(f"{s:g}" for s in sample.size_mm)
    yield (
        every & (min(sample.size_mm) < least or max(sample.size_mm) > most),
        lambda _: f"the sample measures {size} mm, and the holder takes {least:g} to {most:g} mm",
    )
    yield (
        every & (sample.thickness_mm > limits.max_thickness_mm),
        lambda _: (
            f"the sample is {sample.thickness_mm:g} mm thick, "
            f"and the holder takes at most {limits.max_thickness_mm:g} mm"
        ),
    )
    yield (
        ((angles[:, 2] > 90) | quantity.held_by_edge) & (not limits.transmission),
        lambda _: "this bench does not measure transmission: it cannot hold a sample by its edge",
    )
    if bench.goniometer.kind == "in-plane":
        source, detector = directions(angles)
        yield (
            np.abs(np.cross(source, detector)[:, 2]) > 1e-9,
            lambda i: (
                f"the geometry is out of plane (φr − φi = {(angles[i, 3] - angles[i, 1]) % 360:g}°)"
                ", and this bench measures only in the plane of incidence"
            ),
        )
        yield (
            np.maximum(np.abs(source[:, 1]), np.abs(detector[:, 1])) > 1e-9,
            lambda _: (
                "this in-plane bench cannot turn the sample about its normal: φ must be 0° or "
                "180°; mount the sample turned instead"
            ),
        )
        yield (
            every & (sample.wedge_deg[0] != 0),
            lambda _: (
                f"a wedge of {sample.wedge_deg[0]:g}° about x tilts the face out of plane, "
                "which this in-plane bench cannot undo"
            ),
        )


def _quantity_rules(bench: Bench, quantity: Quantity, angles: Floats) -> Iterator[Rule]:
    theta_r = angles[:, 2]
    off_beam_deg = viewing_separation_deg(angles, quantity.into_beam(angles))
    if quantity.follows_beam:
        yield (
            off_beam_deg > _IN_BEAM_WITHIN_DEG,
            lambda i: (
                f"{quantity.noun} needs {quantity.beam_condition}; "
                f"this geometry is {off_beam_deg[i]:.3g}° from that"
            ),
        )
    elif quantity.transmitted:
        optics = bench.optics
        half_width_mm = aperture_radius_mm(bench) + footprint_mm(bench)
        least = math.degrees(half_width_mm / optics.distance_mm.value) + optics.fixed_half_angle_deg
        off = off_beam_deg.round(6)
        yield theta_r <= 90, lambda i: f"a {quantity.noun} needs θr above 90°, not {theta_r[i]:g}°"
        yield (
            off < least,
            lambda i: (
                f"the detector would look into the beam: it is {off[i]:.3g}° from the straight "
                f"direction, and a {quantity.noun} needs {least:.2f}°"
            ),
        )
    else:
        yield (
            theta_r >= 90,
            lambda i: (
                f"a {quantity.noun} needs θr below 90°, not {theta_r[i]:g}°; "
                f'for transmission write quantity = "{scattered_quantity(transmitted=True).name}"'
            ),
        )


def _limit_rules(
    bench: Bench, quantity: Quantity, angles: Floats, positions: Floats, grace_deg: float
) -> Iterator[Rule]:
    limits, slack = bench.limits, grace_deg + ROUNDING
    theta_i, theta_r = angles[:, 0], angles[:, 2]
    most_i, most_r = limits.theta_i_max_deg, limits.theta_r_max_deg
    yield (
        (theta_i > most_i + slack) | (theta_i >= 90),
        lambda i: f"θi = {theta_i[i]:g}° is above the bench's limit of {most_i:g}°",
    )
    if quantity.transmitted:
        yield (
            (np.minimum(theta_r, 180 - theta_r) > most_r + slack) | (theta_r == 90),
            lambda i: f"θr = {theta_r[i]:g}° is below the bench's limit of {180 - most_r:g}°",
        )
    else:
        yield (
            (theta_r > most_r + slack) | (theta_r >= 90),
            lambda i: f"θr = {theta_r[i]:g}° is above the bench's limit of {most_r:g}°",
        )
    apart = separation_deg(*directions(angles)).round(9)
    yield (
        apart < limits.min_separation_deg - slack,
        lambda i: (
            f"source and detector are {apart[i]:.4g}° apart, and one shadows the other "
            f"below the bench's limit of {limits.min_separation_deg:g}°"
        ),
    )
    yield (
        np.abs(positions).max(axis=1) > limits.max_translation_mm + ROUNDING,
        lambda i: (
            f"the position ({positions[i, 0]:g}, {positions[i, 1]:g}) mm is beyond the bench's "
            f"translation of ±{limits.max_translation_mm:g} mm"
        ),
    )


def _stretch(phi_deg: Floats, factor: Floats) -> Floats:
    """Matrices (N, 2, 2) that stretch the face by `factor` along the azimuth φ."""
    along = direction(90.0, phi_deg)[:, :2]
    return np.eye(2) + (factor - 1)[:, None, None] * along[:, :, None] * along[:, None, :]


def _fit_rules(bench: Bench, sample: Sample, angles: Floats, positions: Floats) -> Iterator[Rule]:
    """The narrower beam's ellipse on the face must lie on the sample and in the wider beam."""
    optics, radius_mm = bench.optics, footprint_mm(bench)
    if bench.reads_radiance:
        inner, outer, outer_mm = "field of view", "lit area", optics.spot_diameter_mm
        angles, symbol = angles[:, [2, 3, 0, 1]], "θr"
    else:
        inner, outer, outer_mm, symbol = "spot", "field of view", optics.field_of_view_mm, "θi"
    cosines = np.maximum(np.abs(np.cos(np.radians(angles[:, 0::2]))), 1e-9)
    ellipse = radius_mm * _stretch(angles[:, 1], 1 / cosines[:, 0])
    half_length_mm = radius_mm / cosines[:, 0]
    beyond: NDArray[Any]
    if sample.is_round:
        edge_mm = sample.size_mm[0] / 2
        beyond = half_length_mm + np.hypot(*positions.T) - edge_mm  # exact at the centre
        for i in np.flatnonzero((beyond > 0) & positions.any(axis=1)):
            beyond[i] = np.hypot(*(ellipse[i] @ _RIM + positions[i, :, None])).max() - edge_mm
    else:
        extent = np.abs(positions) + np.linalg.norm(ellipse, axis=2)
        beyond = (extent - np.array(sample.size_mm) / 2).max(axis=1)
    yield (
        beyond > ROUNDING,
        lambda i: (
            f"the {inner}, {2 * half_length_mm[i]:.1f} mm long at {symbol} = {angles[i, 0]:g}°, "
            f"reaches {beyond[i]:.3g} mm beyond the sample's edge"
        ),
    )
    seen_mm = 2 * np.linalg.norm(_stretch(angles[:, 3], cosines[:, 1]) @ ellipse, 2, axis=(1, 2))
    yield (
        seen_mm > outer_mm + ROUNDING,
        lambda i: (
            f"the {inner} does not fit in the {outer}: it spans {seen_mm[i]:.1f} mm "
            f"across that beam, which is {outer_mm:g} mm wide"
        ),
    )
