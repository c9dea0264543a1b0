"""The results of hloc, and of other localisers: `name qw qx qy qz tx ty tz`, from the world to the camera."""

from ....conventions import Convention
from ...document import Document, Poses
from ...files.convert import from_quaternions
from ...files.named_rows import find_shape, named_rows
from ...files.source import Source
from ...files.titles import PoseColumns, pose_columns

_SHAPE, _USUAL = (1, 7), PoseColumns(True, "wxyz")


def resembles(source: Source) -> bool:
    return find_shape(source, [_SHAPE]) is not None


def read(source: Source) -> Document:
    at, names, values = named_rows(source, _SHAPE)
    columns = pose_columns(source.lines[: at[0]], _USUAL)
    rot = from_quaternions(source, values[:, columns.xyzw], at)
    poses = Poses.stored_as(Convention("world-to-camera", columns.order), [], rot, values[:, columns.position])
    return Document.of_named_poses(source, "hloc", [name for (name,) in names], poses)
