"""A short order in which to visit points: the travelling salesman's problem with a free end.

A nearest-neighbour tour is improved by 2-opt, which reverses a stretch of the tour wherever that
lowers its cost. Nothing is random, so the same points always give the same order.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gonio.geometry.angles import Floats

Indices: TypeAlias = NDArray[np.intp]
# The cost of steps of shape (..., K): symmetric, and rising with each coordinate's size.
Cost: TypeAlias = Callable[[Floats], Floats]

_NEIGHBOURS = 12
_ALL_PAIRS_UP_TO = 200
# As a fraction of the costliest edge. If rounding errors counted as gains, 2-opt would never end.
_MIN_RELATIVE_GAIN = 1e-9


def open_tour(points: Floats, start: Floats, cost: Cost, scale: Floats) -> list[int]:
    """Return the indices of the points in the order to visit them. Equal points stay together.

    Args:
        points: The coordinates, shape (N, K).
        start: Where the tour begins, shape (K,).
        cost: Gives the cost of steps, such as their travel time.
        scale: A factor for each coordinate, such that the largest scaled difference between two
            points approximates the cost. It is used to find neighbours.
    """
    if len(points) < 2:
        return list(range(len(points)))
    distinct, distinct_of_point = np.unique(points, axis=0, return_inverse=True)
    nodes = np.vstack([start, distinct])
    neighbours = _neighbour_lists(nodes * scale)
    neighbour_cost = cost(nodes[neighbours] - nodes[:, None])
    by_cost = np.argsort(neighbour_cost, axis=1, kind="stable")
    neighbours, neighbour_cost = (
        np.take_along_axis(neighbours, by_cost, axis=1),
        np.sort(neighbour_cost, axis=1),
    )
    tour = _nearest_neighbour_tour(nodes, scale, neighbours)
    while _two_opt(tour, nodes, neighbours, neighbour_cost, cost):
        pass
    place_in_tour = np.argsort(tour)[distinct_of_point.ravel() + 1]  # node 0 is the start
    return [int(i) for i in np.argsort(place_in_tour, kind="stable")]


def _neighbour_lists(scaled: Floats) -> Indices:
    """Return for each node its nearest nodes, or all nodes where there are few."""
    if len(scaled) <= _ALL_PAIRS_UP_TO:
        return np.tile(np.arange(len(scaled)), (len(scaled), 1))
    from scipy.spatial import KDTree

    return np.asarray(KDTree(scaled).query(scaled, _NEIGHBOURS + 1, p=np.inf)[1], dtype=np.intp)


def _nearest_neighbour_tour(nodes: Floats, scale: Floats, neighbours: Indices) -> Indices:
    """Return the tour that starts at node 0 and always goes to the nearest unvisited node."""
    columns, candidates = np.ascontiguousarray((nodes * scale).T), neighbours.tolist()
    unvisited = np.ones(len(nodes), dtype=bool)
    unvisited[0] = False
    tour = [0]
    for _ in range(len(nodes) - 1):
        here = tour[-1]
        nearest = next((node for node in candidates[here] if unvisited[node]), None)
        if nearest is None:
            remaining = np.flatnonzero(unvisited)
            nearest = remaining[
                np.abs(columns[:, remaining] - columns[:, [here]]).max(axis=0).argmin()
            ]
        unvisited[nearest] = False
        tour.append(nearest)
    return np.array(tour)


def _two_opt(
    tour: Indices, nodes: Floats, neighbours: Indices, neighbour_cost: Floats, cost: Cost
) -> bool:
    """Improve `tour` in place by one pass of 2-opt, and return whether it changed.

    Reversing the stretch between the edges a-b and c-d replaces them by a-c and b-d. The gains of
    all candidates are computed at once, and the reversals made in order of gain.
    """
    size = len(tour)
    # A dummy node `size` follows the last one, at no cost from anywhere, so any node can be last.
    route = np.append(tour, size)
    place = np.argsort(route)

    def cost_between(a: Indices, b: Indices) -> Floats:
        return np.where(b == size, 0.0, cost(nodes[a] - nodes[b % size]))

    edge_cost = cost_between(route[:-1], route[1:])  # edge k leaves place k
    i, j = _candidate_edges(place[:size], edge_cost, neighbours, neighbour_cost)
    ends = route[np.stack([i, i + 1, j, j + 1])]
    gain = (
        edge_cost[i]
        + edge_cost[j]
        - cost_between(ends[0], ends[2])
        - cost_between(ends[1], ends[3])
    )
    improving = np.count_nonzero(gain > _MIN_RELATIVE_GAIN * edge_cost.max())
    best_first = np.argsort(-gain, kind="stable")[:improving]
    for a, b, c, d in ends.T[best_first].tolist():
        # An earlier reversal may have removed one of the two edges, or turned only one around.
        heading = place[b] - place[a]
        if abs(heading) == 1 and place[d] - place[c] == heading:
            low, high = sorted((max(place[a], place[b]), max(place[c], place[d])))
            route[low:high] = route[low:high][::-1].copy()
            place[route[low:high]] = np.arange(low, high)
    tour[:] = route[:-1]
    return len(best_first) > 0


def _candidate_edges(
    place: Indices, edge_cost: Floats, neighbours: Indices, neighbour_cost: Floats
) -> tuple[Indices, Indices]:
    """Return the pairs of edges i < j whose exchange may shorten the tour.

    These are each edge with the last one, which changes the node that ends the tour, and the pairs
    that would join a node to a neighbour that is cheaper to reach than its present one.
    """
    size = len(place)
    firsts, seconds = [np.arange(size - 1)], [np.full(size - 1, size - 1)]
    for shift in (0, 1):  # the edge that leaves each node, then the one that arrives at it
        own_edge = place - shift
        node, slot = np.nonzero(neighbour_cost < edge_cost[own_edge][:, None])
        firsts.append(own_edge[node])
        seconds.append(place[neighbours[node, slot]] - shift)
    i, j = np.sort([np.concatenate(firsts), np.concatenate(seconds)], axis=0)
    usable = (i >= 0) & (j > i + 1)
    return i[usable], j[usable]
