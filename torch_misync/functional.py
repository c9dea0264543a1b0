"""The layer and the solver on bare tensors. The options are those of `MultiIrrepSync` and `solve`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .checks import check_graph
from .linalg.derivatives import not_compiled, refuse_transforms
from .linalg.memory import require_memory
from .solver import Solution, solve_listing
from .solver.arguments import check_options, check_problem
from .solver.cycles import count_cycles
from .solver.knowledge import check_knowledge
from .solver.options import SolveOptions
from .solver.solution import lean_without_gradients
from .spectral import Consensus, Settings
from .spectral.run import Measurements, run_layer

__all__ = ["consensus", "cycle_features", "multi_irrep_sync", "solve"]

_SOLVER_BYTES = 600  # For each edge and node, at the least. The peak is about twice that.


@not_compiled
def _settings(options: dict[str, Any]) -> Settings:
    return Settings(**options)


def multi_irrep_sync(
    edge_index: Tensor,
    edge_rot: Tensor,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """Denoised rotations (E, d, d) from measurements `edge_rot` (E, d, d) of R_iᵀ R_j on `edge_index` (2, E).

    `options` are `lmax`, `loss`, `eigensolver`, `iterations`, `scale`, `taper`, `backend`, `tolerance`, `project`,
    and `order_weight`: a tensor (lmax) of factors on the orders in the consensus.
    """
    problem = Measurements(edge_index, edge_rot, edge_weight, edge_kappa, num_nodes, batch)
    return run_layer(problem, _settings(options), details=False).edge_rot


def consensus(
    edge_index: Tensor,
    edge_rot: Tensor,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    **options: Any,
) -> Consensus:
    """Like `multi_irrep_sync`, with node rotations, confidence, features and gaps."""
    problem = Measurements(edge_index, edge_rot, edge_weight, edge_kappa, num_nodes, batch, num_graphs)
    return run_layer(problem, _settings(options), details=True)


@torch.no_grad()
def cycle_features(
    edge_index: Tensor,
    edge_rot: Tensor,
    angles: Sequence[float],
    *,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
) -> Tensor:
    """(E, 2, A): how many triangles, and how many squares, through each edge close to within each of `angles`.

    Angles are in radians; π counts all cycles. Dense graphs are sampled. Frame-invariant, without gradient.
    """
    listing = check_graph(edge_index, edge_rot, num_nodes=num_nodes, batch=batch)
    with torch.autocast(edge_rot.device.type, enabled=False):
        counts = count_cycles(listing.graph, listing.rot.new_tensor(angles))
        return listing.to_input_order(counts, 0).to(edge_rot.dtype)


@not_compiled
@lean_without_gradients
def solve(
    edge_index: Tensor,
    edge_rot: Tensor,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    node_time: Tensor | None = None,
    edge_translation: Tensor | None = None,
    edge_information: Tensor | None = None,
    node_gravity: Tensor | None = None,
    node_prior: Tensor | None = None,
    node_prior_kappa: Tensor | None = None,
    node_frame: Tensor | None = None,
    node_mount: Tensor | None = None,
    **options: Any,
) -> Solution:
    """Absolute rotations from measurements `edge_rot` (E, d, d) of R_iᵀ R_j on `edge_index` (2, E).

    `torch_misync.solve` explains the other tensors, and the `options`.
    """
    chosen = SolveOptions(**options)
    refuse_transforms([edge_index, edge_rot, edge_weight, edge_kappa, edge_translation, edge_information])
    refuse_transforms([node_gravity, node_prior, node_prior_kappa, node_mount])
    refuse_transforms(chosen.fixed if isinstance(chosen.fixed, tuple | list) else ())
    listing = check_graph(edge_index, edge_rot, edge_weight, edge_kappa, num_nodes, batch, num_graphs, torch.float64)
    size = listing.graph.num_edges + listing.graph.num_nodes
    require_memory(_SOLVER_BYTES * size, edge_rot.device, "solving this graph", "raise the limit, or split the graph")
    with torch.autocast(edge_rot.device.type, enabled=False):
        problem = check_problem(listing, chosen, node_time, edge_translation, edge_information)
        knowledge = check_knowledge(
            listing,
            fixed=chosen.fixed,
            node_prior=node_prior,
            node_prior_kappa=node_prior_kappa,
            node_gravity=node_gravity,
            node_frame=node_frame,
            node_mount=node_mount,
        )
        return solve_listing(listing, problem, knowledge, check_options(listing, chosen)).to(edge_rot.dtype)
