"""Telling whether a graph's edges are stored the wrong way round, from how its cycles close."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from .poses import to_homogeneous

_TREES, _TREE_EDGES = 12, 60_000  # At most so many trees are tried, and so many edges walked for them in all.
_CYCLES = 400  # For each tree, at most.
_BEST_SHARE, _BEST_COUNT = 0.2, 20  # Only the cycles that close best either way count. The others hold wrong edges.
_BETTER = 2  # A cycle speaks for the reading under which it closes this many times better.
# Inversion needs this many such cycles, this share of those that count, and so many for each that speaks against it.
_LEAST_WINS, _LEAST_SHARE, _ODDS = 5, 0.02, 2
_ROUNDING = 1e-4  # A smaller miss, in radians or typical translations, is none.


@dataclass(frozen=True)
class Edges:
    index: np.ndarray  # (2, E), with the nodes numbered from 0.
    rot: np.ndarray  # (E, d, d)
    translation: np.ndarray | None  # (E, d), NaN where unknown.

    def poses(self, chosen: np.ndarray) -> np.ndarray:
        """(K, 4, 4), in a unit in which translations are about 1."""
        pose = to_homogeneous(self.rot[chosen], None if self.translation is None else self.translation[chosen])
        pose[:, :3, 3] /= abs(pose[:, :3, 3]).mean() or 1
        return pose


def _trees(index: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Breadth-first trees from busy nodes: each node's parent, and the edge to it. Both are −1 where there is none."""
    keys, edges = np.unique(index.min(0) * count + index.max(0), return_index=True)
    adjacency = sp.csr_matrix((np.ones(len(keys)), divmod(keys, count)), (count, count))
    busy = np.argsort(-np.bincount(index.ravel(), minlength=count), kind="stable")[: count // 2 + 1]
    trees = min(_TREES, _TREE_EDGES // (len(keys) + 8 * count), len(keys) // count)
    for root in busy[:: len(busy) // max(trees, 1) + 1]:
        parent = breadth_first_order(adjacency, root, directed=False)[1].clip(-1)
        ends = np.stack([np.arange(count), parent])
        upward = edges[keys.searchsorted(ends.min(0) * count + ends.max(0)) % len(keys)]
        yield parent, np.where(parent < 0, -1, upward)


def _misses(steps: np.ndarray, parent: np.ndarray, ends: np.ndarray, closing: np.ndarray) -> np.ndarray:
    """(2, K): by how much the K `closing` poses between `ends` miss, in rotation and in translation.

    The N `steps` are the nodes' poses in the frames of their parents.
    """
    above, poses = np.where(parent < 0, np.arange(len(parent)), parent), steps
    while (above[above] != above).any():
        poses, above = poses[above] @ poses, above[above]
    miss = poses[ends[0]] @ closing - poses[ends[1]]
    return np.stack([np.linalg.norm(miss[..., :-1], axis=(1, 2)), np.linalg.norm(miss[..., -1], axis=1)])


def _misses_both_ways(edges: Edges, parent: np.ndarray, upward: np.ndarray) -> np.ndarray:
    """(2, 2, K): the `_misses` of some of a tree's cycles, as the edges are stored and inverted."""
    index, child = edges.index, parent >= 0
    others = np.flatnonzero(child[index].any(0) & (upward[index] != np.arange(index.shape[1])).all(0))
    others = others[:: len(others) // _CYCLES + 1]
    if not len(others):
        return np.empty((2, 2, 0))
    pose = edges.poses(np.concatenate([upward[child], others]))
    inverse, misses = np.linalg.inv(pose), []
    downward = (index[1, upward[child]] == np.flatnonzero(child))[:, None, None]
    for forward, backward in ((pose, inverse), (inverse, pose)):
        steps = np.tile(np.eye(4), (len(parent), 1, 1))
        steps[child] = np.where(downward, forward[: len(downward)], backward[: len(downward)])
        misses.append(_misses(steps, parent, index[:, others], forward[len(downward) :]))
    return np.stack(misses)


def looks_inverted(edges: Edges) -> bool:
    """Whether cycles close far better with every edge inverted. That takes a few, and motion that does not commute."""
    trees = _trees(edges.index, int(edges.index.max()) + 1)
    misses = np.concatenate([_misses_both_ways(edges, *tree) for tree in trees], 2) + _ROUNDING
    best = misses.min(0).argsort(1)[None, :, : max(int(_BEST_SHARE * misses.shape[2]), _BEST_COUNT)]
    stored, inverted = np.take_along_axis(misses, best, 2)
    wins, losses = (_BETTER * inverted < stored).sum(), (_BETTER * stored < inverted).sum()
    return bool(wins >= _LEAST_WINS + _LEAST_SHARE * stored.size + _ODDS * losses)
