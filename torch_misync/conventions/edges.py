"""The test of whether edges are stored the wrong way round, from how their cycles close. Readers and `solve` use it."""

from dataclasses import replace

import torch
from torch import Tensor

from ..graph import Graph, chain_forest
from ..linalg.laplacian import Laplacian
from ..linalg.segments import (
    rank_within,
    scramble,
    segment_argmax,
    segment_mean,
    segment_quantile,
    segment_sum,
    take,
    where,
)
from ..linalg.sparse import difference
from ..linalg.topology import components, hops, spanning_forest
from ..model import Problem
from ..model.noise import NO_MISS

_TREES, _TREE_EDGES = 12, 60_000  # The most trees that are tried on a graph, and edges walked for them in all.
_BEST_SHARE, _BEST_COUNT = 0.2, 20  # Only the cycles that close best either way count. The others hold wrong edges.
_BETTER = 2  # A cycle speaks for the reading under which it closes this many times better.
# A reading needs this many such cycles, this share of those that count, and so many for each that speaks against it.
_LEAST_WINS, _LEAST_SHARE, _ODDS = 5, 0.02, 2
TITLES = {"loops": "the loop closures", "odometry": "the steps of odometry"}  # The groups that any graph has.


def _forest(problem: Problem, number: int) -> Tensor:
    """The edges of a breadth-first forest, whose cycles are short. Each `number` gives it other busy roots."""
    graph, count = problem.graph, problem.graph.num_nodes
    busy = problem.degree * (scramble(rank_within(graph.batch, graph.num_graphs), number) + 2**31)
    roots = segment_argmax(busy, graph.component, graph.num_components)
    return spanning_forest(graph.index, -hops(graph.index, roots, count)[graph.index].sum(0).to(graph.rot), count)


def _position_misses(problem: Problem, forest: Tensor, offsets: list[Tensor]) -> Tensor:
    """(2, E): by how many typical translations the edges' `offsets` (d, E) miss those along the `forest`."""
    graph, index, offset = problem.graph, take(problem.graph.index, forest), torch.cat(offsets)
    tree = Laplacian(index, graph.component, graph.num_components, problem.backend).factor(
        torch.ones_like(offset[0, forest])
    )
    miss = offset + difference(graph.index, tree.integrate(take(offset, forest), NO_MISS))
    unit = segment_mean(offsets[0].norm(dim=0), graph.edge_batch, graph.num_graphs).clamp(min=1e-30)
    return miss.unflatten(0, (2, -1)).square().sum(1).sqrt() / take(unit, graph.edge_batch)


def _tally(graph: Graph, misses: Tensor, closing: Tensor) -> Tensor:
    """(3, G): how many cycles speak for the edges as stored, how many for them inverted, and how many count.

    `misses` (2, E) are those of either reading, and the edges at the positions `closing` close the cycles.
    """
    misses, label = take(misses, closing) + NO_MISS, take(graph.edge_batch, closing)
    best = misses.amin(0)
    few = torch.bincount(label, minlength=graph.num_graphs) * _BEST_SHARE < _BEST_COUNT
    counts = best <= take(segment_quantile(best, label, graph.num_graphs, _BEST_SHARE), label)
    if few.any():
        order = best.argsort()
        counts[order] |= rank_within(label[order], graph.num_graphs) < _BEST_COUNT
    votes = torch.cat([(_BETTER * misses < misses.flip(0)) & counts, counts[None]])
    return segment_sum(votes.long(), label, graph.num_graphs)


def _verdict(tally: Tensor) -> Tensor:
    """(2, ...): whether a `_tally` clearly speaks for the edges as stored, or for them inverted."""
    return tally[:2] >= _LEAST_WINS + _LEAST_SHARE * tally[2] + _ODDS * tally[:2].flip(0)


