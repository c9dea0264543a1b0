"""From the edges as the user listed them to a `Graph`."""

import math
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError, check_count
from ..graph import Graph, Listing, name_edge
from ..groups import GROUPS
from ..groups.projection import nearest_rotations
from ..linalg.memory import require_graph_memory
from ..linalg.precision import working_dtype
from ..linalg.segments import arange, renumber, take, where
from .attributes import Given
from .mirrors import merge_mirrors
from .tensors import ROUNDING, check_shape, check_tensor, explain_non_rotation, group_of_matrices, non_rotations

# Gram-Schmidt in half precision magnifies rounding without bound as its vectors align, but stays within this times
# √d of a rotation. Zero, a reflection and the sum of two listings are further.
_HALF_PRECISION_ROUNDING = 0.87
_LISTING_BYTES = 100  # For each edge and node, at the least, to check it and find the components.


class Measurements(NamedTuple):
    """An entry point's input, unchecked."""

    edge_index: Any
    edge_rot: Tensor | None
    edge_weight: Tensor | None = None
    edge_fourier: Tensor | None = None
    num_nodes: int | None = None
    batch: Tensor | None = None
    num_graphs: int | None = None
    attributes: Given = MappingProxyType({})
    windows: Any = None  # See windows.py.

    @property
    def graph(self) -> dict[str, Any]:
        """The first arguments of `check_graph`."""
        names = "edge_index", "edge_rot", "edge_weight", "num_nodes", "batch", "num_graphs"
        return {name: getattr(self, name) for name in names} | {"edge_kappa": self.attributes.get("edge_kappa")}


