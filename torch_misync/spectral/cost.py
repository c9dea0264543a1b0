"""How many steps of LOBPCG are worth trying before a dense `eigh`, for `eigensolver="auto"`.

Costs are in microseconds on two CPU cores in float32, fitted to timings. Only their ratios matter.
"""

from torch import Tensor

from ..linalg.memory import fits_in_memory
from .lobpcg import MAX_STEPS
from .operator import Layout

_EIGH_SQUARE, _EIGH_CUBE = 0.07, 8e-5  # Per matrix of n rows, times n² and n³.
_STEP_CALLS = 1200  # What a step costs on the smallest problem.
_MULTIPLY_ADD = 1e-4  # In a product with a few columns.
_BASIS_PRODUCTS = 40  # Multiply-adds per step on the basis, over its rows times the square of the block size.
_START_STEPS = 4  # The preconditioner, the filter and the shortest backward pass cost about this many steps.
_DENSE_COPIES = 5  # The matrix, its eigenvectors, LAPACK's workspace, and those kept from lower orders.


def dense_bytes(layout: Layout, block: int, like: Tensor) -> int:
    """The memory that `eigh` takes on `layout` with blocks of size `block`, in the dtype of `like`."""
    return _DENSE_COPIES * layout.count * (layout.size * block) ** 2 * like.element_size()


def _eigh_cost(rows: int) -> float:
    """Of one matrix with so many `rows`."""
    return _EIGH_SQUARE * rows**2 + _EIGH_CUBE * rows**3


def step_budget(layout: Layout, block: int, like: Tensor) -> int | None:
    """The steps on `layout`, with blocks of size `block`, after which `eigh` would have been faster.

    It counts a backward pass as long. It is 0 where `eigh` is best from the start, and None where `eigh` is too slow or
    too large to fall back on.
    """
    rows, columns = layout.size * block, 2 * (block + 1)
    entries = layout.count * rows**2 if layout.is_full else 4 * layout.index.shape[1] * block**2
    products = entries * columns + _BASIS_PRODUCTS * layout.count * rows * block**2
    step = _STEP_CALLS + layout.count * _eigh_cost(3 * (block + 1)) + _MULTIPLY_ADD * products
    steps = max(int((layout.count * _eigh_cost(rows) / step - _START_STEPS) / 2), 0)
    return steps if steps <= MAX_STEPS and fits_in_memory(dense_bytes(layout, block, like), like.device) else None
