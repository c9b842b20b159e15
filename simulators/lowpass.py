"""A lock-in's output filter: four equal RC stages, solved exactly between any two times.

Times are in time constants. A filter of lower order is read from an earlier stage.

The filter is linear, so a lock-in's simulator follows the signal and the noise in separate states
and adds them: `decayed` advances the first, and `with_noise` the second.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

FilterState = tuple[float, float, float, float]  # the output of each stage, first to last

AT_REST: FilterState = (0.0, 0.0, 0.0, 0.0)
_FULLY_DECAYED = 60.0  # time constants, after which less than 1e-21 of a step is left


def decayed(stages: FilterState, elapsed: float) -> FilterState:
    """Return each stage's difference from a constant input, that many time constants later."""
    if elapsed >= _FULLY_DECAYED or stages is AT_REST:
        return AT_REST
    a, b, c, d = stages
    x, remaining = elapsed, math.exp(-elapsed)
    return (
        remaining * a,
        remaining * (b + x * a),
        remaining * (c + x * (b + x * a / 2)),
        remaining * (d + x * (c + x * (b / 2 + x * a / 6))),
    )


def with_noise(stages: FilterState, elapsed: float, normal_draws: Iterator[float]) -> FilterState:
    """Advance the state of a filter whose only input is white noise of two-sided density 1.

    `stages` holds no signal, only the response to the noise so far. That decays, and the new noise
    is made from four of `normal_draws`, which are independent standard normal numbers.
    """
    a, b, c, d = decayed(stages, elapsed)
    # Rounded so that nearly equal intervals share one entry of the cache.
    k = _noise_factors(round(min(elapsed, _FULLY_DECAYED), 2))
    p, q, r, s = next(normal_draws), next(normal_draws), next(normal_draws), next(normal_draws)
    return (
        a + k[0] * p,
        b + k[1] * p + k[2] * q,
        c + k[3] * p + k[4] * q + k[5] * r,
        d + k[6] * p + k[7] * q + k[8] * r + k[9] * s,
    )


@lru_cache(maxsize=1024)
def _noise_factors(elapsed: float) -> tuple[float, ...]:
    """Return the Cholesky factor of the covariance that the stages gain from the new noise.

    These are the ten elements of its lower triangle, row by row.
    """
    if elapsed == 0:
        return (0.0,) * 10
    # Stage i responds with t^i exp(-t) / i!, so each integral is the tail of a Poisson series.
    terms = np.cumprod([math.exp(-2 * elapsed), *(2 * elapsed / np.arange(1, 300))])
    tails = np.cumsum(terms[::-1])[::-1]
    covariance = [
        [math.comb(i + j, i) / 2 ** (i + j + 1) * tails[i + j + 1] for j in range(4)]
        for i in range(4)
    ]
    return tuple(np.linalg.cholesky(covariance)[np.tril_indices(4)].tolist())
