"""Poses from one convention to another, and the convention in which two sets of them agree."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from . import CHOICES, Convention

_PAIRS = 200  # Of poses, at most.
_NOISE = np.radians(0.5)  # Added to each miss, so that differences among smaller ones count for nothing.
_BETTER = 3  # A pair speaks for the reading under which it agrees this many times better. By chance, 3% of them do.
# Another reading needs this many such pairs, this share of all, and so many for each that speaks against it.
_LEAST_WINS, _LEAST_SHARE, _ODDS = 2, 1 / 3, 4
_AS_GOOD = 1.3  # Of the readings whose mean misses are within this factor, the one with the fewest changes is named.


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
    """One of two sets of rotations of the same nodes."""

    rot: np.ndarray  # (N, d, d)
    read: Convention | None  # None if its convention is certain.

    def readings(self, pairs: np.ndarray) -> dict[Convention, np.ndarray]:
        """The relative rotations (K, d, d) of `pairs` (2, K) in each convention that it might have, its own first."""
        read, dim = self.read or Convention(), self.rot.shape[1]
        open_to_doubt = {"direction": True, "order": read.order is not None, "axes": dim == 3}
        options = [
            dict.fromkeys([own, *(CHOICES[name] if self.read and open_to_doubt[name] else ())])
            for name, own in read._asdict().items()
        ]
        rot, found = self.rot[pairs.ravel()], {}
        for meant in map(Convention._make, product(*options)):
            first, second = np.split(restated(rot, rot[..., 0], read, meant)[0], 2)
            found[meant] = first.mT @ second
        return found


def _pairs(component: np.ndarray) -> np.ndarray:
    """(2, K): nodes that share a `component` (N), paired at random."""
    order = np.lexsort([np.random.default_rng(0).random(len(component)), component])
    pairs = np.stack([order[:-1], order[1:]])[:, np.diff(component[order]) == 0]
    return pairs[:, :: pairs.shape[1] // _PAIRS + 1]


def better_conventions(first: Side, second: Side, component: np.ndarray) -> tuple[list[str], list[str]]:
    """For each side, the words that change its convention so that the two agree far better; none if no words do.

    Each `component` (N) may have its own world, as only relative rotations are compared.
    """
    pairs = _pairs(component)
    needed = _LEAST_WINS + _LEAST_SHARE * pairs.shape[1]
    if pairs.shape[1] < needed:
        return [], []
    misses = {
        (mine, theirs): np.linalg.norm(a - b, axis=(1, 2)) / 2**0.5 + _NOISE
        for (mine, a), (theirs, b) in product(first.readings(pairs).items(), second.readings(pairs).items())
    }
    read, stated = next(iter(misses.items()))
    better = {
        meant: miss.mean()
        for meant, miss in misses.items()
        if (_BETTER * miss < stated).sum() >= needed + _ODDS * (_BETTER * stated < miss).sum()
    }
    changes = [
        (read[0].words_for(meant[0]), read[1].words_for(meant[1]))
        for meant, miss in better.items()
        if miss <= _AS_GOOD * min(better.values())
    ]
    return min(changes, key=lambda words: (len(words[0] + words[1]), len(words[0])), default=([], []))


def better_for_priors(rotations: np.ndarray, prior: Side, component: np.ndarray) -> list[str]:
    """The words under which a `prior`, which is NaN where unknown, fits a solution's `rotations` far better."""
    known = np.isfinite(prior.rot).all((1, 2))
    return better_conventions(Side(rotations[known], None), prior._replace(rot=prior.rot[known]), component[known])[1]
