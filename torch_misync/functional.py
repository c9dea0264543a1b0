"""The layer and the solver on bare tensors. The options are those of `MultiIrrepSync` and `solve`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .conventions.solved import warn_of_inverted_edges, warn_of_priors
from .errors import InputError
from .evidence import count_cycles
from .inputs import check_graph, check_knowledge, check_problem
from .inputs.ambiguous import check_hypotheses
from .inputs.attributes import EVIDENCE
from .inputs.listing import Measurements
from .inputs.pyg import THROUGH_THE_LAYER
from .inputs.room import require_room_to_solve
from .inputs.symmetry import check_symmetry
from .layer import Consensus
from .layer.run import run_layer
from .linalg.derivatives import not_compiled, refuse_transforms
from .linalg.memory import explained_if_out_of_memory
from .solver import Solution, SolveOptions, one_per_edge, solve_problem, solve_symmetric
from .solver.solution import lean_without_gradients
from .spectral import Settings

__all__ = ["consensus", "cycle_features", "multi_irrep_sync", "solve"]


@not_compiled
def _settings(options: dict[str, Any]) -> Settings:
    return Settings(**options)


def multi_irrep_sync(
    edge_index: Tensor,
    edge_rot: Tensor | None = None,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    node_time: Tensor | None = None,
    edge_translation: Tensor | None = None,
    edge_fourier: Tensor | None = None,
    node_symmetry: Tensor | None = None,
    node_axis: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """Denoised rotations (E, d, d) from measurements `edge_rot` (E, d, d) of R_iᵀ R_j on `edge_index` (2, E).

    `options` are `lmax`, `loss`, `eigensolver`, `iterations`, `scale`, `taper`, `backend`, `tolerance`, `project`,
    `refine`, and `order_weight`: a tensor (lmax) of factors on the orders in the consensus.
    """
    problem = Measurements(
        edge_index,
        edge_rot,
        edge_weight,
        edge_kappa,
        num_nodes,
        batch,
        None,
        node_time,
        edge_translation,
        edge_fourier,
        node_symmetry,
        node_axis,
    )
    return run_layer(problem, _settings(options), details=False).edge_rot


def consensus(
    edge_index: Tensor,
    edge_rot: Tensor | None = None,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    node_time: Tensor | None = None,
    edge_translation: Tensor | None = None,
    edge_fourier: Tensor | None = None,
    node_symmetry: Tensor | None = None,
    node_axis: Tensor | None = None,
    **options: Any,
) -> Consensus:
    """Like `multi_irrep_sync`, with node rotations, confidence, features and gaps."""
    problem = Measurements(
        edge_index,
        edge_rot,
        edge_weight,
        edge_kappa,
        num_nodes,
        batch,
        num_graphs,
        node_time,
        edge_translation,
        edge_fourier,
        node_symmetry,
        node_axis,
    )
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
    edge_rot: Tensor | None = None,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    **options: Any,
) -> Solution:
    """Absolute rotations from measurements `edge_rot` (E, d, d) of R_iᵀ R_j on `edge_index` (2, E).

    The further attributes that `torch_misync.solve` reads from a `Data` are keywords here, beside its `options`.
    """
    if options.pop("edge_fourier", None) is not None:
        raise InputError(THROUGH_THE_LAYER)
    given = {name: options.pop(name, None) for name in EVIDENCE}
    chosen = SolveOptions(**options)
    if chosen.trusted is not None:
        given["edge_trusted"] = chosen.trusted
    refuse_transforms([edge_index, edge_rot, edge_weight, edge_kappa, *given.values()])
    refuse_transforms(chosen.fixed if isinstance(chosen.fixed, tuple | list) else ())
    require_room_to_solve(Measurements(edge_index, edge_rot, edge_weight, None, num_nodes, batch), given)
    sizes = {"num_nodes": num_nodes, "batch": batch, "num_graphs": num_graphs}
    listing = check_hypotheses(edge_index, edge_rot, edge_weight, edge_kappa, **sizes, dtype=torch.float64)
    if listing.hypotheses > 1 and chosen.final_loss == "quadratic":
        raise InputError("loss='quadratic' rejects nothing, and so cannot choose among hypotheses; leave it out")
    assert edge_rot is not None
    initial = chosen.initial.rotations if isinstance(chosen.initial, Solution) else chosen.initial
    with torch.autocast(edge_rot.device.type, enabled=False), explained_if_out_of_memory():
        problem = check_problem(listing, given, chosen.backend, chosen.noise_scale)
        knowledge = check_knowledge(listing, given, chosen.fixed, initial)
        if (symmetry := check_symmetry(listing, given, knowledge)) is None:
            solution = solve_problem(listing, problem, knowledge, chosen)
            warn_of_inverted_edges(listing, problem, solution)
            if knowledge.prior is not None:
                warn_of_priors(listing.graph, knowledge.prior, solution.rotations)
        else:
            solution = solve_symmetric(listing, problem, knowledge, chosen, symmetry)
        return one_per_edge(listing, solution).to(edge_rot.dtype)
