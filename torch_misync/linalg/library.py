"""Finding the build of kernels.c. It imports no PyTorch, so that `misync --version` can ask."""

import ctypes
from functools import cache
from importlib.util import find_spec

_NEWEST = "count_votes"  # A build that lacks this kernel is left over from an older checkout.


@cache
def library() -> ctypes.CDLL | None:
    """None if the package was installed without a C compiler, or the build cannot be used here."""
    spec = find_spec(f"{__package__}._kernels")
    if spec is None or spec.origin is None or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    try:
        loaded = ctypes.CDLL(spec.origin)
    except OSError:
        return None
    return loaded if hasattr(loaded, _NEWEST) else None
