"""Mueller calculus.

A beam's basis is (s, p, k), right-handed, with k its direction of travel. It is held as the complex
vector s + ip: a direction's product with it, squared, is S1 + iS2 of light polarized along it.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gonio.simulators.kinematics import Floats

Complexes: TypeAlias = NDArray[np.complex128]

DEPOLARIZER = np.diag([1.0, 0.0, 0.0, 0.0])
UNPOLARIZED = np.array([1.0, 0.0, 0.0, 0.0])


def cross(a: Floats, b: Floats) -> Floats:
    """Return the cross product of two single vectors, in a tenth of numpy's time."""
    (ax, ay, az), (bx, by, bz) = a.tolist(), b.tolist()
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def basis(s: Floats, travel: Floats) -> Complexes:
    """Return a beam's basis s + ip, from its s and its direction of travel."""
    return np.asarray(s + 1j * cross(travel, s))


def linear(angle_deg: float) -> Floats:
    """The Stokes vector of light polarized at that angle from s towards p."""
    twice = math.radians(2 * angle_deg)
    return np.array([1.0, math.cos(twice), math.sin(twice), 0.0])


def polarizer(angle_deg: float) -> Floats:
    """Return the matrix of an ideal linear polarizer, at that angle from s towards p."""
    return np.outer(linear(angle_deg), linear(angle_deg)) / 2


def retarded(stokes: Floats, angle_deg: float, retardance_deg: Floats) -> Floats:
    """Return N Stokes vectors (4, N) behind a linear retarder, with a retardance for each.

    The retarder's axis is at that angle from s towards p.
    """
    _, c, s, _ = linear(angle_deg).tolist()
    turn = np.array([[1, 0, 0, 0], [0, c, s, 0], [0, -s, c, 0], [0, 0, 0, 1]])
    turned = turn @ stokes
    delayed = (turned[2] + 1j * turned[3]) * np.exp(-1j * np.radians(retardance_deg))
    turned[2], turned[3] = delayed.real, delayed.imag
    return np.asarray(turn.T @ turned)


def fresnel(index: Any, cos: float) -> Floats:
    """The four distinct elements m00, m01, m22 and m23 of a reflection, for an index n + ik."""
    inside = (index * index - (1 - cos * cos)) ** 0.5
    r_s = (cos - inside) / (cos + inside)
    r_p = (index * index * cos - inside) / (index * index * cos + inside)
    s, p, mixed = abs(r_s) ** 2, abs(r_p) ** 2, r_s * r_p.conjugate()
    return np.array([(s + p) / 2, (s - p) / 2, mixed.real, mixed.imag])


def _reflection_tensor() -> Floats:
    """Return the linear map that `reflections` applies to the sums over its rays."""
    elements = np.zeros((4, 4, 4))
    elements[0, 0, 0] = elements[0, 1, 1] = elements[1, 0, 1] = elements[1, 1, 0] = 1
    elements[2, 2, 2] = elements[2, 3, 3] = elements[3, 2, 3] = 1
    elements[3, 3, 2] = -1
    # A turn of the basis is linear in 1, cos 2ψ and sin 2ψ.
    turn = np.zeros((3, 4, 4))
    turn[0, 0, 0] = turn[0, 3, 3] = turn[1, 1, 1] = turn[1, 2, 2] = turn[2, 1, 2] = 1
    turn[2, 2, 1] = -1
    return np.asarray(np.einsum("uba,kbc,vcd->kaduv", turn, elements, turn).reshape(64, 9))


_REFLECTION = _reflection_tensor()


def reflections(s_in: Floats, s_out: Floats, weights: Floats) -> Floats:
    """The matrices (4, 4, 4) that multiply Fresnel's four elements, summed over rays.

    `s_in` and `s_out` (3, N) are S0 to S2 of each reflection's own s, in the two beams' bases.
    """
    return np.asarray(_REFLECTION @ ((s_out * weights) @ s_in.T).ravel()).reshape(4, 4, 4)
