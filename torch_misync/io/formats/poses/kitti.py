"""KITTI's trajectories, with a 3 × 4 matrix by rows on each line. A 4 × 4 one is read too."""

from ....conventions.poses import to_homogeneous
from ...document import MATRIX_SHAPES, Document, Poses
from ...files.convert import encode, words
from ...files.source import Source
from ...output import Output


def matches(source: Source) -> bool:
    return MATRIX_SHAPES.get(len(source.first_row[1]), ())[1:] == (4,)


def read(source: Source) -> Document:
    at, rows = source.rows()
    pose = source.numbers(rows, at, len(source.first_row[1]), lost=True).reshape(len(at), -1, 4)
    return Document.of_poses(source, "kitti", Poses.of_matrices(source, pose, at))


def write_poses(output: Output) -> bytes:
    return encode(
        words(to_homogeneous(output.poses.rot, output.poses.position)[:, :3].reshape(len(output.poses.ids), -1))
    )
