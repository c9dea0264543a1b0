"""A NumPy array of poses, camera to world, as DUSt3R and its kin give them."""

import io
import math

import numpy as np

from ...document import MATRIX_SHAPES, Document, Poses
from ...files.arrays import read_array
from ...files.source import Source


def has_magic(source: Source) -> bool:
    return source.content.startswith(np.lib.format.MAGIC_PREFIX)


def _array(source: Source) -> np.ndarray:
    try:
        return read_array(io.BytesIO(source.content), len(source.content))
    except (EOFError, ValueError) as error:
        raise source.error(f"is not a readable .npy file: {error}; save a plain array with numpy.save") from None


def read_numbers(source: Source) -> np.ndarray:
    """Of any shape; none if it holds something else."""
    array = _array(source)
    return array.astype(float) if array.dtype.kind in "fiu" else np.empty(0)


def read(source: Source) -> Document:
    array = _array(source)
    while array.ndim > 3 and len(array) == 1:  # A batch of one scene.
        array = array[0]
    shape = MATRIX_SHAPES.get(math.prod(array.shape[1:]), ())
    if not shape or array.shape[1:] not in (shape, (4 * shape[0],)) or array.dtype.kind not in "fiu" or not len(array):
        raise source.error(
            f"is {array.dtype} of shape {array.shape}; poses are numbers of shape (N, 4, 4) or (N, 3, 4)"
        )
    pose = array.astype(float).reshape(-1, *shape)
    return Document.of_poses(source, "npy", Poses.of_matrices(source, pose, None))
