"""What a pass costs: its memory, and how many steps of LOBPCG are worth trying before a dense `eigh`.

Times are in microseconds, and only their ratios matter. Those of the CPU are fitted to timings on two cores in float32.
Those of a GPU's `eigh` are the ones reported in https://github.com/pytorch/pytorch/issues/175585; beside them a step's
products cost next to nothing.
"""

from torch import Tensor

from ..groups import Group
from ..groups.grid import table_bytes
from ..linalg.memory import fits_in_memory
from .lobpcg import MAX_STEPS
from .operator import Layout

_EIGH_SQUARE, _EIGH_CUBE = 0.07, 8e-5  # Per matrix of n rows, times n² and n³.
# On CUDA, matrices of up to so many rows are solved together, at this cost each; larger ones in turn, at this per row.
_BATCHED_ROWS, _BATCHED_EIGH, _LOOPED_ROW = 32, 13, 35
_STEP_CALLS = 1200  # What a step costs on the smallest problem.
_MULTIPLY_ADD = 1e-4  # In a product with a few columns.
_BASIS_PRODUCTS = 40  # Multiply-adds per step on the basis, over its rows times the square of the block size.
_START_STEPS = 4  # The preconditioner, the filter and the shortest backward pass cost about this many steps.
_DENSE_COPIES = 5  # The matrix, its eigenvectors, LAPACK's workspace, and those kept from lower orders.
_EDGE_BYTES = 400  # For each edge, whatever the order: indices, spinors and weights.


def layer_bytes(group: Group, lmax: int, nodes: int, edges: int, element_size: int) -> float:
    """For one pass up to `lmax` without gradients: the lifted edges, the iteration's vectors, and the grid."""
    top = group.irrep_size(lmax) ** 2
    entries = sum(group.irrep_size(order) ** 2 for order in range(1, lmax + 1)) if lmax < 1000 else lmax * top // 3
    floats = edges * (entries + 7 * top) + nodes * (3 * entries + 20 * top)
    return floats * element_size + _EDGE_BYTES * edges + table_bytes(group, lmax, entries)


def dense_bytes(layout: Layout, block: int, like: Tensor) -> int:
    """The memory that `eigh` takes on `layout` with blocks of size `block`, in the dtype of `like`."""
    return _DENSE_COPIES * layout.count * (layout.size * block) ** 2 * like.element_size()


def _eigh_cost(rows: int, on_cpu: bool) -> float:
    """Of one matrix with so many `rows`, in a batch."""
    if on_cpu:
        return _EIGH_SQUARE * rows**2 + _EIGH_CUBE * rows**3
    return _BATCHED_EIGH if rows <= _BATCHED_ROWS else _LOOPED_ROW * rows


def step_budget(layout: Layout, block: int, like: Tensor) -> int | None:
    """The steps on `layout`, with blocks of size `block`, after which `eigh` would have been faster.

    It counts a backward pass as long. It is 0 where `eigh` is best from the start, and None where `eigh` is too slow or
    too large to fall back on.
    """
    rows, columns, on_cpu = layout.size * block, 2 * (block + 1), like.device.type == "cpu"
    entries = layout.count * rows**2 if layout.is_full else 4 * layout.index.shape[1] * block**2
    products = entries * columns + _BASIS_PRODUCTS * layout.count * rows * block**2
    step = _STEP_CALLS + layout.count * _eigh_cost(3 * (block + 1), on_cpu) + _MULTIPLY_ADD * products * on_cpu
    steps = max(int((layout.count * _eigh_cost(rows, on_cpu) / step - _START_STEPS) / 2), 0)
    return steps if steps <= MAX_STEPS and fits_in_memory(dense_bytes(layout, block, like), like.device) else None
