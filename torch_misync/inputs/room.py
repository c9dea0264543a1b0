"""Refusing a graph that cannot fit, from its sizes alone and before anything is allocated.

The bytes are fitted to measured peaks without gradients, and tests/test_memory.py holds them to those.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..groups import GROUPS
from ..linalg.memory import fits_in_memory, require_graph_memory
from ..linalg.precision import working_dtype
from ..spectral import Settings
from ..spectral.cost import layer_bytes
from .attributes import Given
from .dense import Dense
from .listing import Measurements, count_nodes
from .tensors import group_of_series

_EDGE_BYTES, NODE_BYTES = {2: 800, 3: 1200}, 1000  # Of the solver, by dimension, on a graph with many outliers.
_TRANSLATION_BYTES = 500  # More for each edge.
_MATRIX_BYTES = 1900  # The same, where the final fit has a matrix on each edge.
_WITH_MATRICES = ("node_gravity", "edge_information", "edge_direction")
_IGNORED_BYTES = 200  # Of the layer, for a row that is no measurement but still gets an answer.


def solver_bytes(dim: int, nodes: int, edges: int, given: Given) -> int:
    """`given` has the further attributes, or None for each."""
    per_edge = _EDGE_BYTES[dim] + _TRANSLATION_BYTES * (given.get("edge_translation") is not None)
    per_edge += _MATRIX_BYTES * any(given.get(name) is not None for name in _WITH_MATRICES)
    return per_edge * edges + NODE_BYTES * nodes


def _rows(values: Any, axes: int) -> int:
    """Of `values` with so many `axes` in each. What is no tensor has none, and is refused by the checks that follow."""
    return values.shape[:-axes].numel() if isinstance(values, Tensor) else 0


def _measurements(listed: int, weight: Any, index: Tensor | None) -> int:
    """About how many of the `listed` rows are distinct and have weight. Only mirrors go as often up as down."""
    mirrored = index is not None and bool((index[0] < index[1]).sum() == (index[0] > index[1]).sum())
    return (int(weight.count_nonzero()) if isinstance(weight, Tensor) else listed) // (1 + mirrored)


def require_room_to_solve(problem: Measurements) -> None:
    index, listed, given = problem.edge_index, _rows(problem.edge_rot, 2), problem.attributes
    nodes = count_nodes(index, problem.num_nodes, problem.batch)
    dim = 2 if listed and problem.edge_rot is not None and problem.edge_rot.shape[-1:] == (2,) else 3
    if not fits_in_memory(solver_bytes(dim, nodes, listed, given), index.device):
        needed = solver_bytes(dim, nodes, _measurements(listed, problem.edge_weight, index), given)
        require_graph_memory(needed, "solving", nodes, listed, index)


def require_room_for_layer(problem: Measurements, settings: Settings) -> None:
    nodes = count_nodes(problem.edge_index, problem.num_nodes, problem.batch)

    def used(listed: int) -> int:
        return _measurements(listed, problem.edge_weight, problem.edge_index)

    _require_room(nodes, problem.edge_rot, problem.edge_fourier, problem.attributes, used, settings)


def require_room_for_pairs(dense: Dense, settings: Settings) -> None:
    """The same before a dense layer's pairs are listed."""

    def used(listed: int) -> int:
        pairs = int(dense.mask.sum(-1).square().sum()) if isinstance(dense.mask, Tensor) else listed
        return min(_measurements(listed, dense.weight, None), pairs) // (1 + settings.refine)

    _require_room(dense.values.shape[:2].numel(), dense.rot, dense.edge_fourier, dense.attributes, used, settings)


def _require_room(
    nodes: int, rot: Any, series: Any, given: Given, used: Callable[[int], int], settings: Settings
) -> None:
    """`used` says how many of the listed rows are measurements. It reads values, so it is asked only if it matters."""
    values = rot if series is None else series
    if not isinstance(values, Tensor) or not values.is_floating_point() or values.dim() < 2:
        return
    if (group := GROUPS.get(values.shape[-1]) if series is None else group_of_series(series)[0]) is None:
        return
    listed, size = _rows(values, 2 if series is None else 1), working_dtype(values.dtype, values.device).itemsize

    def needed(edges: int) -> float:
        spectral = layer_bytes(group, settings.lmax, nodes, edges, size)
        refining = solver_bytes(group.dim, nodes, edges, given) if settings.refine else 0
        return max(spectral, refining) + _IGNORED_BYTES * (listed - edges)

    if not fits_in_memory(needed(listed), values.device):
        remedy = "lower lmax or the batch size"
        require_graph_memory(needed(used(listed)), f"lmax={settings.lmax} on", nodes, listed, values, remedy)
