"""KITTI's trajectories, with a 3 × 4 matrix by rows on each line."""

from ..document import Document, Poses
from ..files.convert import check_matrices, encode, to_homogeneous, words
from ..files.source import Source
from ..output import Output

_WIDTH = 12


def matches(source: Source) -> bool:
    return len(source.first_row[1]) == _WIDTH


def read(source: Source) -> Document:
    at, rows = source.rows()
    pose = source.numbers(rows, at, _WIDTH).reshape(-1, 3, 4)
    check_matrices(source, pose[..., :3], at)
    return Document.of_poses(source, "kitti", Poses(list(range(len(at))), pose[..., :3], pose[..., 3], by_row=True))


def write_poses(output: Output) -> bytes:
    return encode(words(to_homogeneous(output.poses.rot, output.poses.position)[:, :3].reshape(-1, _WIDTH)))
