"""Poses from one convention to another, and the convention in which two sets of them agree."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from . import CHOICES, Convention

_PAIRS = 200  # Of poses, at most.
_NOISE = 0.01  # Added to each chordal miss, so that differences among smaller ones count for nothing.
_BETTER = 3  # A pair speaks for the reading under which it agrees this many times better. By chance, 3% of them do.
# Another reading needs this many such pairs, this share of all, and so many for each that speaks against it.
_LEAST_WINS, _LEAST_SHARE, _ODDS = 2, 1 / 3, 4
_AS_GOOD = 1.3  # Of the readings whose mean misses are within this factor, the one with the fewest changes is named.


def to_homogeneous(rot: np.ndarray, position: np.ndarray | None) -> np.ndarray:
    """(K, 4, 4). The plane becomes z = 0, and an unknown position the origin."""
    pose, dim = np.tile(np.eye(4), (len(rot), 1, 1)), rot.shape[1]
    pose[:, :dim, :dim] = rot
    pose[:, :dim, 3] = 0 if position is None else np.nan_to_num(position)
    return pose


def restated(rot: np.ndarray, position: np.ndarray, read: Convention, meant: Convention) -> tuple[np.ndarray, ...]:
    """Poses (N, d, d) and (N, d) that were `read` in one convention, as they come out in the one that was `meant`."""
    rot, position = _directed(_in_axes(rot, read), position, read)
    if read.order not in (None, meant.order) and len(rot):
        xyzw = np.roll(Rotation.from_matrix(rot).as_quat(), 1 if meant.order == "xyzw" else -1, 1)
        rot = Rotation.from_quat(xyzw).as_matrix()
    rot, position = _directed(rot, position, meant)
    return _in_axes(rot, meant), position


def _in_axes(rot: np.ndarray, convention: Convention) -> np.ndarray:
    return rot * [1, -1, -1] if convention.axes == "opengl" else rot


def _directed(rot: np.ndarray, position: np.ndarray, convention: Convention) -> tuple[np.ndarray, np.ndarray]:
    if convention.direction == "camera-to-world":
        return rot, position
    return rot.mT, -np.einsum("nab,na->nb", rot, position)


class Side(NamedTuple):
    """One of two sets of poses of the same nodes."""

    rot: np.ndarray  # (N, d, d)
    read: Convention | None  # None if its convention is certain.
    position: np.ndarray | None = None  # (N, d)

    def conventions(self) -> list[Convention]:
        """Those that it might have, its own first."""
        if self.read is None:
            return [Convention()]
        in_doubt = {"direction": True, "order": self.read.order is not None, "axes": self.rot.shape[1] == 3}
        options = (dict.fromkeys([x, *CHOICES[name] * in_doubt[name]]) for name, x in self.read._asdict().items())
        return list(map(Convention._make, product(*options)))

    def relative(self, pairs: np.ndarray, meant: Convention) -> tuple[np.ndarray, np.ndarray]:
        """For `pairs` (2, K), if that is `meant`: the relative rotations, and the bearings or else NaN."""
        rot = self.rot[pairs.ravel()]
        position = 0 * rot[..., 0] if self.position is None else self.position[pairs.ravel()]
        (first, second), (start, end) = (np.split(x, 2) for x in restated(rot, position, self.read or meant, meant))
        offset = np.einsum("nab,na->nb", first, end - start)
        with np.errstate(invalid="ignore"):
            return first.mT @ second, offset / np.linalg.norm(offset, axis=1, keepdims=True)


Change = tuple[list[str], list[str]]
"""For each of two sides, the words that change its convention."""


def _pairs(component: np.ndarray) -> np.ndarray:
    """(2, K): nodes that share a `component` (N), paired at random."""
    order = np.lexsort([np.random.default_rng(0).random(len(component)), component])
    pairs = np.stack([order[:-1], order[1:]])[:, np.diff(component[order]) == 0]
    return pairs[:, :: pairs.shape[1] // _PAIRS + 1]


def _misses(first: Side, second: Side, pairs: np.ndarray) -> dict[tuple[Convention, Convention], np.ndarray]:
    """(2, K), in rotation and in bearing, under each pair of conventions; first under those that were read."""
    mine, theirs = ({meant: side.relative(pairs, meant) for meant in side.conventions()} for side in (first, second))
    return {
        (a, b): np.nan_to_num([np.linalg.norm((x - y).reshape(len(x), -1), axis=1) for x, y in zip(mine[a], theirs[b])])
        for a, b in product(mine, theirs)
    }


def better_conventions(first: Side, second: Side, component: np.ndarray) -> list[Change]:
    """The smallest changes under which the two agree far better. There are several if the poses cannot tell them apart.

    Each `component` (N) may have its own world, as only relative poses are compared. Rotations decide whether a change
    is better. In the plane of a car, inverting and flipping the axes do the same to them, and bearings break that tie.
    """
    pairs = _pairs(component)
    needed = _LEAST_WINS + _LEAST_SHARE * pairs.shape[1]
    if pairs.shape[1] < needed:
        return []
    misses = {meant: miss + _NOISE for meant, miss in _misses(first, second, pairs).items()}
    read, (stated, _) = next(iter(misses.items()))
    better = {
        meant: miss.mean()
        for meant, miss in misses.items()
        if (_BETTER * miss[0] < stated).sum() >= needed + _ODDS * (_BETTER * stated < miss[0]).sum()
    }
    close = (meant for meant, miss in better.items() if miss <= _AS_GOOD * min(better.values()))
    changes = [(read[0].words_for(mine), read[1].words_for(theirs)) for mine, theirs in close]
    sizes = [(len(mine + theirs), len(mine)) for mine, theirs in changes]  # The second side is the likelier at fault.
    return [change for change, size in zip(changes, sizes) if size == min(sizes)][::-1]


def better_for_priors(rotations: np.ndarray, prior: Side, component: np.ndarray) -> list[list[str]]:
    """The same for the side of a `prior`, which is NaN where unknown, against a solution's `rotations`."""
    known = np.isfinite(prior.rot).all((1, 2))
    changes = better_conventions(Side(rotations[known], None), Side(prior.rot[known], prior.read), component[known])
    return [words for _, words in changes]
