"""Cycles of 2 to 4 edges, and what their closure errors say of each edge."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..groups import Group
from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.segments import (
    arange,
    chunks,
    expand_runs,
    join,
    per_item,
    rank_within,
    scramble,
    segment_max,
    segment_mean,
    segment_sum,
    stable_order,
    starts,
    take,
    where,
)
from . import tuning
from .noise import Noise, fit_noise
from .problem import Problem
from .triangles import Triangles

_CHUNK = 1 << 16  # Walks at a time, to bound the temporaries.


class Cycles(NamedTuple):
    edges: Tensor  # (4, K); shorter cycles are filled up with E, the number of edges.
    misfit: Tensor  # (K) of the product around each.

    def lengths(self, num_edges: int) -> Tensor:
        """(K): each cycle's number of edges, in a graph of `num_edges`."""
        return (self.edges < num_edges).sum(0)

    def total(self, values: Tensor) -> Tensor:
        """(K): the sum of `values` (E) around each cycle."""
        return self.gather(values).sum(0)

    def gather(self, values: Tensor) -> Tensor:
        """(4, K): `values` (E) on each cycle's edges, and 0 where it is shorter."""
        return take(torch.cat([values, values.new_zeros(1)]), self.edges.view(-1)).view_as(self.edges)

    def scatter(self, values: Tensor, num_edges: int) -> Tensor:
        """(E): the sum of `values` (4, K) or (K) over each edge's cycles."""
        return segment_sum(values.expand_as(self.edges).reshape(-1), self.edges.view(-1), num_edges + 1)[:-1]


