"""The layer and the solver on bare tensors. The options are those of `MultiIrrepSync` and `solve`."""

from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from .conventions.solved import warn_of_directions, warn_of_inverted_edges, warn_of_priors
from .errors import InputError, check_choice, warn_ignored
from .evidence import count_cycles
from .inputs import check_graph, check_knowledge, check_problem
from .inputs.ambiguous import check_hypotheses
from .inputs.attributes import KEYWORDS, SOLVER, Attributes, check_keywords
from .inputs.listing import Measurements
from .inputs.pyg import THROUGH_THE_LAYER
from .inputs.room import require_room_to_solve
from .inputs.symmetry import check_symmetry
from .inputs.windows import Windows, with_windows
from .layer import Consensus
from .layer.run import run_layer
from .linalg.derivatives import not_compiled, refuse_transforms
from .linalg.laplacian import BACKENDS
from .linalg.memory import explained_if_out_of_memory
from .losses import LossLike
from .solver import Plan, Solution, on_views, one_per_edge, solve_problem
from .solver.solution import lean_without_gradients
from .spectral import Settings
from .spectral.settings import LayerOptions

__all__ = ["consensus", "cycle_features", "multi_irrep_sync", "solve"]


class _LayerKeywords(Attributes, LayerOptions, total=False):
    lmax: int
    loss: LossLike
    eigensolver: str
    order_weight: Tensor | None


@not_compiled
def _run_layer(problem: Measurements, keywords: dict[str, Any], details: bool) -> Consensus:
    attributes = {name: keywords.pop(name) for name in KEYWORDS if name in keywords}
    settings = Settings(**keywords)
    settings.warn_of_idle_options()
    return run_layer(problem._replace(attributes=attributes), settings, details)


def multi_irrep_sync(
    edge_index: Tensor,
    edge_rot: Tensor | None = None,
    *,
    edge_weight: Tensor | None = None,
    edge_fourier: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    **keywords: Unpack[_LayerKeywords],
) -> Tensor:
    """The layer as a function.

    Args:
        edge_index: (2, E): edge e goes from node i to node j.
        edge_rot: (E, d, d), with d = 2 or 3: measurements of R_iᵀ R_j. For K hypotheses on each edge, (E, K, d, d).
        edge_weight: (E), or (E, K): the trust in each. An edge of weight 0 may hold anything in `edge_rot`.
        edge_fourier: (E, Σ m²): distributions in place of `edge_rot`; see `torch_misync.fourier`.
        num_nodes: N, if the last nodes have no edge.
        batch: (N): the graph of each node.
        **keywords: The attributes and the options of `MultiIrrepSync`. In place of learned parameters, `scale` may be
            a tensor, and `order_weight` (lmax) gives factors on the orders in the consensus.

    Returns:
        The denoised rotations (E, d, d).
    """
    problem = Measurements(edge_index, edge_rot, edge_weight, edge_fourier, num_nodes, batch)
    return _run_layer(problem, dict(keywords), details=False).edge_rot


def consensus(
    edge_index: Tensor,
    edge_rot: Tensor | None = None,
    *,
    edge_weight: Tensor | None = None,
    edge_fourier: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    **keywords: Unpack[_LayerKeywords],
) -> Consensus:
    """The layer's `consensus` as a function. The other arguments are those of `multi_irrep_sync`.

    Args:
        num_graphs: G, if the last graphs of the `batch` are empty.

    Returns:
        The edges (E, d, d), with node rotations (N, d, d), poses, confidence, features and losses.
    """
    problem = Measurements(edge_index, edge_rot, edge_weight, edge_fourier, num_nodes, batch, num_graphs)
    return _run_layer(problem, dict(keywords), details=True)


@torch.no_grad()
def cycle_features(
    edge_index: Tensor,
    edge_rot: Tensor,
    angles: Sequence[float],
    *,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
) -> Tensor:
    """How many triangles, and how many squares, through each edge close. Frame-invariant, and without a gradient.

    Args:
        edge_index: (2, E).
        edge_rot: (E, d, d).
        angles: A limits in radians within which a cycle closes; π counts all cycles. Dense graphs are sampled.
        num_nodes: N, if the last nodes have no edge.
        batch: (N): the graph of each node.

    Returns:
        (E, 2, A).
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
    edge_fourier: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    loss: LossLike = "auto",
    effort: str = "auto",
    lmax: int = 8,
    noise_scale: float | Tensor | None = None,
    trusted: Tensor | None = None,
    fixed: tuple[Tensor, Tensor] | None = None,
    initial: Solution | Tensor | None = None,
    backend: str = "auto",
    tolerance: float | None = None,
    windows: Windows | None = None,
    **attributes: Unpack[Attributes],
) -> Solution:
    """`torch_misync.solve` on tensors. The other arguments are those of that, and of `consensus`.

    Args:
        edge_fourier: It is refused, as only the layers take distributions.
        windows: How `torch_misync.solve` hands on the rows of `from_windows`.
        **attributes: Those that it reads from a `Data`.

    Returns:
        `rotations` (N, d, d), `poses` (N, d + 1, d + 1), `edge_inlier` (E), the flags, and more.
    """
    if edge_fourier is not None:
        raise InputError(THROUGH_THE_LAYER)
    given, plan = check_keywords(attributes, SOLVER), Plan.to_solve(loss, effort, lmax, tolerance)
    check_choice("backend", backend, BACKENDS)
    if trusted is not None:
        warn_ignored(given.keys() & {"edge_trusted"}, "the option trusted takes its place")
        given["edge_trusted"] = trusted
    refuse_transforms([edge_index, edge_rot, edge_weight, *given.values(), *(windows or ())])
    refuse_transforms(fixed if isinstance(fixed, tuple | list) else ())
    measurements = Measurements(edge_index, edge_rot, edge_weight, None, num_nodes, batch, num_graphs, given, windows)
    measurements, stars = with_windows(measurements)
    given = dict(measurements.attributes)
    require_room_to_solve(measurements)
    listing = check_hypotheses(**measurements.graph, dtype=torch.float64)
    if plan.loss == "quadratic":
        if listing.hypotheses > 1:
            raise InputError("loss='quadratic' rejects nothing, and so cannot choose among hypotheses; leave it out")
        warn_ignored((name for name in given if KEYWORDS[name].unasked), "loss='quadratic' tests no edge")
    assert measurements.edge_rot is not None
    with torch.autocast(listing.rot.device.type, enabled=False), explained_if_out_of_memory():
        problem = check_problem(listing, given, backend, noise_scale, stars and stars.place)
        start = initial.rotations if isinstance(initial, Solution) else initial
        knowledge = check_knowledge(listing, given, fixed, start, stars and stars.nodes)
        symmetry = check_symmetry(listing, given, knowledge)
        solution, _, locate = solve_problem(listing, problem, knowledge, symmetry, plan)
        warn_of_directions(problem, solution.positions)
        if symmetry is None:
            warn_of_inverted_edges(problem)
            if knowledge.prior is not None:
                warn_of_priors(listing, knowledge.prior, solution.rotations, solution.edge_inlier)
        if stars is not None and locate is not None:
            solution = on_views(listing, solution, locate(), stars.nodes, stars.edges)
        return one_per_edge(listing, solution).to(measurements.edge_rot.dtype)
