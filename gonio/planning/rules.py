"""What a view must satisfy whatever the pose: the bench's limits and the quantity's needs.

Each rule is tested on all views at once. Its message is made only for the views that it refuses.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gonio.config.bench import Bench
from gonio.config.cell import footprint_mm
from gonio.config.resolution import angular_half_width_deg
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

# Which views break a rule, and a function that makes the message for one of them from its index.
Rule: TypeAlias = tuple[NDArray[np.bool_], Callable[[int], str]]

_AUXILIARY_MARGIN_DEG = 2.0  # how far beyond the angular limits an auxiliary view may lie
_IN_BEAM_WITHIN_DEG = 1e-3
_UNIT_CIRCLE = direction(90.0, np.arange(0.0, 360.0, 1.0))[:, :2].T


def refusals(
    bench: Bench,
    sample: Sample,
    quantity: Quantity,
    angles_deg: Floats,
    positions_mm: Floats,
    auxiliary: bool,
) -> dict[int, str]:
    """Return the message of the first rule that each refused view breaks, by the view's index.

    Auxiliary views need not suit the quantity, and may lie slightly beyond the angular limits.
    """
    finite = np.asarray(np.isfinite(np.hstack([angles_deg, positions_mm])).all(axis=1))
    found = {int(i): "angles and positions must be finite" for i in np.flatnonzero(~finite)}
    angles, positions = (np.where(finite[:, None], a, 0.0) for a in (angles_deg, positions_mm))
    rules = list(_holder_rules(bench, sample, quantity, angles))
    if bench.goniometer.kind == "in-plane":
        rules += _in_plane_rules(sample, angles)
    if not auxiliary:
        rules += _quantity_rules(bench, quantity, angles)
    margin_deg = _AUXILIARY_MARGIN_DEG if auxiliary else 0.0
    rules += _limit_rules(bench, quantity, angles, positions, margin_deg)
    rules += _footprint_rules(bench, sample, angles, positions)
    for broken, message in rules:
        for index in np.flatnonzero(broken).tolist():
            if index not in found:
                found[index] = message(index)
    return found


def _holder_rules(
    bench: Bench, sample: Sample, quantity: Quantity, angles: Floats
) -> Iterator[Rule]:
    """Yield the rules on what the holder can carry."""
    limits = bench.limits
    least, most = limits.sample_size_mm
    size = " × ".join(f"{length_mm:g}" for length_mm in sample.size_mm)
    yield (
        np.full(len(angles), min(sample.size_mm) < least or max(sample.size_mm) > most),
        lambda _: f"the sample measures {size} mm, and the holder takes {least:g} to {most:g} mm",
    )
    yield (
        np.full(len(angles), sample.thickness_mm > limits.max_thickness_mm),
        lambda _: (
            f"the sample is {sample.thickness_mm:g} mm thick, "
            f"and the holder takes at most {limits.max_thickness_mm:g} mm"
        ),
    )
    yield (
        ((angles[:, 2] > 90) | quantity.held_by_edge) & (not limits.transmission),
        lambda _: "this bench does not measure transmission: it cannot hold a sample by its edge",
    )


def _in_plane_rules(sample: Sample, angles: Floats) -> Iterator[Rule]:
    """Yield the rules of a goniometer that turns the sample about the vertical only."""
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
        np.full(len(angles), sample.wedge_deg[0] != 0),
        lambda _: (
            f"a wedge of {sample.wedge_deg[0]:g}° about x tilts the face out of plane, "
            "which this in-plane bench cannot undo"
        ),
    )


def _quantity_rules(bench: Bench, quantity: Quantity, angles: Floats) -> Iterator[Rule]:
    """Yield the rules on where the detector must be to measure the quantity."""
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
        least_deg = angular_half_width_deg(bench)
        off_deg = off_beam_deg.round(6)
        yield theta_r <= 90, lambda i: f"a {quantity.noun} needs θr above 90°, not {theta_r[i]:g}°"
        yield (
            off_deg < least_deg,
            lambda i: (
                f"the detector would look into the beam: it is {off_deg[i]:.3g}° from the "
                f"straight direction, and a {quantity.noun} needs {least_deg:.2f}°"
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
    bench: Bench, quantity: Quantity, angles: Floats, positions: Floats, margin_deg: float
) -> Iterator[Rule]:
    """Yield the rules of the bench file's `[limits]` on angles and translation."""
    limits, slack_deg = bench.limits, margin_deg + ROUNDING
    theta_i, theta_r = angles[:, 0], angles[:, 2]
    max_i_deg, max_r_deg = limits.theta_i_max_deg, limits.theta_r_max_deg
    yield (
        (theta_i > max_i_deg + slack_deg) | (theta_i >= 90),
        lambda i: f"θi = {theta_i[i]:g}° is above the bench's limit of {max_i_deg:g}°",
    )
    if quantity.transmitted:
        yield (
            (np.minimum(theta_r, 180 - theta_r) > max_r_deg + slack_deg) | (theta_r == 90),
            lambda i: f"θr = {theta_r[i]:g}° is below the bench's limit of {180 - max_r_deg:g}°",
        )
    else:
        yield (
            (theta_r > max_r_deg + slack_deg) | (theta_r >= 90),
            lambda i: f"θr = {theta_r[i]:g}° is above the bench's limit of {max_r_deg:g}°",
        )
    apart_deg = separation_deg(*directions(angles)).round(9)
    yield (
        apart_deg < limits.min_separation_deg - slack_deg,
        lambda i: (
            f"source and detector are {apart_deg[i]:.4g}° apart, and one shadows the other "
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
    """Return matrices (N, 2, 2) that stretch the face by `factor` along the azimuth φ."""
    along = direction(90.0, phi_deg)[:, :2]
    return np.eye(2) + (factor - 1)[:, None, None] * along[:, :, None] * along[:, None, :]


def _footprint_rules(
    bench: Bench, sample: Sample, angles: Floats, positions: Floats
) -> Iterator[Rule]:
    """Yield the rules that the measured area lies on the sample, and within the wider beam.

    The measured area is the ellipse that the narrower, inner beam draws on the sample's face.
    """
    optics, radius_mm = bench.optics, footprint_mm(bench)
    if bench.reads_radiance:
        inner, outer, outer_mm = "field of view", "lit area", optics.spot_diameter_mm
        angles, symbol = angles[:, [2, 3, 0, 1]], "θr"  # the inner beam's angles come first
    else:
        inner, outer, outer_mm, symbol = "spot", "field of view", optics.field_of_view_mm, "θi"
    cosines = np.maximum(np.abs(np.cos(np.radians(angles[:, 0::2]))), 1e-9)
    ellipse = radius_mm * _stretch(angles[:, 1], 1 / cosines[:, 0])
    half_length_mm = radius_mm / cosines[:, 0]
    beyond_mm: NDArray[Any]
    if sample.is_round:
        edge_mm = sample.size_mm[0] / 2
        beyond_mm = half_length_mm + np.hypot(*positions.T) - edge_mm  # exact at the centre
        for i in np.flatnonzero((beyond_mm > 0) & positions.any(axis=1)):
            outline_mm = ellipse[i] @ _UNIT_CIRCLE + positions[i, :, None]
            beyond_mm[i] = np.hypot(*outline_mm).max() - edge_mm
    else:
        extent = np.abs(positions) + np.linalg.norm(ellipse, axis=2)
        beyond_mm = (extent - np.array(sample.size_mm) / 2).max(axis=1)
    yield (
        beyond_mm > ROUNDING,
        lambda i: (
            f"the {inner}, {2 * half_length_mm[i]:.1f} mm long at {symbol} = {angles[i, 0]:g}°, "
            f"reaches {beyond_mm[i]:.3g} mm beyond the sample's edge"
        ),
    )
    # The ellipse's longest diameter, foreshortened as the outer beam sees it.
    seen_mm = 2 * np.linalg.norm(_stretch(angles[:, 3], cosines[:, 1]) @ ellipse, 2, axis=(1, 2))
    yield (
        seen_mm > outer_mm + ROUNDING,
        lambda i: (
            f"the {inner} does not fit in the {outer}: it spans {seen_mm[i]:.1f} mm "
            f"across that beam, which is {outer_mm:g} mm wide"
        ),
    )
