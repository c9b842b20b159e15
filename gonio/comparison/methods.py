"""Reference values and degrees of equivalence, by three procedures.

N labs report values x with standard uncertainties u. An interlaboratory term s may be added to
each, giving v = √(u² + s²). With weights w that sum to 1,

    y = Σ w x        u²(y) = Σ w² v²        χ² = Σ (x − y)² / v²

y is the reference value, and d = x − y a lab's degree of equivalence. The procedures are:

- `weighted-mean`: s = 0 and w ∝ 1/u². This is Cox's procedure A, as in Strothkämper et al. 2017,
  equations 8 to 11.
- `mandel-paule`: w ∝ 1/v², with the least s for which χ² is at most N − 1.
- `ccpr`: w ∝ 1/v², but with v raised to a cut-off, the mean of those at or below their median. s is
  the least for which χ² is at most its 95 % quantile, and d is relative to y (Basic et al. 2023,
  equations 5 to 13).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gonio.errors import RefusedError, suggest
from gonio.geometry.angles import Floats

METHODS = ("weighted-mean", "ccpr", "mandel-paule")
COVERAGE = 2.0  # the coverage factor k of every expanded uncertainty here


@dataclass(frozen=True, eq=False)
class Consensus:
    """The reference value of one measurand, and how the labs agree with it.

    The arrays have one element for each participant.

    Attributes:
        reference: The reference value y.
        u_reference: Its standard uncertainty.
        chi2: χ² before s is added.
        chi2_limit: The 95 % quantile of χ² for N − 1 degrees of freedom.
        consistent: Whether `chi2` is within that limit.
        s: The interlaboratory term, in the unit of the values.
        chi2_final: χ² with s.
        weights: The weights w; 0 for a lab that is left out of the mean.
        d: The degrees of equivalence.
        expanded_d: Their expanded uncertainties, with k = 2.
        relative: Whether `d` and `expanded_d` are fractions of y, or else in the values' unit.
    """

    reference: float
    u_reference: float
    chi2: float
    chi2_limit: float
    consistent: bool
    s: float
    chi2_final: float
    weights: Floats
    d: Floats
    expanded_d: Floats
    relative: bool


def check_method(method: str) -> None:
    """Raise RefusedError unless the method is one of `METHODS`."""
    if method not in METHODS:
        raise RefusedError(f"unknown method {method!r}; {suggest(method, METHODS)}")


def consensus(
    values: ArrayLike, u: ArrayLike, method: str, include: ArrayLike | None = None
) -> Consensus:
    """Find the reference value and the degrees of equivalence for one measurand.

    `u` are standard uncertainties. `include` tells which labs are in the mean; by default all are.
    """
    from scipy.special import chdtri

    check_method(method)
    x, u = np.asarray(values, dtype=float), np.asarray(u, dtype=float)
    included = np.ones(x.shape, dtype=bool) if include is None else np.asarray(include, dtype=bool)
    _check_inputs(x, u, included)
    cut_off = method == "ccpr"

    def chi2(s: ArrayLike) -> Floats:
        v = np.hypot(u[included], np.asarray(s, dtype=float)[..., None])
        mean = np.sum(_weights(v, u[included], cut_off) * x[included], axis=-1, keepdims=True)
        return np.asarray(np.sum(((x[included] - mean) / v) ** 2, axis=-1))

    dof = int(included.sum()) - 1
    observed, limit = float(chi2(0)), float(chdtri(dof, 0.05))
    target = {"weighted-mean": np.inf, "ccpr": limit, "mandel-paule": dof}[method]
    # No residual exceeds the range of the values, so χ² < N (range / s)², and N ≤ 2 × target.
    s = _least_s(chi2, target, 2 * float(np.ptp(x[included]))) if observed > target else 0.0

    v, weights = np.hypot(u, s), np.zeros_like(x)
    weights[included] = _weights(v[included], u[included], cut_off)
    reference, u_reference = float(weights @ x), float(np.linalg.norm(weights * v))
    d = x - reference
    if cut_off:
        if reference == 0:
            raise RefusedError("the reference value is 0, and ccpr's results are relative to it")
        ratio = x / reference
        variance = (u**2 * (1 - 2 * weights * ratio) + (u_reference * ratio) ** 2) / reference**2
        d = d / reference
    else:
        # v² − u²(y) for those in the mean, whose w v² is u²(y); v² + u²(y) for the others.
        variance = v**2 * (1 - 2 * weights) + u_reference**2
    expanded_d = COVERAGE * np.sqrt(np.maximum(variance, 0))  # negative only by rounding
    return Consensus(
        reference=reference,
        u_reference=u_reference,
        chi2=observed,
        chi2_limit=limit,
        consistent=observed <= limit,
        s=s,
        chi2_final=float(chi2(s)),
        weights=weights,
        d=d,
        expanded_d=expanded_d,
        relative=cut_off,
    )


def compatibility_index(x1: float, u1: float, x2: float, u2: float) -> float:
    """Return |x1 − x2| / √(U1² + U2²), with U = 2u (Basic et al. 2023, equation 14).

    Two results are compatible if it is at most 1.
    """
    return abs(x1 - x2) / (COVERAGE * float(np.hypot(u1, u2)))


def _check_inputs(x: Floats, u: Floats, included: NDArray[np.bool_]) -> None:
    if x.ndim != 1 or not x.shape == u.shape == included.shape:
        raise RefusedError("give one value and one uncertainty for each participant")
    if not ((np.abs(x) < 1e60) & (u > 1e-60) & (u < 1e60)).all():
        raise RefusedError("values must be finite, and uncertainties finite and above 0")
    if included.sum() < 2:
        raise RefusedError("a reference value needs at least two participants in the mean")


def _weights(v: Floats, u: Floats, cut_off: bool) -> Floats:
    """Return normalized weights 1/v² along the last axis, with the cut-off of `ccpr` if asked."""
    if cut_off:
        # Adding s keeps the order, so those at or below the median are the same for u and v.
        v = np.maximum(v, v[..., u <= np.median(u)].mean(axis=-1, keepdims=True))
    return np.asarray(v**-2 / np.sum(v**-2, axis=-1, keepdims=True))


def _least_s(chi2: Callable[[ArrayLike], Floats], target: float, high: float) -> float:
    """Return the least s up to `high` at which χ² is at most `target`.

    This searches a grid for the first crossing, because with a cut-off χ² need not fall steadily.
    """
    low = 0.0
    for _ in range(9):  # each pass narrows the interval 128 times
        trials = np.linspace(low, high, 129)
        first = max(int(np.argmax(chi2(trials) <= target)), 1)
        low, high = float(trials[first - 1]), float(trials[first])
    return high
