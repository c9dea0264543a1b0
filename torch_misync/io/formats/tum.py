"""TUM's trajectories, with `time x y z qx qy qz qw` on each line."""

import numpy as np

from ..document import Document, Poses
from ..files.convert import encode, from_quaternions, to_homogeneous, to_quaternions, words
from ..files.source import Source
from ..output import Output

_WIDTH = 8


def resembles(source: Source) -> bool:
    row = source.first_row[1]
    return len(row) == _WIDTH and abs(sum(float(word) ** 2 for word in row[4:]) - 1) < 0.1


def read(source: Source) -> Document:
    """Times that are all whole numbers serve as ids."""
    at, rows = source.rows()
    values = source.numbers(rows, at, _WIDTH)
    time, by_row = values[:, 0], bool((values[:, 0] % 1).any() or abs(values[:, 0]).max() >= 2.0**64)
    stamps = (row.split()[0] for row in rows)
    ids = range(len(at)) if by_row else [int(x) if x.isdigit() else int(float(x)) for x in stamps]
    poses = Poses(list(ids), from_quaternions(source, values[:, 4:], at), values[:, 1:4], time=time, by_row=by_row)
    return Document.of_poses(source, "tum", poses)


def write_poses(output: Output) -> bytes:
    """By the nodes' times if the input has any, and else by their ids."""
    document, poses = output.document, output.poses
    pose, time = to_homogeneous(poses.rot, poses.position), document.stated_times()
    texts = words(np.hstack([pose[:, :3, 3], to_quaternions(pose[:, :3, :3])]))
    if time is None:
        return encode([f"{node} {text}" for node, text in sorted(zip(poses.ids, texts))])
    if missing := np.isnan(time).sum():
        document.source.notices.append(f"{missing} nodes have no time, and are left out of the trajectory")
    rows = sorted((stamp, text) for stamp, text in zip(time.tolist(), texts) if not np.isnan(stamp))
    return encode([f"{np.format_float_positional(stamp, trim='-')} {text}" for stamp, text in rows])
