"""Estimates derivatives of a smooth function from a few noisy values, with their uncertainties.

The function is the logarithm of the result, and is modelled as a Gaussian process (Rasmussen and
Williams 2006, chapter 2). How strongly and how quickly it varies is not known beforehand, so many
such models are averaged, each weighted by how well it explains the values (their section 5.2).

A derivative that the values show clearly comes out as a finite difference would. One that is lost
in their noise shrinks towards zero, and is left with an uncertainty as large as it could be.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gonio.model.arrays import Floats, Mask

_POINTS_AT_ONCE = 100  # limits the memory


class Models(NamedTuple):
    """H models, each a sum of C independent parts.

    Attributes:
        amplitudes: The standard deviation of each part in each model, shape (H, C).
        prior: The weight of each model before any value is known.
        trend_weights: How much of a known function, the trend, each model has besides.
    """

    amplitudes: Floats
    prior: Floats
    trend_weights: Floats | float = 0.0


class Differences(NamedTuple):
    """By how much the function at up to M neighbours exceeds that at each of N points.

    Attributes:
        value: The differences, shape (N, M).
        variance: The variance of the neighbour's value, shape (N, M).
        own_variance: That of the point's own value, shape (N,).
        present: Which neighbours there are, shape (N, M).
    """

    value: Floats
    variance: Floats
    own_variance: Floats
    present: Mask


class Estimate(NamedTuple):
    """F derivatives at each of N points.

    Attributes:
        mean: The best estimates, shape (N, F).
        covariance: Their covariances, shape (N, F, F).
        noise: The part of `covariance` that comes from the noise of the values, and so is new
            each time that they are measured.
        own_weight: How they change with the point's own value, shape (N, F).
    """

    mean: Floats
    covariance: Floats
    noise: Floats
    own_weight: Floats

    def variances(self, sensitivity: Floats) -> tuple[Floats, Floats]:
        """Return the variance of a weighted sum of the derivatives, and its part from noise."""
        whole, noise = (
            np.einsum("ni,nij,nj->n", sensitivity, each, sensitivity).clip(0)
            for each in (self.covariance, self.noise)
        )
        return whole, noise


def cauchy(squared_distance: Floats) -> Floats:
    """Return the correlation between two places, given their distance in correlation lengths.

    It is smooth, but allows more fine structure than a Gaussian would.
    """
    return 1 / (1 + squared_distance)


def infer(
    models: Models,
    correlations: Callable[[slice], Sequence[Floats]],
    stencils: Floats,
    differences: Differences,
    trend: Floats | None = None,
) -> Estimate:
    """Estimate derivatives at N points.

    Args:
        models: The models to average.
        correlations: Gives for some of the points each part's correlations between 1 + M + Q
            places: the point, its neighbours, and the places of the stencils.
        stencils: The weights (N, F, Q) that make each derivative from the function's differences
            between the stencil's places and the point.
        differences: What was measured.
        trend: The trend's values at the same places, shape (N, 1 + M + Q).
    """
    parts = []
    for start in range(0, len(stencils), _POINTS_AT_ONCE):
        rows = slice(start, start + _POINTS_AT_ONCE)
        own = Differences._make(each[rows] for each in differences)
        weights = _weights(stencils[rows], own.present)
        of_parts = weights @ np.array(correlations(rows)) @ weights.swapaxes(1, 2)
        covariances = np.tensordot(models.amplitudes**2, of_parts, 1)
        means = np.zeros(covariances.shape[:-1])
        if trend is not None:
            means += np.multiply.outer(
                models.trend_weights, np.sum(weights * trend[rows, None], -1)
            )
        parts.append(_posterior(means, covariances, models, own))
    return Estimate._make(map(np.concatenate, zip(*parts, strict=True)))


def _weights(stencils: Floats, present: Mask) -> Floats:
    """Return the weight of each place in the differences and derivatives: (N, M + F, 1 + M + Q)."""
    (size, count), (derivatives, places) = present.shape, stencils.shape[1:]
    weights = np.zeros((size, count + derivatives, 1 + count + places))
    weights[:, :count, 1 : 1 + count] = np.eye(count) * present[:, None]
    weights[:, count:, 1 + count :] = stencils
    weights[:, :, 0] = -weights.sum(axis=-1)
    return weights


def _posterior(
    expected: Floats, prior: Floats, models: Models, differences: Differences
) -> Estimate:
    """Condition each model on the differences, and average the models.

    `expected` (H, N, M + F) are their means of the differences and derivatives, and `prior` their
    covariances.
    """
    present, count = differences.present, differences.present.shape[1]
    value = np.where(present, differences.value, 0.0) - expected[..., :count]
    noise = differences.own_variance[:, None, None] * (present[:, :, None] & present[:, None])
    noise += np.eye(count) * np.where(present, differences.variance, 1.0)[:, None]
    observed, cross = prior[..., :count, :count] + noise, prior[..., :count, count:]
    solved = np.linalg.solve(observed, np.concatenate([value[..., None], cross], axis=-1))
    gains = solved[..., 1:]  # (H, N, M, F): the weight of each difference in each derivative
    means = expected[..., count:] + np.einsum("hnmf,hnm->hnf", gains, value)
    covariances = prior[..., count:, count:] - cross.swapaxes(-1, -2) @ gains

    misfit = np.einsum("hnm,hnm->hn", solved[..., 0], value) + np.linalg.slogdet(observed)[1]
    weights = models.prior[:, None] * np.exp((misfit.min(axis=0) - misfit) / 2)
    weights /= weights.sum(axis=0)
    mean = np.einsum("hn,hnf->nf", weights, means)
    spread = means - mean
    covariances += spread[..., :, None] * spread[..., None, :]
    gain = np.einsum("hn,hnmf->nmf", weights, gains)
    return Estimate(
        mean,
        np.einsum("hn,hnfg->nfg", weights, covariances),
        gain.swapaxes(1, 2) @ noise @ gain,
        -gain.sum(axis=1),
    )
