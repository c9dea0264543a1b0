"""Telling whether a file's edges are stored the wrong way round, from how its cycles close."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from .convert import to_homogeneous
from .document import Document

_CYCLES = 2000  # That are compared, at most.
_FAR_BETTER = 5  # A cycle speaks for the reading under which it closes this many times better.
_LEAST_WINS, _ODDS = 4, 5  # Inversion needs this many cycles, and so many more for each that speaks against it.
_ROUNDING = 1e-4  # A smaller miss, in radians or typical translations, is none.


def _tree(index: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A breadth-first tree from the busiest node: each node's parent, and the edge to it. Both are −1 where none."""
    keys, edges = np.unique(index.min(0) * count + index.max(0), return_index=True)
    adjacency = sp.csr_matrix((np.ones(len(keys)), divmod(keys, count)), (count, count))
    parent = breadth_first_order(adjacency, np.bincount(index.ravel()).argmax(), directed=False)[1].clip(-1)
    ends = np.stack([np.arange(count), parent])
    return parent, np.where(parent < 0, -1, edges[keys.searchsorted(ends.min(0) * count + ends.max(0)) % len(keys)])


def _misses(steps: np.ndarray, parent: np.ndarray, ends: np.ndarray, closing: np.ndarray) -> np.ndarray:
    """(2, K): by how much the `closing` poses (K, 4, 4) between `ends` miss, in rotation and in translation.

    `steps` (N, 4, 4) are the nodes' poses in the frames of their parents.
    """
    above, poses = np.where(parent < 0, np.arange(len(parent)), parent), steps
    while (above[above] != above).any():
        poses, above = poses[above] @ poses, above[above]
    miss = poses[ends[0]] @ closing - poses[ends[1]]
    return np.stack([np.linalg.norm(miss[:, :3, :3], axis=(1, 2)), np.linalg.norm(miss[:, :3, 3], axis=1)])


def looks_inverted(document: Document) -> bool:
    """Whether the cycles of a spanning tree close far better with every edge inverted."""
    ids, index = document.numbering
    parent, upward = _tree(index, len(ids))
    others = np.flatnonzero((parent[index] >= 0).any(0) & ~np.isin(np.arange(index.shape[1]), upward))
    others, child = others[:: len(others) // _CYCLES + 1], parent >= 0
    if len(others) < _LEAST_WINS / 2:
        return False
    edges = np.concatenate([upward[child], others])
    translation = document.measured_translation()
    pose = to_homogeneous(document.rot[edges], None if translation is None else translation[edges])
    pose[:, :3, 3] /= abs(pose[:, :3, 3]).mean() or 1
    inverse, misses = np.linalg.inv(pose), []
    downward = (index[1, upward[child]] == np.flatnonzero(child))[:, None, None]
    for forward, backward in ((pose, inverse), (inverse, pose)):
        steps = np.tile(np.eye(4), (len(ids), 1, 1))
        steps[child] = np.where(downward, forward[: len(downward)], backward[: len(downward)])
        misses.append(_misses(steps, parent, index[:, others], forward[len(downward) :]) + _ROUNDING)
    stored, inverted = misses
    return bool(
        (_FAR_BETTER * inverted < stored).sum() >= _LEAST_WINS + _ODDS * (_FAR_BETTER * stored < inverted).sum()
    )