def _ask_cycles(problem: Problem, forest: Tensor, flipped: Tensor) -> Tensor:
    """(3, 2, G): the `_tally` of the cycles of a `forest` in rotation, and in position unless that has decided.

    The other reading inverts the edges in the mask `flipped`. Cycles without any of those say nothing.
    """
    graph, group = problem.graph, problem.graph.group
    closing = torch.ones_like(graph.edge_batch, dtype=torch.bool).index_fill_(0, forest, False)
    closing = where(closing if flipped.all() else closing & _passes(problem, forest, flipped))
    readings = graph.rot, group.inv_where(flipped, graph.rot)
    chained = [chain_forest(group, take(graph.index, forest), take(x, forest), graph.num_nodes) for x in readings]
    misfits = [group.misfit(group.residual(nodes, graph.index, x)) for nodes, x in zip(chained, readings)]
    tally = _tally(graph, torch.stack(misfits).sqrt(), closing)
    if problem.translation is None or (decided := _verdict(tally).any(0)).all():
        return torch.stack([tally, 0 * tally], 1)
    stored = problem.translation.nan_to_num(0).T
    shifts = stored, torch.where(flipped, -group.rotate(readings[1], stored), stored)
    offsets = [group.rotate(take(nodes, graph.index[0]), x) for nodes, x in zip(chained, shifts)]
    return torch.stack([tally, _tally(graph, _position_misses(problem, forest, offsets), closing) * ~decided], 1)


def _passes(problem: Problem, forest: Tensor, marked: Tensor) -> Tensor:
    """(E): whether the cycle that an edge closes in the `forest` has a `marked` edge."""
    index = problem.graph.index
    part = components(take(index, forest[~marked[forest]]), problem.graph.num_nodes)[0]
    return marked | (take(part, index[0]) != take(part, index[1]))


@torch.no_grad()
def verdict_on_inversion(problem: Problem, flipped: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """(G) each: whether cycles close far better as stored; or with the `flipped` edges (E), by default all, inverted.

    That takes a few, and motion that does not commute. A graph gets no further trees once it is clearly right as it is
    stored, which is usually after the first.
    """
    graph, (nodes, edges) = problem.graph, problem.sizes
    trees = torch.minimum(_TREE_EDGES // (edges + 8 * nodes).clamp(min=1), edges // nodes.clamp(min=1)).clamp(1, _TREES)
    tally, asked = edges.new_zeros(3, 2, graph.num_graphs), edges > 0
    commutes = graph.group.dof == 1 and problem.translation is None and flipped is None
    flipped = torch.ones_like(graph.edge_batch, dtype=torch.bool) if flipped is None else flipped
    for number in range(0 if commutes else _TREES):
        if not (asked := asked & (number < trees) & ~_verdict(tally)[0].any(0)).any():
            break
        part, chosen = (problem, slice(None)) if asked.all() else problem.select_graphs(asked)
        tally[..., asked] += _ask_cycles(part, _forest(part, number), flipped[chosen])
    right, inverted = _verdict(tally).any(1)
    return right, inverted & ~right


def by_order(ends: Tensor) -> dict[str, Tensor]:
    """The two groups (E) of the edges whose `ends` (2, E) have these places in the order of capture."""
    consecutive = (ends[0] - ends[1]).abs() == 1
    return dict(zip(TITLES, (~consecutive, consecutive)))


def with_inverses(problem: Problem, flipped: Tensor) -> Problem:
    """With the ends of the edges in a mask (E) swapped."""
    index = problem.graph.index
    return replace(problem, graph=replace(problem.graph, index=torch.where(flipped, index.flip(0), index)))


def inverted_groups(problem: Problem, groups: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those of the `groups`, which are masks (E), that fit far better inverted, each with (G) the graphs where.

    Where rotations commute, a group and all other edges close the cycles alike. Both stay unless translations decide.
    """
    found = {}
    for name, group in ((name, x) for name, x in groups.items() if x.any() and not x.all()):
        if (inverted := verdict_on_inversion(problem, group)[1]).any():
            found[name] = inverted & ~verdict_on_inversion(with_inverses(problem, group))[1]
    return {name: inverted for name, inverted in found.items() if inverted.any()}
