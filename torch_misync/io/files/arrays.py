"""Arrays from NumPy's files and from JSON. Nothing is ever unpickled."""

import math
import tokenize
from typing import IO, Any

import numpy as np

from .source import Source


def read_array(file: IO[bytes], size: int, name: str = "the array") -> np.ndarray:
    """That in a `.npy` file of `size` bytes. It raises ValueError before it allocates what the file cannot fill."""
    old = np.lib.format.read_magic(file) == (1, 0)
    try:
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    except tokenize.TokenError:
        raise ValueError(f"the header of {name} is damaged") from None
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded")
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"{name} is shorter than its header says")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)


def json_numbers(
    source: Source, items: list[Any], kind: str, key: str, size: int, default: Any = None, lost: bool = False
) -> np.ndarray:
    """(items, size): the numbers under each object's `key`, however they are nested. `kind` is for messages.

    They must be finite, unless they are poses, which may be `lost`. Then those that are not come as NaN.
    """
    values = np.empty((len(items), size))
    for k, item in enumerate(items):
        try:
            values[k] = np.array(item.get(key, default), float).reshape(size)
            sound = lost or np.isfinite(values[k]).all()
        except (AttributeError, TypeError, ValueError, OverflowError):
            sound = False
        if not sound:
            raise source.error(f'{kind} {k}: "{key}" must be a list of {size} finite numbers')
    return np.where(np.isinf(values), np.nan, values)