def _edge_spinors(matrix: Tensor, index: Tensor, removed: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The spinors of the measurements, and which of the `removed` ones are padding.

    Matrices within `rounding` of a rotation are projected onto it; the others must be removed edges.
    """
    group, padding = GROUPS[matrix.shape[1]], torch.zeros_like(removed)
    if math.isfinite(rounding):
        spinor = group.from_matrix(matrix)
        if not len(non_rotations(matrix, spinor)):
            return spinor, padding
    size = matrix.detach().abs().amax((1, 2))
    unusable = ~size.isfinite()
    spinor = group.from_matrix(nearest_rotations(matrix.masked_fill(unusable[:, None, None], 0)))
    unusable = unusable.index_fill(0, non_rotations(matrix, spinor, rounding), True)
    for k in where(unusable & ~removed)[:1].tolist():
        raise InputError(f"edge_rot of {name_edge(index, k)} {explain_non_rotation(matrix[k].detach(), in_graph=True)}")
    padding = removed & (unusable | (size == 0))
    return torch.where(padding, group.identity(1, spinor), spinor), padding


def check_amounts(values: Any, name: str, index: Tensor, like: Tensor, ignored: Tensor | None = None) -> Tensor:
    """A weight or precision per edge. The `ignored` edges may hold NaN."""
    amounts = check_shape(values, name, index.shape[1:], like).to(like.dtype)
    if ignored is not None:
        amounts = amounts.masked_fill(ignored & amounts.isnan(), 0)
    for k in where(~((amounts >= 0) & amounts.isfinite()))[:1].tolist():
        raise InputError(
            f"{name} of {name_edge(index, k)} is {float(amounts[k].detach()):g}; "
            "it must be finite and not negative (0 removes the edge)"
        )
    return amounts


def count_nodes(index: Any, num_nodes: int | None, batch: Tensor | None) -> int:
    """As stated or implied. It checks the shape of `index`, and allocates nothing for the nodes."""
    check_tensor(index, "edge_index")
    if index.dim() != 2 or len(index) != 2 or index.is_floating_point() or index.dtype == torch.bool:
        raise InputError(f"edge_index is {index.dtype} of shape {tuple(index.shape)}; give integers of shape (2, E)")
    if num_nodes is None:
        num_nodes = len(batch) if batch is not None else max(int(index.long().max()) + 1, 0) if index.numel() else 0
    check_count("num_nodes", num_nodes, 0)
    if num_nodes > 2**31 - 1:
        raise InputError(f"edge_index implies {num_nodes:,} nodes; number the nodes from 0 without gaps")
    return num_nodes


def check_index(index: Any, num_nodes: int | None, batch: Tensor | None) -> tuple[Tensor, Tensor]:
    """The edges as int64, and the graph of each node."""
    num_nodes = count_nodes(index, num_nodes, batch)
    require_graph_memory(_LISTING_BYTES * (index.shape[1] + num_nodes), "checking", num_nodes, index.shape[1], index)
    index = torch.stack([index[0], index[1]]).long()  # Also sheds PyG's EdgeIndex subclass.
    for k in where(((index < 0) | (index >= num_nodes)).any(0))[:1].tolist():
        raise InputError(
            f"edge_index of {name_edge(index, k)} is out of range for {num_nodes} nodes; "
            "number the nodes from 0 and set num_nodes"
        )
    if batch is None:
        return index, index.new_zeros(num_nodes)
    batch = check_shape(batch, "batch", (num_nodes,), index).long()
    if (batch < 0).any():
        raise InputError("batch has a negative entry; number the graphs from 0")
    for k in where(take(batch, index[0]) != take(batch, index[1]))[:1].tolist():
        raise InputError(f"{name_edge(index, k)} joins two graphs of the batch; check each graph's num_nodes")
    return index, batch


def count_graphs(batch: Tensor, stated: int | None) -> int:
    return max(stated or 1, int(batch.max()) + 1 if len(batch) else 1)


def check_graph(
    edge_index: Tensor,
    edge_rot: Tensor,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    dtype: torch.dtype | None = None,
    project: bool = False,
    merge: bool = True,
    on_copies: str = "raise",
) -> Listing:
    """Check a problem and bring it into the package's form, in `dtype` if given.

    With `project`, any finite matrices pass as `edge_rot`. Without `merge`, mirrored listings stay two measurements.
    `on_copies` is that of `mirrored_pairs`.
    """
    index, batch = check_index(edge_index, num_nodes, batch)
    check_tensor(edge_rot, "edge_rot", index)
    if edge_rot.shape[:1] != index.shape[1:]:
        raise InputError(f"edge_rot has shape {tuple(edge_rot.shape)} for {index.shape[1]} edges; give one matrix each")
    if edge_rot.dim() == 4:
        raise InputError(
            "edge_rot has several hypotheses, which this cannot use; run SolveRotations on the graph first"
        )
    group, device = group_of_matrices(edge_rot, "edge_rot"), edge_rot.device
    rounding = math.inf if project else rounding_of(edge_rot)
    with torch.autocast(device.type, enabled=False):
        matrix = edge_rot.to(dtype or working_dtype(edge_rot.dtype, device))
        weight = matrix.new_ones(len(matrix))
        if edge_weight is not None:
            weight = check_amounts(edge_weight, "edge_weight", index, matrix)
        removed = weight < torch.finfo(matrix.dtype).tiny
        kappa = None if edge_kappa is None else check_amounts(edge_kappa, "edge_kappa", index, matrix, removed)
        removed = removed if kappa is None else removed | (kappa == 0)
        rot, padding = _edge_spinors(matrix, index, removed, rounding)
        num_graphs = count_graphs(batch, num_graphs)
        graph, source = Graph(group, index, rot, weight, kappa, batch, num_graphs), arange(len(matrix), index)
        if merge:
            graph, source = merge_mirrors(graph, removed, on_copies)
    return Listing(*without_unusable(graph, source), index, rot, weight, padding)


def rounding_of(edge_rot: Tensor) -> float:
    """How far from a rotation a measurement may be, given the precision that it was computed in."""
    if edge_rot.element_size() <= 2 or (
        edge_rot.dtype == torch.float32 and torch.is_autocast_enabled(edge_rot.device.type)
    ):
        return _HALF_PRECISION_ROUNDING * math.sqrt(edge_rot.shape[1])
    return ROUNDING


def without_unusable(graph: Graph, source: Tensor) -> tuple[Graph, Tensor]:
    """Drop self-loops and edges of no weight or precision, and point their listings in `source` at -1."""
    usable = (graph.index[0] != graph.index[1]) & (graph.weight >= torch.finfo(graph.rot.dtype).tiny)
    if graph.kappa is not None:
        usable &= graph.kappa > 0
    if usable.all():
        return graph, source
    return graph.select_edges(where(usable)), torch.where(usable, renumber(usable), -1)[source]
