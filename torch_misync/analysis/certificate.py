"""A certificate of global optimality for weighted chordal least squares, from Lagrangian duality."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import check_positive
from ..fit import least_squares
from ..graph import Graph
from ..inputs.tensors import check_node_rotations
from ..linalg.buckets import Bucket, make_buckets
from ..linalg.direct import least_eigenvalues
from ..linalg.laplacian import Laplacian
from ..linalg.segments import arange, segment_any, segment_max, segment_sum, take, where
from ..linalg.sparse import degrees
from ..model import Problem
from ..solver import Solution
from ..spectral.lobpcg import Iteration, lobpcg
from ..spectral.operator import CEILING, Layout, Operator, Preconditioner
from .network import as_solved, listing_of, per_measurement

if TYPE_CHECKING:
    from torch_geometric.data import Data


@dataclass(frozen=True, kw_only=True, eq=False)
class Certificate:
    """One entry per graph."""

    certified: Tensor
    """No rotations have a lower cost, to within the tolerance. False proves nothing."""
    cost: Tensor
    """Σ w ‖R_iᵀ R_j − R̃_ij‖²."""
    lower_bound: Tensor
    """No rotations have a cost below this."""
    min_eigenvalue: Tensor
    """Of the certificate matrix; zero at a certified optimum."""
    applies: Tensor | None = None
    """False if the solution was made to minimise something else, so that it need not pass however good it is."""


def _other_objectives(data: "Data", graph: Graph, fixed: Tensor | None) -> dict[str, Tensor]:
    """By name, which graphs (G) have something to fit that the certificate does not know. `fixed` is a mask (N)."""
    none, nodes = torch.zeros_like(graph.batch, dtype=torch.bool), {}
    for name, attribute in (("priors", "node_prior"), ("gravity", "node_gravity"), ("rigs", "node_mount")):
        if (values := getattr(data, attribute, None)) is not None:
            nodes[name] = ~values.isnan().flatten(1).any(1)
    if fixed is not None:  # One in a component only sets the gauge.
        count = torch.bincount(graph.component[fixed], minlength=graph.num_components)
        nodes["fixed nodes"] = take(count > 1, graph.component)
    if (information := getattr(data, "edge_information", None)) is not None and graph.group.dof > 1:
        stated = information.nan_to_num(0).flatten(1).any(1)
        nodes["anisotropic information"] = none.index_fill(0, data.edge_index[0, stated].long(), True)
    return {name: segment_any(mask, graph.batch, graph.num_graphs) for name, mask in nodes.items() if mask.any()}


def _applies(data: "Data", graph: Graph, answer: Solution | Tensor) -> Tensor:
    """(G), with a warning if it is false anywhere."""
    others = _other_objectives(data, graph, answer.node_fixed if isinstance(answer, Solution) else None)
    if others:
        warnings.warn(
            f"torch_misync: the certificate does not apply to a problem with {' and '.join(others)}: it tests the "
            "cost of the edges alone, with every node free and every axis alike",
            stacklevel=4,
        )
    return ~torch.stack([graph.batch.new_zeros(graph.num_graphs, dtype=torch.bool), *others.values()]).any(0)


def _least_eigenvalue(graph: Graph, bucket: Bucket, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Of S = Λ − W, where W has the blocks w R_i R̃_ij R_jᵀ and Λ the symmetric parts of its block row sums."""
    dim, slots = graph.group.dim, bucket.count * bucket.size
    real = bucket.pad(torch.ones_like(graph.batch, dtype=torch.bool))
    layout = Layout(bucket.index, real.view(bucket.count, -1))
    weight, (i, j) = take(graph.weight, bucket.edges), bucket.index
    unit = segment_max(degrees(bucket.index, weight, slots), layout.member, bucket.count)
    weight = weight / unit[layout.member[i]]
    coupling = graph.group.to_matrix(take(residual, bucket.edges)) * weight[:, None, None]
    own = coupling.new_zeros(slots, dim, dim).index_add_(0, i, coupling).index_add_(0, j, coupling)
    # A self-loop's block is entered together with its transpose, which makes it symmetric.
    index = torch.cat([bucket.index, arange(slots, i).expand(2, -1)], 1)
    operator = Operator(replace(layout, index=index), torch.cat([coupling, -own / 2]), CEILING * (~real).to(own.dtype))
    if bucket.size * dim <= 1000:
        return least_eigenvalues(operator.dense()) * unit, torch.ones_like(layout.real[:, 0])
    scalar = Laplacian(bucket.index, layout.member, bucket.count, "auto")
    scalar.factor(weight, 1e3 * take(layout.resolution(weight), layout.member))
    frames = torch.diag_embed(real.to(own.dtype)[:, None].expand(-1, dim))
    start = frames.view(bucket.count, -1, dim)
    found = lobpcg(operator, Iteration(Preconditioner(scalar, frames), start, 1e-8, exact_gap=True))
    return found.values[:, 0] * unit, found.converged


