"""The test of whether edges are stored the wrong way round, from how their cycles close. Readers and `solve` use it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from .poses import to_homogeneous

_TREES, _TREE_EDGES = (
    12,
    60_000,
)  # At most so many trees are tried on a graph, and so many edges walked for them in all.
_CYCLES = 400  # For each tree, at most.
_BEST_SHARE, _BEST_COUNT = 0.2, 20  # Only the cycles that close best either way count. The others hold wrong edges.
_BETTER = 2  # A cycle speaks for the reading under which it closes this many times better.
# A reading needs this many such cycles, this share of those that count, and so many for each that speaks against it.
_LEAST_WINS, _LEAST_SHARE, _ODDS = 5, 0.02, 2
_ROUNDING = 1e-4  # A smaller miss, in radians or typical translations, is none.


@dataclass(frozen=True)
class Edges:
    """Those of G graphs."""

    index: np.ndarray  # (2, E)
    rot: np.ndarray  # (E, d, d)
    translation: np.ndarray | None  # (E, d), NaN where unknown.
    batch: np.ndarray  # (N): each node's graph.

    def poses(self, chosen: np.ndarray) -> np.ndarray:
        """(K, 4, 4), in units in which each graph's translations are about 1."""
        pose = to_homogeneous(self.rot[chosen], None if self.translation is None else self.translation[chosen])
        graph = self.batch[self.index[0, chosen]]
        unit = np.bincount(graph, abs(pose[:, :3, 3]).mean(1))[graph] / np.bincount(graph)[graph]
        pose[:, :3, 3] /= np.where(unit > 0, unit, 1)[:, None]
        return pose

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """A sorted key for each pair of nodes that has an edge, and the first of those edges."""
        return np.unique(self._key(*self.index), return_index=True)

    def _key(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(i, j) * len(self.batch) + np.maximum(i, j)

    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes that are spread over the busier half of each graph, and the number of each among those of its graph."""
        batch, nodes = self.batch, np.bincount(self.batch)
        pairs = np.bincount(batch[self._pairs[0] // len(batch)], minlength=len(nodes))
        trees = np.minimum(_TREE_EDGES // (pairs + 8 * nodes).clip(1), pairs // nodes.clip(1)).clip(1, _TREES)
        busy, place = _ranked(batch, -np.bincount(self.index.ravel(), minlength=len(batch)))
        half = nodes // 2 + 1
        number, skipped = np.divmod(place, (half // trees + 1)[batch[busy]])
        chosen = (skipped == 0) & (place < half[batch[busy]])
        return busy[chosen], number[chosen]

    def trees(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Breadth-first trees from `roots`: each node's parent, and the edge to it. Both are −1 where there is none."""
        (keys, edges), count = self._pairs, len(self.batch)
        starts = np.append(keys.searchsorted(np.arange(count + 1) * count), len(keys) + len(roots))
        ends = np.concatenate([keys % count, roots])  # One more node joins the roots.
        adjacency = sp.csr_matrix((np.ones(len(ends)), ends, starts), (count + 1, count + 1))
        parent = breadth_first_order(adjacency, count, directed=False)[1][:count].clip(-1).astype(np.int64)
        parent[roots] = -1
        return parent, np.where(
            parent < 0, -1, edges[keys.searchsorted(self._key(np.arange(count), parent)) % len(keys)]
        )


def _ranked(graph: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of some items by their `graph` and `value`, and in that order each one's place within its graph."""
    order = np.lexsort((value, graph))
    return order, np.arange(len(order)) - graph[order].searchsorted(graph[order])


def _misses(steps: np.ndarray, parent: np.ndarray, ends: np.ndarray, closing: np.ndarray) -> np.ndarray:
    """(2, K): by how much the K `closing` poses between `ends` miss, in rotation and in translation.

    The N `steps` are the nodes' poses in the frames of their parents.
    """
    above, poses = np.where(parent < 0, np.arange(len(parent)), parent), steps
    while (above[above] != above).any():
        poses, above = poses[above] @ poses, above[above]
    miss = poses[ends[0]] @ closing - poses[ends[1]]
    return np.stack([np.linalg.norm(miss[..., :-1], axis=(1, 2)), np.linalg.norm(miss[..., -1], axis=1)])


def _inverse(pose: np.ndarray) -> np.ndarray:
    inverse = pose.copy()
    inverse[:, :3, :3] = pose[:, :3, :3].mT
    inverse[:, :3, 3:] = -inverse[:, :3, :3] @ pose[:, :3, 3:]
    return inverse


def _misses_both_ways(edges: Edges, parent: np.ndarray, upward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(2, 2, K): the `_misses` of some of the trees' cycles, as the edges are stored and inverted; and their graphs."""
    (i, j), child, closes = edges.index, parent >= 0, np.ones(edges.index.shape[1], bool)
    closes[upward[child]] = False
    others = np.flatnonzero(closes & (child[i] | child[j]))
    graph = edges.batch[i[others]]
    others = others[np.arange(len(others)) % (np.bincount(graph) // _CYCLES + 1)[graph] == 0]
    pose = edges.poses(np.concatenate([upward[child], others]))
    inverse, misses = _inverse(pose), []
    downward = (j[upward[child]] == np.flatnonzero(child))[:, None, None]
    for forward, backward in ((pose, inverse), (inverse, pose)):
        steps = np.tile(np.eye(4), (len(parent), 1, 1))
        steps[child] = np.where(downward, forward[: len(downward)], backward[: len(downward)])
        misses.append(_misses(steps, parent, edges.index[:, others], forward[len(downward) :]))
    return np.stack(misses) + _ROUNDING, edges.batch[i[others]]


def _verdict(misses: np.ndarray, graph: np.ndarray, count: int) -> np.ndarray:
    """(2, G): whether the cycles of `_misses_both_ways` clearly speak for the edges as they are stored, or inverted."""
    limit = np.maximum((_BEST_SHARE * np.bincount(graph, minlength=count)).astype(int), _BEST_COUNT)
    wins, counted = np.zeros((2, count)), np.zeros(count)
    for miss in misses.swapaxes(0, 1):
        order, place = _ranked(graph, miss.min(0))
        best = order[place < limit[graph[order]]]
        wins += [np.bincount(graph[best], x, count) for x in _BETTER * miss[:, best] < miss[::-1, best]]
        counted += np.bincount(graph[best], minlength=count)
    return wins >= _LEAST_WINS + _LEAST_SHARE * counted + _ODDS * wins[::-1]


def looks_inverted(edges: Edges) -> np.ndarray:
    """(G): whether cycles close far better with every edge inverted.

    That takes a few, and motion that does not commute. A graph gets no further trees once it is clearly right as it is
    stored, which is usually after the first.
    """
    count = int(edges.batch.max(initial=0)) + 1
    right = inverted = np.zeros(count, bool)
    if not len(edges.rot) or (edges.rot.shape[1] == 2 and edges.translation is None):
        return inverted
    (roots, number), misses, graphs = edges.roots(), np.empty((2, 2, 0)), edges.batch[:0]
    for tree in range(_TREES):
        if not len(chosen := roots[(number == tree) & ~right[edges.batch[roots]]]):
            break
        miss, graph = _misses_both_ways(edges, *edges.trees(chosen))
        misses, graphs = np.concatenate([misses, miss], 2), np.concatenate([graphs, graph])
        right, inverted = _verdict(misses, graphs, count)
    return inverted
