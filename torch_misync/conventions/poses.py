"""Poses from one convention to another, and the convention in which two sets of them agree."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from . import CHOICES, Convention
from .mount import Motion, Mount, fit_mount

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

    def relative(self, pairs: np.ndarray, meant: Convention) -> Motion:
        """For `pairs` (2, K), if that is `meant`."""
        rot = self.rot[pairs.ravel()]
        position = 0 * rot[..., 0] if self.position is None else self.position[pairs.ravel()]
        (first, second), (start, end) = (np.split(x, 2) for x in restated(rot, position, self.read or meant, meant))
        return Motion(first.mT @ second, np.nan_to_num(np.einsum("nab,na->nb", first, end - start)))


class Change(NamedTuple):
    """For each of two sides, the words that change its convention; and the mount that the second then needs."""

    first: list[str]
    second: list[str]
    mount: Mount | None = None

    @property
    def size(self) -> tuple[int, int]:
        """The second side is the likelier at fault. A mount counts on both, as inverting both is one."""
        return len(self.first + self.second) + 2 * bool(self.mount), len(self.first) + bool(self.mount)


def _pairs(component: np.ndarray) -> np.ndarray:
    """(2, K): nodes that share a `component` (N), paired at random."""
    order = np.lexsort([np.random.default_rng(0).random(len(component)), component])
    pairs = np.stack([order[:-1], order[1:]])[:, np.diff(component[order]) == 0]
    return pairs[:, :: pairs.shape[1] // _PAIRS + 1]


def _readings(first: Side, second: Side, pairs: np.ndarray) -> Iterator[tuple[Change, np.ndarray]]:
    """Each change with its misses (2, K), in rotation and in bearing. The first changes nothing."""
    mine, theirs = ({meant: side.relative(pairs, meant) for meant in side.conventions()} for side in (first, second))
    read = next(iter(mine)), next(iter(theirs))
    for a, b in product(mine, theirs):
        change = Change(read[0].words_for(a), read[1].words_for(b))
        yield change, mine[a].misses(theirs[b])
        # A mount covers other axes, and cannot tell which side is inverted.
        if a.direction == read[0].direction and (a.axes, b.axes) == (read[0].axes, read[1].axes):
            mount = fit_mount(mine[a], theirs[b])
            yield change._replace(mount=mount), mine[a].misses(mount.carried(theirs[b]))


def _lead(miss: np.ndarray, stated: np.ndarray) -> int:
    """The pairs that speak for a reading with these misses (K), less so many for each that speaks against it."""
    return int((_BETTER * miss < stated).sum() - _ODDS * (_BETTER * stated < miss).sum())


def better_conventions(first: Side, second: Side, component: np.ndarray) -> list[Change]:
    """The smallest changes under which the two agree far better. There are several if the poses cannot tell them apart.

    Each `component` (N) may have its own world, as only relative poses are compared. Rotations decide whether a change
    is better. In the plane of a car, inverting and flipping the axes do the same to them, and bearings break that tie.
    A change that only bearings show needs a further pair for each of the six numbers that a mount has.
    """
    pairs = _pairs(component)
    needed = _LEAST_WINS + _LEAST_SHARE * pairs.shape[1]
    if pairs.shape[1] < needed:
        return []
    (_, stated), *others = ((change, miss + _NOISE) for change, miss in _readings(first, second, pairs))
    better = [(change, miss.mean()) for change, miss in others if _lead(miss[0], stated[0]) >= needed]
    if not better:
        level = ((change, miss) for change, miss in others if _lead(miss[0], stated[0]) >= 0)
        better = [(change, miss.mean()) for change, miss in level if _lead(miss[1], stated[1]) >= needed + 6]
    return _simplest([change for change, miss in better[::-1] if miss <= _AS_GOOD * min(x for _, x in better)])


def _simplest(changes: list[Change]) -> list[Change]:
    """Those of the least size; and a mount alone, unless it only flips the axes."""
    least = [x for x in changes if x.size == min(x.size for x in changes)]
    flips = any(x.first + x.second in ([axes] for axes in CHOICES["axes"]) for x in least)
    mounts = [x for x in changes if not (x.first or x.second or flips or x.size == least[0].size)]
    return sorted(least + mounts, key=lambda x: (x.size[0], not x.mount))


def best_mount(first: Side, second: Side, component: np.ndarray) -> Mount | None:
    """That of the first side on the second, as they were read; None without two pairs to show it."""
    pairs = _pairs(component)
    motions = (side.relative(pairs, side.conventions()[0]) for side in (first, second))
    return fit_mount(*motions) if pairs.shape[1] > 1 else None


def better_for_priors(answers: Iterable[np.ndarray], prior: Side, component: np.ndarray) -> list[Change]:
    """`better_conventions` for a `prior`, which is NaN where unknown, against the first of `answers` that has any."""
    known = np.isfinite(prior.rot).all((1, 2))
    sides = ((Side(rotations[known], None), Side(prior.rot[known], prior.read)) for rotations in answers)
    return next(filter(None, (better_conventions(*both, component[known]) for both in sides)), [])
