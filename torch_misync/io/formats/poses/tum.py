"""TUM's trajectories, with `time x y z qx qy qz qw` on each line, unless a title names the columns otherwise."""

import math
from collections.abc import Sequence

import numpy as np

from ....conventions import Convention
from ....conventions.poses import to_homogeneous
from ...document import Document, Poses
from ...files.convert import encode, from_quaternions, to_quaternions, words
from ...files.source import Source
from ...files.titles import PoseColumns, pose_columns
from ...output import Output

_WIDTH, _USUAL = 8, PoseColumns(False, "xyzw")
_SYMBOL_BITS = 56  # GTSAM's symbol keys have a letter above these.


def _columns(source: Source) -> PoseColumns:
    return pose_columns(source.lines[: source.first_row[0]], _USUAL)


def resembles(source: Source) -> bool:
    if len(row := source.first_row[1]) != _WIDTH:
        return False
    length = math.hypot(*(float(row[1 + k]) for k in _columns(source).xyzw))
    return abs(length - 1) < 0.05 or not math.isfinite(length)  # The first frame may be lost.


def timed_poses(
    stamps: Sequence[str], time: np.ndarray, rot: np.ndarray, position: np.ndarray | None, convention: Convention
) -> Poses:
    """Times that are all whole numbers serve as ids. `stamps` are their texts, as floats would round those."""
    by_row = bool((time % 1).any() or abs(time).max(initial=0) >= 2.0**64)
    ids = range(len(time)) if by_row else [int(x) if x.isdecimal() else int(t) for x, t in zip(stamps, time)]
    return Poses(list(ids), rot, position, time=time, by_row=by_row, convention=convention)


def read(source: Source) -> Document:
    (at, rows), columns = source.rows(), _columns(source)
    time, pose = np.split(source.numbers(rows, at, _WIDTH, lost=True), [1], 1)
    for k in np.flatnonzero(np.isnan(time))[:1]:
        raise source.error("the time is not a finite number; correct it or remove the line", at[k])
    rot, stamps = from_quaternions(source, pose[:, columns.xyzw], at), [row.split()[0] for row in rows]
    poses = timed_poses(stamps, time[:, 0], rot, pose[:, columns.position], Convention(order=columns.order))
    return Document.of_poses(source, "tum", poses)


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
    rows = sorted((row for row in zip(time.tolist(), texts) if not np.isnan(row[0])), key=lambda row: row[0])
    if repeats := len(rows) - len({stamp for stamp, _ in rows}):
        document.source.notices.append(f"{repeats} nodes have the time of another; Unix times need float64")
    return encode([f"{np.format_float_positional(stamp, trim='-')} {text}" for stamp, text in rows])
