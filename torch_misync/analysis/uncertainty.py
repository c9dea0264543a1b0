"""Per-node uncertainty from the weighted graph Laplacian."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from scipy.stats import chi2
from torch import Tensor

from ..errors import InputError
from ..graph import Graph
from ..inputs import NODE_ATTRIBUTES, attributes_of, check_knowledge
from ..linalg.segments import segment_argmax, take, where
from ..model import Knowledge, Merged, Problem, merge
from ..solver import Solution
from .network import Network, as_solved, listing_of

if TYPE_CHECKING:
    from torch_geometric.data import Data


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """What `uncertainty` gives."""

    sigma: Tensor
    """(N): the standard deviation per axis, in radians; infinite for a node that nothing accepted ties down."""
    exact: bool
    """False if `sigma` was estimated by simulation; it is then good to about 5%."""
    dof: int
    """The number of axes: 3 for SO(3), 1 for SO(2)."""

    def radius(self, level: float = 0.95) -> Tensor:
        """The angle within which each node's truth lies.

        Args:
            level: The probability of that.

        Returns:
            (N), in radians.
        """
        if not 0 < level < 1:
            raise InputError(f"level is a probability between 0 and 1, not {level}")
        return (self.sigma * math.sqrt(chi2.ppf(level, self.dof))).clamp(max=math.pi)


def _knowledge(data: "Data", solution: Solution | None, dim: int, fixed: Tensor | None) -> Knowledge:
    """Which nodes are fixed matters here, but not at what rotation."""
    listing, pair = listing_of(data, dim), None
    if fixed is None and solution is not None and solution.node_fixed is not None:
        fixed = where(solution.node_fixed)
    if fixed is not None:
        group = listing.graph.group
        pair = fixed, group.to_matrix(group.identity(torch.as_tensor(fixed).numel(), listing.rot))
    return check_knowledge(listing, attributes_of(data, NODE_ATTRIBUTES), pair)


def _node_precisions(knowledge: Knowledge, solution: Solution | None, graph: Graph) -> tuple[Tensor, Tensor]:
    """1/σ² (N) of each node's prior, and of its gravity; 0 where there is none."""
    none = graph.weight.new_zeros(graph.num_nodes)
    if solution is not None:
        prior, gravity = solution.prior_precision, solution.gravity_precision
        return none if prior is None else prior.double(), none if gravity is None else gravity.double()
    if knowledge.prior is None:
        return none, none
    if knowledge.prior_kappa is None:
        raise InputError("without a solution the priors' noise must be known; set node_prior_kappa = 1/(2σ²)")
    return none.index_copy(0, knowledge.prior.nodes, 2 * knowledge.prior_kappa), none


def _tied_to_world(edges: Network, merged: Merged, precision: Tensor) -> Network:
    """The network between the stand-ins, with an edge to its world from each node that has a `precision` (N)."""
    if merged.knowledge.is_empty:
        return edges
    graph, whole, nodes = edges.graph, merged.searched.graph, where(precision > 0)
    world = torch.searchsorted(whole.batch[: merged.worlds].contiguous(), graph.batch[nodes])
    index = torch.cat([merged.representative[graph.index], torch.stack([merged.representative[nodes], world])], 1)
    weight = torch.cat([graph.weight, precision[nodes]])
    tied = replace(whole, index=index, rot=graph.group.identity(len(weight), weight), weight=weight, kappa=None)
    return Network(tied.select_edges(where(index[0] != index[1])), whole, grounded=merged.worlds)


def _is_tied(network: Network, merged: Merged) -> Tensor:
    """Whether accepted edges tie each node to the main part of its component: the world's, or else the largest."""
    graph, whole = network.graph, network.whole
    size = take(torch.bincount(graph.component), graph.component)
    held = graph.component < merged.worlds
    main = take(graph.component, segment_argmax(size + held * graph.num_nodes, whole.component, whole.num_components))
    return held | ((graph.component == take(main, whole.component)) & (size > 1))


@torch.no_grad()
def uncertainty(
    data: "Data", solution: Solution | None = None, *, dim: int = 3, fixed: Tensor | None = None
) -> Uncertainty:
    """How far each node's rotation is off through noise.

    That is against the world where fixed nodes, priors or gravity tie a node to it, and else in the least-squares
    gauge of its component. The nodes of a rig's frame share one error.

    Args:
        data: The graph. Without a `solution` it needs no `edge_rot`, and `edge_kappa` is taken as it stands. Priors
            then count by `node_prior_kappa`, and gravity, whose noise is not stated, does not count.
        solution: Its accepted edges and estimated noise are used. They are assumed to be right: see `node_doubtful`.
        dim: 2 or 3, for a graph without `edge_rot`.
        fixed: (K): the numbers of the nodes that will be known.

    Returns:
        `sigma` (N), and `radius` for any probability.
    """
    data, solution = as_solved(data, solution)
    edges = Network.of(data, solution, dim)
    knowledge = _knowledge(data, solution, dim, fixed)
    merged = merge(Problem(edges.whole), knowledge)
    prior, gravity = _node_precisions(knowledge, solution, edges.whole)
    network = _tied_to_world(edges, merged, prior)
    variance = network.variance()
    if gravity.any():  # It holds two of the three axes.
        variance = (variance + 2 * _tied_to_world(edges, merged, prior + gravity).variance()) / 3
    sigma = torch.where(_is_tied(network, merged), variance.sqrt(), math.inf)
    return Uncertainty(sigma=take(sigma, merged.representative), exact=network.is_small, dof=network.graph.group.dof)
