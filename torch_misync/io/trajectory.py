"""Trajectories with a pose on each line: TUM's `time x y z qx qy qz qw`, and KITTI's 3 × 4 matrices by rows."""

import numpy as np

from . import numeric
from .convert import check_matrices, encode, from_quaternions, to_homogeneous, to_quaternions, words
from .document import Document, Poses
from .source import Source

TUM_WIDTH, KITTI_WIDTH = 8, 12


def read_tum(source: Source) -> Document:
    """Times that are all whole numbers serve as ids."""
    at, rows = map(list, zip(*numeric.rows(source)))
    values = source.numbers(rows, at, TUM_WIDTH)
    time, by_row = values[:, 0], bool((values[:, 0] % 1).any() or abs(values[:, 0]).max() >= 2.0**64)
    stamps = (row.split()[0] for row in rows)
    ids = range(len(at)) if by_row else [int(x) if x.isdigit() else int(float(x)) for x in stamps]
    poses = Poses(list(ids), from_quaternions(source, values[:, 4:], at), values[:, 1:4], time=time, by_row=by_row)
    return Document.of_poses(source, "tum", poses)


def read_kitti(source: Source) -> Document:
    at, rows = map(list, zip(*numeric.rows(source)))
    pose = source.numbers(rows, at, KITTI_WIDTH).reshape(-1, 3, 4)
    check_matrices(source, pose[..., :3], at)
    return Document.of_poses(source, "kitti", Poses(list(range(len(at))), pose[..., :3], pose[..., 3], by_row=True))


def dump_tum(document: Document, poses: Poses) -> bytes:
    """By the nodes' times if the input has any, and else by their ids."""
    pose, time = to_homogeneous(poses.rot, poses.position), document.stated_times()
    texts = words(np.hstack([pose[:, :3, 3], to_quaternions(pose[:, :3, :3])]))
    if time is None:
        return encode([f"{node} {text}" for node, text in sorted(zip(poses.ids, texts))])
    if missing := np.isnan(time).sum():
        document.source.notices.append(f"{missing} nodes have no time, and are left out of the trajectory")
    rows = sorted((stamp, text) for stamp, text in zip(time.tolist(), texts) if not np.isnan(stamp))
    return encode([f"{np.format_float_positional(stamp, trim='-')} {text}" for stamp, text in rows])


def dump_kitti(document: Document, poses: Poses) -> bytes:
    return encode(words(to_homogeneous(poses.rot, poses.position)[:, :3].reshape(-1, KITTI_WIDTH)))