def _walks(graph: Graph, budget: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Walks of two edges, about `budget` (G) per graph at most, as pairs of arcs that leave their middle node.

    Arc e runs along edge e, and arc E + e against it. Returns the arcs to the lower and to the higher neighbour (W),
    and a mask (N) of the nodes whose arcs were sampled.
    """
    tail, head = graph.index.reshape(-1), graph.index.flip(0).reshape(-1)
    ends = take(rank_within(graph.batch, graph.num_graphs), tail).view(2, -1)
    lot = scramble(scramble(torch.minimum(*ends)) + torch.maximum(*ends)).repeat(2)
    arcs = stable_order(tail << 31 | lot)
    degree = torch.bincount(tail, minlength=graph.num_nodes)
    linked = torch.bincount(graph.batch[degree > 1], minlength=graph.num_graphs).clamp(min=1)
    fan = take((2 * budget / linked).sqrt().long().clamp(min=tuning.LEAST_FAN), graph.batch)
    centre, rank = expand_runs(torch.minimum(degree, fan))
    arcs = take(arcs, take(starts(degree), centre) + rank)
    later, back = expand_runs(rank)
    first, second = take(arcs, later - 1 - back), take(arcs, later)
    swap = take(head, first) > take(head, second)
    return torch.where(swap, second, first), torch.where(swap, first, second), degree > fan


@with_twin(kernels.walk_misfit)
def walk_misfit(group: Group, rot: Tensor, walks: Tensor, pairs: Tensor) -> Tensor:
    """(K): the misfit between the two walks of each of `pairs` (2, K).

    A column of `walks` (2, W) goes back along one arc, or stays in place if that is 2E, and out along another.
    """
    rot = torch.cat([rot, group.inv(rot), group.identity(1, rot)], 1)
    walk = join([group.between(rot, walks[:, part]) for part in chunks(walks.shape[1], _CHUNK)])
    return join([group.misfit(group.between(walk, pairs[:, part])) for part in chunks(pairs.shape[1], _CHUNK)])


class _SharedWalks(NamedTuple):
    """W walks of one or two edges, in groups of several that join the same two nodes. Single edges lead a group."""

    back: Tensor  # The arc along which a walk goes back to its middle node; 2E for a single edge.
    out: Tensor  # The arc along which it goes on.
    start: Tensor  # Its lower end.
    rank: Tensor  # Its place in its group.


def _group_walks(graph: Graph, first: Tensor, second: Tensor) -> _SharedWalks:
    """The edges and the walks along the arcs `first` and `second`, where another has the same two ends."""
    count, head, bits = graph.num_edges, graph.index.flip(0).reshape(-1), graph.num_nodes.bit_length()
    low, high = torch.minimum(*graph.index), torch.maximum(*graph.index)
    key = torch.cat([low << bits | high, take(head, first) << bits | take(head, second)])
    back = torch.cat([torch.full_like(low, 2 * count), first])
    out = torch.cat([arange(count, low) + count * (graph.index[0] > graph.index[1]), second])
    key = take(key, order := stable_order(key))
    sizes = key.unique_consecutive(return_counts=True)[1]
    group, rank = expand_runs(sizes)
    start, end = key >> bits, key & (1 << bits) - 1
    shared = where((take(sizes, group) > 1) & (start != end))
    order = take(order, shared)
    return _SharedWalks(take(back, order), take(out, order), take(start, shared), take(rank, shared))


def _pair_walks(graph: Graph, walks: _SharedWalks, budget: Tensor) -> tuple[Tensor, Tensor]:
    """About `budget` (G) pairs of `walks`: each meets a window of those before it in its group, and the first."""
    owner = take(graph.batch, walks.start)
    window = 2 * budget // torch.bincount(owner, minlength=graph.num_graphs).clamp(min=1)
    window = take(window.clamp(1, tuning.MOST_WINDOW), owner)
    later, back = expand_runs(torch.minimum(walks.rank, window + 1))
    return later - torch.where(back == take(window, later), take(walks.rank, later), back + 1), later


def _counts_once(graph: Graph, walks: _SharedWalks, earlier: Tensor, later: Tensor, sampled: Tensor) -> Tensor:
    """Which pairs of `walks` stand for their cycle: a square from its lowest node, a triangle from its lowest two.

    A triangle through a node in the mask `sampled` (N) is lucky to be found at all, and is kept as it comes.
    """
    tail, head, none = graph.index.reshape(-1), graph.index.flip(0).reshape(-1), graph.num_nodes
    middle = torch.where(walks.back == 2 * graph.num_edges, none, take(tail, walks.out))
    a, b = take(middle, earlier), take(middle, later)
    square = (a != b) & (torch.minimum(a, b) > take(walks.start, later))
    short = (b > take(head, take(walks.out, later))) | take(torch.cat([sampled, sampled.new_ones(1)]), b)
    return torch.where(a == none, short, square)


def find_cycles(graph: Graph, budget: Tensor) -> Cycles:
    """Cycles of 2, 3 and 4 edges, as pairs of walks of one or two edges between the same two nodes.

    All are found where that takes up to about `budget` (one per graph) walks and as many pairs. Beyond
    that each node uses a fixed sample of its edges, so the work is bounded whatever the degrees.
    """
    first, second, sampled = _walks(graph, budget)
    walks, count = _group_walks(graph, first, second), graph.num_edges
    earlier, later = _pair_walks(graph, walks, budget)
    kept = where(_counts_once(graph, walks, earlier, later, sampled))
    pairs = take(earlier, kept), take(later, kept)
    misfit = walk_misfit(graph.group, graph.rot, torch.stack([walks.back, walks.out]), torch.stack(pairs))
    sides = [arcs.add(arcs >= count, alpha=-count) for arcs in (walks.back, walks.out)]
    return Cycles(torch.stack([take(side, which) for which in pairs for side in sides]), misfit)


def count_cycles(graph: Graph, angles: Tensor) -> Tensor:
    """(E, 2, A): how many triangles, and how many squares, through each edge close to within each of `angles` (A)."""
    cycles = find_cycles(graph, graph.batch.new_full((graph.num_graphs,), tuning.CYCLE_BUDGET))
    closure, lengths = 2 * (cycles.misfit.sqrt() / 2).clamp(max=1).asin(), cycles.lengths(graph.num_edges)
    marks = [(lengths == length) & (closure <= angle) for length in (3, 4) for angle in angles]
    counts = [cycles.scatter(mark.to(angles.dtype), graph.num_edges) for mark in marks]
    return torch.stack(counts, 1).unflatten(1, (2, len(angles)))


def cycle_support(graph: Graph, cycles: Cycles, noise: Noise, relative_variance: Tensor, prior: Tensor) -> Tensor:
    """(E): the log-odds that each edge is an inlier, by belief propagation over the `cycles`.

    A closed cycle speaks for all its edges. An open one speaks against an edge as far as the others are believed.

    Args:
        noise: The edges' model.
        relative_variance: (E).
        prior: (E): the log-odds beforehand.
    """
    model = noise.at(take(graph.edge_batch, cycles.edges[1]), cycles.total(relative_variance))
    surplus = model.log_ratio(cycles.misfit).clamp(max=tuning.MOST_CYCLE_EVIDENCE).expm1().float()
    log_odds, message, absent = prior.float(), surplus.new_zeros(1), cycles.edges == graph.num_edges
    for _ in range(tuning.BELIEF_ROUNDS):
        belief = (cycles.gather(log_odds) - message).sigmoid_().clamp_(*tuning.BELIEF_RANGE).masked_fill_(absent, 1)
        message = (belief.prod(0) * surplus / belief).log1p_()
        log_odds = prior.float() + cycles.scatter(message, graph.num_edges)
    return log_odds.to(prior.dtype)


class CycleEvidence(NamedTuple):
    log_odds: Tensor  # (E): the log-odds that each edge is right.
    noise: Noise  # Of the edges.
    informative: Tensor  # (G): whether more cycles close than by chance. If not, the rest says nothing.
    copied: Tensor  # (G): whether many cycles close exactly, although the others show noise.
    contradiction: Tensor  # (G): the share of open cycles among those whose edges all close others.


class Closures(NamedTuple):
    """K cycles, as the noise model sees them."""

    misfit: Tensor  # (K)
    variance: Tensor  # (K): the sum of their edges' relative variances.
    label: Tensor  # (K): their graphs.
    length: Tensor | int  # (G): their mean number of edges.

    @staticmethod
    def of_cycles(problem: Problem, cycles: Cycles) -> "Closures":
        """Those of sampled `cycles`."""
        graph, label = problem.graph, take(problem.graph.edge_batch, cycles.edges[1])
        length = segment_mean(cycles.lengths(graph.num_edges).to(graph.rot.dtype), label, graph.num_graphs)
        return Closures(cycles.misfit, cycles.total(problem.relative_variance), label, length.clamp(min=1))

    @staticmethod
    def of_triangles(problem: Problem, triangles: Triangles, misfit: Tensor) -> "Closures":
        """Those of `triangles`, whose closure errors are `misfit` (T)."""
        label = take(problem.graph.edge_batch, triangles.edges[0])
        return Closures(misfit, triangles.total(problem.relative_variance), label, 3)


def _fit_closures(problem: Problem, closures: Closures, count: Tensor) -> tuple[Noise, Tensor]:
    """The edges' noise model from `closures` with the weights `count` (K), and (G) its log-likelihood ratio."""
    graph, (misfit, variance, label, length) = problem.graph, closures
    typical = segment_mean(variance.log(), label, graph.num_graphs).exp()
    noise, log_factor = fit_noise(
        graph.group, misfit, variance / per_item(typical, label), count, label, graph.num_graphs
    )
    log_odds = (noise.log_odds.sigmoid() ** (1 / length)).logit(1e-3)
    return replace(noise, variance=noise.variance / typical, log_odds=log_odds), log_factor


def closure_noise(problem: Problem, closures: Closures) -> tuple[Noise, Tensor, Tensor]:
    """The edges' noise model from `closures`; (G) whether it beats pure noise; (G) whether exact ones were left out.

    A matcher that gives up returns the identity, and such edges close their cycles exactly. They pass for noise-free
    edges only if the other cycles have no peak of their own.
    """
    noise, log_factor = _fit_closures(problem, closures, torch.ones_like(closures.misfit))
    copied = noise.variance < tuning.NOISE_FREE**2
    if copied.any():
        inexact = closures.misfit > tuning.COPIED_CLOSURE**2
        other, other_log_factor = _fit_closures(problem, closures, inexact.to(closures.misfit.dtype))
        low, high = tuning.GENUINE_SIGMA
        copied &= (other_log_factor > tuning.SHARP_PEAK_LEAD) & (other.variance > low**2) & (other.variance < high**2)
        noise = other.where(copied, noise)
    return problem.constrain(noise), log_factor > tuning.INFORMATIVE_LEAD, copied


def _well_supported(graph: Graph, cycles: Cycles, threshold: Tensor) -> Tensor:
    """(E): whether an edge closes more triangles within `threshold` (K) than it would by chance.

    Squares do not count: two wrong edges that happen to agree close many of them, but only one triangle.
    """
    short = cycles.lengths(graph.num_edges) < 4
    expected = cycles.scatter(graph.group.ball_share(threshold) * short, graph.num_edges)
    closed = take(cycles.edges[1:], where(short & (cycles.misfit < threshold)))
    # A sample may hold a triangle several times. Its lowest and highest edge name it.
    names, name = (closed.amin(0) * (graph.num_edges + 1) + closed.amax(0)).unique(return_inverse=True)
    distinct = take(closed, segment_max(arange(len(name), name), name, len(names)))
    count = torch.bincount(distinct.reshape(-1), minlength=graph.num_edges + 1)[:-1]
    return count > tuning.SUPPORT_COUNT + expected + tuning.SUPPORT_SIGMAS * expected.sqrt()


def _contradiction(problem: Problem, cycles: Cycles, closures: Closures, noise: Noise) -> Tensor:
    """(G): the share of open `cycles` among those whose edges are all `_well_supported`.

    It is about 0 if outliers are independent, since an edge that closes several triangles is then an inlier.
    """
    graph, label = problem.graph, closures.label
    variance = noise.at(label, closures.variance).variance
    threshold = (variance * (graph.group.dof + tuning.NOISE_REACH)).clamp(min=tuning.CLOSED_ANGLE**2)
    unsupported = cycles.total((~_well_supported(graph, cycles, threshold)).long())
    tested = (unsupported == 0).to(threshold.dtype)
    is_open = cycles.misfit > tuning.OPEN_REACHES * threshold
    failed, total = segment_sum(torch.stack([tested * is_open, tested]), label, graph.num_graphs)
    return failed / (total + tuning.PRIOR_CLOSED)


def weigh_cycles(problem: Problem, enabled: bool = True) -> CycleEvidence:
    """What a bounded sample of short cycles says of the edges of `problem`; nothing unless `enabled`."""
    graph = problem.graph
    cycles = find_cycles(graph, graph.batch.new_full((graph.num_graphs,), tuning.CYCLE_BUDGET))
    if not enabled:
        cycles = Cycles(cycles.edges[:, :0], cycles.misfit[:0])
    closures = Closures.of_cycles(problem, cycles)
    noise, informative, copied = closure_noise(problem, closures)
    prior = problem.prior_log_odds + take(noise.log_odds.clamp(max=tuning.MOST_PRIOR_ODDS), graph.edge_batch)
    heavy = replace(noise, tail=noise.tail.clamp(max=tuning.CYCLE_TAIL))
    log_odds = cycle_support(graph, cycles, heavy, problem.relative_variance, prior)
    log_odds = torch.where(take(informative, graph.edge_batch), log_odds, problem.prior_log_odds)
    return CycleEvidence(
        log_odds, noise, informative, copied, _contradiction(problem, cycles, closures, noise) * informative
    )
