"""Which measurements to make next."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError, check_count
from ..inputs.ambiguous import with_chosen
from ..linalg.segments import arange, segment_argmax
from ..solver import Solution
from .network import Network, as_solved, listing_of

if TYPE_CHECKING:
    from torch_geometric.data import Data

_CANDIDATE_NODES = 600


def _candidates(network: Network) -> Tensor:
    """All nodes of a small graph; of a large one, the least certain and nodes spread far apart among the errors."""
    graph = network.graph
    if graph.num_nodes <= _CANDIDATE_NODES:
        return arange(graph.num_nodes, graph.index)
    errors = network.simulate(32)
    distance, chosen = errors.square().sum(0), []
    for _ in range(_CANDIDATE_NODES // 3):
        chosen.append(distance.argmax())
        distance = torch.minimum(distance, (errors - errors[:, chosen[-1], None]).square().sum(0))
    return torch.stack(chosen).unique()


def _lower_variance(network: Network, count: int, precision: Tensor) -> Tensor:
    """Greedy A-optimal design: an edge b lowers the trace of L⁺ by ‖L⁺b‖² / (1/precision + bᵀL⁺b)."""
    graph, nodes = network.graph, _candidates(network)
    picks = graph.weight.new_zeros(len(nodes), graph.num_nodes).scatter_(1, nodes[:, None], 1)
    rows = torch.cat([network.pseudo_inverse(part) for part in picks.split(32)])
    place = torch.full_like(graph.batch, len(nodes)).scatter_(0, nodes, arange(len(nodes), nodes))
    barred = torch.eye(len(nodes) + 1, dtype=torch.bool, device=nodes.device)
    i, j = place[network.whole.index]
    barred[i, j] = barred[j, i] = True
    barred, chosen = barred[:-1, :-1], []

    def apart(form: Tensor) -> Tensor:
        return form.diagonal()[:, None] + form.diagonal() - 2 * form

    for _ in range(count):
        if barred.all():  # Every pair has been measured; measure some again.
            barred = torch.eye(len(nodes), dtype=torch.bool, device=nodes.device)
        slack = 1 / precision + apart(rows[:, nodes])
        a, b = divmod(int((apart(rows @ rows.T) / slack).masked_fill(barred, -1).argmax()), len(nodes))
        change = rows[a] - rows[b]
        rows = rows - change[nodes, None] * change / slack[a, b]
        barred[a, b] = barred[b, a] = True
        chosen.append(nodes[[a, b]])
    return torch.stack(chosen, 1)


@torch.no_grad()
def suggest_edges(data: "Data", k: int, solution: Solution | None = None) -> Tensor:
    """The node pairs whose measurement would most lower the mean variance of the nodes.

    Pairs that join components come first. A new edge is taken to be as precise as the median one. Pairs that were
    measured are proposed only when no others are left.

    Args:
        data: The graph. `edge_rot` and `edge_kappa` may be absent.
        k: How many pairs.
        solution: With one, only its accepted edges count.

    Returns:
        (2, k), the best first.
    """
    check_count("k", k, 0)
    data, solution = as_solved(data, solution)
    if solution is not None and not solution.noise_scale.isnan().any():
        network = Network.of(data, solution, 3)
    else:
        whole = listing_of(with_chosen(data, None), 3).graph
        network = Network(replace(whole, weight=whole.weight * (1 if whole.kappa is None else whole.kappa)), whole)
    graph = network.graph
    if graph.num_graphs > 1 or graph.num_nodes < 2:
        raise InputError("suggest_edges needs one graph of at least two nodes, not a batch")
    precision = graph.weight.median() if graph.num_edges else graph.weight.new_ones(())

    # Tie each component's most certain node to that of the largest.
    centres = segment_argmax(-network.variance(32), graph.component, graph.num_components)
    centres = centres[torch.bincount(graph.component).argsort(descending=True, stable=True)]
    joins = torch.stack([centres[:1].expand(len(centres) - 1), centres[1:]])[:, :k]
    if joins.shape[1] == k:
        return joins
    count = joins.shape[1]
    joined, whole = (
        replace(
            part,
            index=torch.cat([part.index, joins], 1),
            rot=part.group.identity(part.num_edges + count, part.rot),
            weight=torch.cat([part.weight, precision.expand(count)]),
            kappa=None,
        )
        for part in (graph, network.whole)
    )
    return torch.cat([joins, _lower_variance(Network(joined, whole), k - count, precision)], 1)
