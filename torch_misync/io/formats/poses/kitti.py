"""KITTI's trajectories, with a 3 × 4 matrix by rows on each line. A 4 × 4 one is read too."""

from ....conventions.poses import to_homogeneous
from ...document import Document, Poses
from ...files.convert import encode, words
from ...files.source import Source
from ...output import Output

_WIDTH, _SQUARE = 12, 16


def matches(source: Source) -> bool:
    return len(source.first_row[1]) in (_WIDTH, _SQUARE)


def read(source: Source) -> Document:
    at, rows = source.rows()
    pose = source.numbers(rows, at, len(source.first_row[1]), lost=True).reshape(len(at), -1, 4)
    return Document.of_poses(source, "kitti", Poses.of_matrices(source, pose, at))


def write_poses(output: Output) -> bytes:
    return encode(words(to_homogeneous(output.poses.rot, output.poses.position)[:, :3].reshape(-1, _WIDTH)))
