import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gonio.geometry.distances import Solids, capsules, distance

from helpers.support import optional

fcl = optional("fcl", "test")


def random_solids(kind, rng, count=400):
    centre = rng.uniform(-250, 250, (count, 3))
    if kind == "capsule":
        return capsules(
            centre, centre + rng.uniform(-200, 200, (count, 3)), rng.uniform(5, 60, count)
        )
    rotation = Rotation.random(count, rng=rng).as_matrix()
    return Solids(rotation, centre, rng.uniform(2, 150, (count, 3)), np.zeros(count))


def in_fcl(solids):
    for rotation, centre, half, radius in zip(*solids, strict=True):
        shape = fcl.Capsule(radius, 2 * half[2]) if radius else fcl.Box(*(2 * half))
        yield fcl.CollisionObject(shape, fcl.Transform(rotation, centre))


def witnessed(a, b):
    """fcl's iteration may stop early, always above the distance: take the least of its solvers."""
    requests = [fcl.DistanceRequest(gjk_solver_type=solver) for solver in (0, 1)]
    return min(
        fcl.distance(*pair, request, fcl.DistanceResult())
        for pair in ((a, b), (b, a))
        for request in requests
    )


@pytest.mark.parametrize(
    "kinds", [("capsule", "capsule"), ("capsule", "box"), ("box", "capsule"), ("box", "box")]
)
def test_distances_agree_with_fcl(kinds):
    rng = np.random.default_rng(0)
    a, b = (random_solids(kind, rng) for kind in kinds)
    theirs = np.array([witnessed(*pair) for pair in zip(in_fcl(a), in_fcl(b), strict=True)])
    ours, apart = distance(a, b), theirs > 0
    assert 10 < apart.sum() < len(apart) - 10
    assert ((ours > 1e-9) == apart).all()
    assert ours[apart] == pytest.approx(theirs[apart], abs=1e-4)


def rod(start, end, radius=1.0):
    return capsules(np.array([start], float), np.array([end], float), np.array([radius]))


def cube(centre, half):
    return Solids(np.eye(3)[None], np.array([centre], float), np.full((1, 3), half), np.zeros(1))


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        pytest.param(rod((0, 0, 0), (9, 0, 0)), rod((4, 5, 0), (20, 5, 0)), 3, id="parallel"),
        pytest.param(rod((0, 0, 0), (0, 0, 0)), rod((3, 4, 0), (3, 4, 0)), 3, id="spheres"),
        pytest.param(rod((0, 0, 0), (0, 0, 2)), rod((0, 0, 7), (0, 0, 9)), 3, id="in line"),
        pytest.param(rod((-9, 0, 6), (9, 0, 6)), cube((0, 0, 0), 2.0), 3, id="along a face"),
        pytest.param(rod((-9, 0, 0), (9, 0, 0)), cube((0, 0, 0), 2.0), -1, id="through"),
        pytest.param(cube((7, 8, 0), 2.0), cube((0, 0, 0), 2.0), 5, id="parallel edges"),
        pytest.param(cube((0, 0, 0), 9.0), cube((1, 0, 0), 2.0), 0, id="inside"),
    ],
)
def test_degenerate_cases_by_hand(a, b, expected):
    assert [distance(a, b)[0], distance(b, a)[0]] == pytest.approx([expected] * 2, abs=1e-9)