@torch.no_grad()
def certify(data: "Data", answer: Solution | Tensor, *, tolerance: float = 1e-4) -> Certificate:
    """Test whether rotations are the global minimum of Σ w ‖R_iᵀ R_j − R̃_ij‖².

    This says nothing of whether the right edges were kept. It does not apply, and warns, if the solution also had to
    fit priors, gravity, rigs, anisotropic information or several fixed nodes. Translations may have pulled on a
    solution that has positions, so there the nearest stationary rotations are tested.

    Args:
        data: The graph.
        answer: A `Solution`, whose `edge_precision` is w, so that rejected edges weigh next to nothing; or rotations
            (N, d, d), for which w is `edge_kappa` times `edge_weight`.
        tolerance: Relative to the cost.

    Returns:
        The verdict and the bounds, (G) each.
    """
    check_positive("tolerance", tolerance)
    data, answer = as_solved(data, answer)
    listing = listing_of(data)
    graph = listing.graph
    if isinstance(answer, Solution):
        weight, matrices = per_measurement(listing, answer.edge_precision, answer), answer.rotations
    else:
        weight, matrices = graph.weight if graph.kappa is None else graph.weight * graph.kappa, answer
    graph = replace(graph, weight=weight).select_edges(where(weight > 0))
    rotations = check_node_rotations(listing, matrices, "the rotations", graph.num_nodes)
    # Any rotations give a lower bound; the nearest stationary ones give the best.
    residual = graph.residual(least_squares(Problem(replace(graph, kappa=None)), rotations, 1e-8))
    least = graph.weight.new_zeros(graph.num_components)
    known = torch.ones_like(least, dtype=torch.bool)
    for bucket in make_buckets(graph.index, graph.component, graph.num_components):
        if bucket.size > 1:
            least[bucket.members], known[bucket.members] = _least_eigenvalue(graph, bucket, residual)

    owner, count = graph.component_batch, graph.num_graphs
    tested = residual if isinstance(answer, Solution) and answer.positions is not None else graph.residual(rotations)
    costs = [2 * graph.weight * graph.group.misfit(x) for x in (tested, residual)]
    cost, best, mass = segment_sum(torch.stack([*costs, graph.weight]), graph.edge_batch, count)
    slack = least.clamp(max=0).abs() * graph.group.dim * torch.bincount(graph.component)
    gap = (cost - best + segment_sum(slack, owner, count)).clamp(min=0)
    unknown = segment_any(~known, owner, count)
    return Certificate(
        certified=(gap <= tolerance * cost + 1e-12 * mass) & ~unknown,
        cost=cost,
        lower_bound=(cost - gap).clamp(min=0) * ~unknown,
        min_eigenvalue=-segment_max(-least, owner, count),
        applies=_applies(data, listing.graph, answer),
    )
