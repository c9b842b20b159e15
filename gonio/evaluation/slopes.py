"""The derivatives of ln f against angle at some points, from their neighbours and probes.

`inference` does the estimating. This module says how a BRDF can vary, as a sum of three parts:

- a lobe that depends only on the tilt of the half vector, as that of an isotropic surface does;
- a weaker part that depends on the half vector's azimuth too;
- a slow part that depends on both beams, and changes faster towards grazing angles.

Each model gives the lobe one of three widths, and a strength from that of pressed PTFE to that of a
metal's tail. A strong lobe also has the factor 1/(cos θi cos θr) of any rough surface.

So steps of one beam tell most of the other's slopes, and steps within the plane of
incidence tell most of the curvature across it. What they cannot tell stays in the uncertainty.

Derivatives are along the four tangents of `angle_sensitivity`.
"""

import numpy as np

from gonio.evaluation.angle_sensitivity import tangents
from gonio.evaluation.inference import Differences, Estimate, Models, cauchy, infer
from gonio.geometry.angles import directions
from gonio.model.arrays import Floats

_STEP_RAD = 0.004  # of the finite differences that stand for derivatives
_LOBE_WIDTHS_RAD = (0.05, 0.15, 0.45)  # correlation lengths in the half vector
_LOBE_PRIOR = (0.03, 0.27, 0.7)
_STRENGTHS = 0.003 * 3.0 ** np.arange(9)  # standard deviations of ln f
_ANISOTROPY_REL = 0.15
_SLOW_FLOOR, _SLOW_REL = 0.02, 0.45
_SURFACE_SHARES = np.minimum(1.5 * _STRENGTHS, 0.9)  # of the result, in a model of each strength


def _lobe_models() -> Models:
    """Return the models. Their parts are a lobe of each width, and the slow part."""
    count = len(_LOBE_WIDTHS_RAD)
    amplitudes = [
        [*(strength * np.eye(count)[width]), _SLOW_FLOOR + _SLOW_REL * share]
        for width in range(count)
        for strength, share in zip(_STRENGTHS, _SURFACE_SHARES, strict=True)
    ]
    prior = np.repeat(_LOBE_PRIOR, len(_STRENGTHS))
    return Models(np.array(amplitudes), prior, np.tile(_SURFACE_SHARES, count))


_MODELS = _lobe_models()
# The regular beam has no lobe to cross: only the slow part, of any strength.
_BEAM_MODELS = Models(_STRENGTHS[:, None], np.ones(len(_STRENGTHS)))


def angular_derivatives(
    angles_deg: Floats, others_deg: Floats, differences: Differences, spread: Floats | None
) -> Estimate:
    """Estimate the four slopes of ln f per radian, and its curvature averaged over the apertures.

    Args:
        angles_deg: The geometries of N points.
        others_deg: Those of their neighbours, shape (N, M, 4).
        differences: Of ln f between them.
        spread: The covariance (N, 4, 4) of the rays' directions; None if the detector follows the
            regular beam, whose only slope is that against θi.

    Returns:
        Five quantities: the slopes, and half the sum of `spread` times the second derivatives.
    """
    # The stencil: to either side along each tangent, and along each beam's two tangents at once.
    steps = np.vstack([np.eye(4), [1, 1, 0, 0], [0, 0, 1, 1]])
    stencils = np.zeros((len(angles_deg), 5, 2, len(steps)))
    stencils[:, :4] = np.array([np.eye(4, 6), -np.eye(4, 6)]).swapaxes(0, 1) / (2 * _STEP_RAD)
    along = tangents(angles_deg)  # (N, 2 beams, 2 tangents, 3)
    if spread is None:
        stencils[:, 1:] = 0
        steps[0, 2] = 1
        along[:, 1, 0] *= np.sign(90 - angles_deg[:, 2:3])
    else:
        variance, mixed = np.einsum("nii->ni", spread), spread[:, [0, 2], [1, 3]]
        weights = np.column_stack([variance - np.repeat(mixed, 2, axis=1), mixed])
        stencils[:, 4] = weights[:, None] / (2 * _STEP_RAD**2)
    own = np.stack(directions(angles_deg), axis=1)[:, None]
    moves = np.einsum("qbt,nbtx->nqbx", np.vstack([steps, -steps]).reshape(-1, 2, 2), along)
    stepped = own + _STEP_RAD * moves
    stepped /= np.linalg.norm(stepped, axis=-1, keepdims=True)
    beams = np.concatenate([own, np.stack(directions(others_deg), axis=2), stepped], axis=1)
    beams[..., 2] = np.abs(beams[..., 2])  # transmission is treated as its mirror image

    def correlations(rows: slice) -> list[Floats]:
        slow = _slow_correlation(beams[rows])
        return [slow] if spread is None else [*_lobe_correlations(beams[rows]), slow]

    flat = stencils.reshape(len(angles_deg), 5, -1)
    if spread is None:
        return infer(_BEAM_MODELS, correlations, flat, differences)
    return infer(_MODELS, correlations, flat, differences, -_log_cosines(beams).sum(axis=-1))


def _log_cosines(beams: Floats) -> Floats:
    return np.log(np.maximum(beams[..., 2], 1e-3))


def _squared_distances(places: Floats) -> Floats:
    """Return the squared distances (N, P, P) between places (N, P, D)."""
    centred = places - places[:, :1]
    squares = np.sum(centred**2, axis=-1)
    return np.asarray(squares[:, :, None] + squares[:, None] - 2 * centred @ centred.swapaxes(1, 2))


def _slow_correlation(beams: Floats) -> Floats:
    """Return the slow part's correlations, given the directions (N, P places, 2 beams, 3)."""
    return cauchy(
        _squared_distances(np.dstack([beams[:, :, 0], beams[:, :, 1], _log_cosines(beams)]))
    )


def _lobe_correlations(beams: Floats) -> list[Floats]:
    """Return a lobe's correlations for each of its widths."""
    half = beams.sum(axis=2)
    half /= np.linalg.norm(half, axis=-1, keepdims=True)
    tilt = np.arctan2(np.hypot(half[..., 0], half[..., 1]), half[..., 2])
    # The sum of the tilts makes the lobe even, and so smooth at its top.
    apart, across = ((tilt[:, :, None] + sign * tilt[:, None]) ** 2 for sign in (-1, 1))
    in_any_direction = _squared_distances(half)
    return [
        cauchy(apart / width**2)
        + cauchy(across / width**2)
        + _ANISOTROPY_REL**2 * cauchy(in_any_direction / width**2)
        for width in _LOBE_WIDTHS_RAD
    ]
