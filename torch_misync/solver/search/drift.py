"""Taking the drift out of a large graph's first start.

The spanning tree prefers edges that short cycles vouch for. Where those are all local, its paths grow with the graph,
and its error with their root, until the long edges look like outliers and take rounds of moves to win back. Patches of
the tree are still right inside, so the paper's method can place those as nodes, from all the edges between them.
"""

from torch import Tensor

from ...evidence import Rating
from ...fit import Estimate
from ...fit.cluster_moves import FAR
from ...graph import Graph
from ...linalg.segments import arange, segment_max, take, where
from ...linalg.topology import crossing, merge_heaviest
from ...spectral import embed_coarsely

_LEAST_NODES = 5000  # On smaller graphs the first steps of least squares take out the drift.
_PLAUSIBLE = 0.25  # The spectral weight from which nothing speaks against an edge.
_LOST_PER_NODE = 0.125  # Plausible edges that are lost: enough that each patch has several.
_PATCH_ROUNDS = 3  # Of Borůvka's algorithm. Larger patches drift inside, which takes a round of moves to undo.


def _has_drifted(start: Estimate, rating: Rating) -> Tensor:
    """(G). A robot's path drifts too, but has too few loop closures to place its patches."""
    problem, nodes = start.problem, start.problem.sizes[0]
    large = (nodes >= _LEAST_NODES) & ~problem.path_like
    if not large.any():
        return large
    lost = (start.misfit > FAR**2) & (rating.spectral_weight > _PLAUSIBLE)
    return large & (problem.per_graph(lost.to(start.misfit)) > _LOST_PER_NODE * nodes)


def _patches(graph: Graph, preference: Tensor, edges: Tensor) -> tuple[Tensor, int, Tensor]:
    """Each node's patch (N) along the most preferred of the `edges`, their number, and the edges between them."""
    label, count, index = arange(graph.num_nodes, edges), graph.num_nodes, take(graph.index, edges)
    for _ in range(_PATCH_ROUNDS):
        merged, count, _ = merge_heaviest(index, take(preference, edges), count)
        index, kept = crossing(index, merged)
        label, edges = take(merged, label), take(edges, kept)
    return label, count, edges


def without_drift(start: Estimate, rating: Rating) -> Estimate:
    """`start`, which fits the tree of the `rating`, with its patches placed anew where that raises the score."""
    problem, graph, drifted = start.problem, start.problem.graph, _has_drifted(start, rating)
    if not drifted.any():
        return start
    label, count, edges = _patches(graph, rating.preference, where(take(drifted, graph.edge_batch)))
    weight, batch = take(rating.spectral_weight, edges), segment_max(graph.batch, label, count)
    index, residual = label[take(graph.index, edges)], take(start.residual, edges)
    patches = Graph(graph.group, index, residual, weight, None, batch, graph.num_graphs)
    turn = embed_coarsely(patches, weight, 1, problem.backend).chained_rotations()
    placed = start.moved(graph.group.mul(take(turn, label), start.rotations))
    return placed.where(drifted & (problem.per_graph(rating.vote_weight * placed.gain_over(start)) > 0), start)
