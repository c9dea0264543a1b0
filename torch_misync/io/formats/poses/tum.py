"""TUM's trajectories, with `time x y z qx qy qz qw` on each line, unless a title names the columns otherwise."""

import re
from collections.abc import Sequence

import numpy as np

from ....conventions import Convention
from ...document import Document, Poses
from ...files.convert import encode, from_quaternions, to_homogeneous, to_quaternions, words
from ...files.source import Source
from ...output import Output

_WIDTH = 8
_SYMBOL_BITS = 56  # GTSAM's symbol keys have a letter above these.


def _runs(names: list[str], axes: str) -> list[int]:
    """Where names stand in a row that differ only in their last letters, which are `axes` in any order."""
    windows = (names[k : k + len(axes)] for k in range(len(names)))
    return [
        k
        for k, window in enumerate(windows)
        if len({name[:-1] for name in window}) == 1 and sorted(name[-1] for name in window) == sorted(axes)
    ]


def _columns(source: Source) -> tuple[list[int], list[int]]:
    """Those of the position, and of qx, qy, qz and qw, by the last title that names a quaternion."""
    for title in reversed(source.lines[: source.first_row[0]]):
        bare = re.sub(r"[\[(][^,\s]{0,4}[\])]|[_.]", "", title[:2000].lower())  # Without units.
        names = re.findall(r"[a-z]+", bare)
        if runs := _runs(names, "xyzw"):
            start = runs[-1]
            leads = not _runs(names[:start], "xyz") and bool(_runs(names[start + 4 :], "xyz"))
            axes = [name[-1] for name in names[start : start + 4]]
            return [5, 6, 7] if leads else [1, 2, 3], [(1 if leads else 4) + axes.index(axis) for axis in "xyzw"]
    return [1, 2, 3], [4, 5, 6, 7]


def resembles(source: Source) -> bool:
    row = source.first_row[1]
    return len(row) == _WIDTH and abs(sum(float(row[k]) * float(row[k]) for k in _columns(source)[1]) - 1) < 0.1


def timed_poses(
    stamps: Sequence[str], time: np.ndarray, rot: np.ndarray, position: np.ndarray | None, convention: Convention
) -> Poses:
    """Times that are all whole numbers serve as ids. `stamps` are their texts, as floats would round those."""
    by_row = bool((time % 1).any() or abs(time).max(initial=0) >= 2.0**64)
    ids = range(len(time)) if by_row else [int(x) if x.isdecimal() else int(t) for x, t in zip(stamps, time)]
    return Poses(list(ids), rot, position, time=time, by_row=by_row, convention=convention)


def read(source: Source) -> Document:
    (at, rows), (position, quaternion) = source.rows(), _columns(source)
    values, order = source.numbers(rows, at, _WIDTH), "wxyz" if quaternion[3] < quaternion[0] else "xyzw"
    rot, stamps = from_quaternions(source, values[:, quaternion], at), [row.split()[0] for row in rows]
    return Document.of_poses(
        source, "tum", timed_poses(stamps, values[:, 0], rot, values[:, position], Convention(order=order))
    )


def _stamps(source: Source, ids: list[int]) -> list[int]:
    """For ascending `ids`: themselves, unless some are equal as floats, which is how other tools read them."""
    if len(set(map(float, ids))) == len(ids):
        return ids
    numbers = [node % (1 << _SYMBOL_BITS) for node in ids]
    if ids[0] >> _SYMBOL_BITS == ids[-1] >> _SYMBOL_BITS and len(set(map(float, numbers))) == len(ids):
        source.notices.append("the ids are too large for timestamps, and are written without their symbol's letter")
        return numbers
    source.notices.append("the ids are too large for timestamps, so the poses are numbered from 0 in their order")
    return list(range(len(ids)))


def write_poses(output: Output) -> bytes:
    """By the nodes' times if the input has any, and else by their ids."""
    document, poses = output.document, output.poses
    pose, time = to_homogeneous(poses.rot, poses.position), document.stated_times()
    texts = words(np.hstack([pose[:, :3, 3], to_quaternions(pose[:, :3, :3])]))
    if time is None:
        stamps, ordered = _stamps(document.source, sorted(poses.ids)), sorted(zip(poses.ids, texts))
        return encode([f"{stamp} {text}" for stamp, (_, text) in zip(stamps, ordered)])
    if missing := np.isnan(time).sum():
        document.source.notices.append(f"{missing} nodes have no time, and are left out of the trajectory")
    rows = sorted((stamp, text) for stamp, text in zip(time.tolist(), texts) if not np.isnan(stamp))
    return encode([f"{np.format_float_positional(stamp, trim='-')} {text}" for stamp, text in rows])
