"""The results of hloc, and of other localisers: `name qw qx qy qz tx ty tz`, from the world to the camera."""

import numpy as np

from ....conventions import Convention
from ...document import Document, Poses
from ...files.convert import from_quaternions
from ...files.named_rows import find_shape, named_rows
from ...files.source import Source

_SHAPE = 1, 7


def resembles(source: Source) -> bool:
    return find_shape(source, [_SHAPE]) is not None


def read(source: Source) -> Document:
    at, names, values = named_rows(source, _SHAPE)
    rot = from_quaternions(source, np.roll(values[:, :4], -1, 1), at)
    poses = Poses.stored_as(Convention("world-to-camera", "wxyz"), [], rot, values[:, 4:])
    return Document.of_named_poses(source, "hloc", [name for (name,) in names], poses)
