"""What the closures of short cycles say of the noise, of each edge, and of whether wrong edges agree."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..linalg.segments import arange, per_item, segment_max, segment_mean, segment_sum, take, where
from ..model import Noise, Problem, fit_noise
from ..model.noise import ELSEWHERE, SHARP_PEAK_LEAD, SMALLEST_SIGMA
from .cycles import Cycles, find_cycles
from .triangles import (
    NOISE_FREE,
    TRIANGLE_BUDGET,
    Triangles,
    find_triangles,
    find_wedges,
    rotation_closure,
)

INFORMATIVE_LEAD = 5  # The log-likelihood over chance from which closures are used.
BELIEF_ROUNDS = 3  # Of belief propagation. Cycles overlap, so more rounds count evidence twice.
_BELIEF_RANGE = (1e-4, 0.97)  # No edge is so sure that an open cycle condemns the others.
MOST_CYCLE_EVIDENCE = 12  # The log-likelihood ratio that one cycle may give.
MOST_PRIOR_ODDS = 2  # A high share of closed cycles does not vouch for an edge that lies on none.
# An edge is well supported if it closes this many triangles, beyond chance and this many of its standard deviations.
_SUPPORT_COUNT, _SUPPORT_SIGMAS = 1.5, 4
_OPEN_REACHES = 6  # A cycle is open beyond this many times the misfit at which it closes.
_PRIOR_CLOSED = 20  # Closed cycles that every graph is credited with, so that a few open ones prove little.
_GENUINE_SIGMA = (math.radians(0.06), math.radians(3))  # Other cycles with such noise show exact ones as copies.
_TELLING_TRIANGLES = 30  # Closed ones that a barely solvable graph must expect, for their absence to end all hope.


def cycle_support(graph: Graph, cycles: Cycles, noise: Noise, relative_variance: Tensor, prior: Tensor) -> Tensor:
    """(E): the log-odds that each edge is an inlier, by belief propagation over the `cycles`.

    A closed cycle speaks for all its edges. An open one speaks against an edge as far as the others are believed.

    Args:
        noise: The edges' model.
        relative_variance: (E).
        prior: (E): the log-odds beforehand.
    """
    model = noise.at(take(graph.edge_batch, cycles.edges[1]), cycles.total(relative_variance))
    surplus = model.log_ratio(cycles.misfit).clamp(max=MOST_CYCLE_EVIDENCE).expm1().float()
    log_odds, message, absent = prior.float(), surplus.new_zeros(1), cycles.edges == graph.num_edges
    for _ in range(BELIEF_ROUNDS):
        belief = cycles.gather(log_odds).sub_(message).sigmoid_().clamp_(*_BELIEF_RANGE).masked_fill_(absent, 1)
        message = torch.div(belief.prod(0) * surplus, belief, out=belief).log1p_()
        log_odds = prior.float() + cycles.scatter(message, graph.num_edges)
    return log_odds.to(prior.dtype)


class CycleEvidence(NamedTuple):
    log_odds: Tensor  # (E): the log-odds that each edge is right.
    noise: Noise  # Of the edges.
    informative: Tensor  # (G): whether more cycles close than by chance. If not, the rest says nothing.
    copied: Tensor  # (G): whether many cycles close exactly, although the others show noise.
    contradiction: Tensor  # (G): the share of open cycles among those whose edges all close others.
    scarce: Tensor  # (G): whether triangles are so few that most edges lie on none.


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
    copied = noise.variance < NOISE_FREE**2
    if copied.any():
        inexact = closures.misfit > SMALLEST_SIGMA**2
        other, other_log_factor = _fit_closures(problem, closures, inexact.to(closures.misfit.dtype))
        low, high = _GENUINE_SIGMA
        copied &= (other_log_factor > SHARP_PEAK_LEAD) & (other.variance > low**2) & (other.variance < high**2)
        noise = other.where(copied, noise)
    return problem.constrain(noise), log_factor > INFORMATIVE_LEAD, copied


def _well_supported(graph: Graph, cycles: Cycles, threshold: Tensor) -> Tensor:
    """(E): whether an edge closes more triangles within `threshold` (K) than it would by chance.

    Squares do not count: two wrong edges that happen to agree close many of them, but only one triangle.
    """
    short = cycles.lengths(graph.num_edges) < 4
    expected = cycles.scatter(graph.group.ball_share(threshold) * short, graph.num_edges)
    closed = take(cycles.edges[1:], where(short & (cycles.misfit < threshold)))
    # A sample may hold a triangle several times. Its lowest and highest edge name it.
    lowest = -(-closed).amax(0)  # On integers, `amin` is a hundred times slower on the CPU.
    names, name = (lowest * (graph.num_edges + 1) + closed.amax(0)).unique(return_inverse=True)
    distinct = take(closed, segment_max(arange(len(name), name), name, len(names)))
    count = torch.bincount(distinct.reshape(-1), minlength=graph.num_edges + 1)[:-1]
    return count > _SUPPORT_COUNT + expected + _SUPPORT_SIGMAS * expected.sqrt()


def _contradiction(problem: Problem, cycles: Cycles, closures: Closures, noise: Noise) -> Tensor:
    """(G): the share of open `cycles` among those whose edges are all `_well_supported`.

    It is about 0 if outliers are independent, since an edge that closes several triangles is then an inlier.
    """
    graph, label = problem.graph, closures.label
    threshold = noise.at(label, closures.variance).reach.clamp(min=ELSEWHERE**2)  # Mistakes repeat loosely.
    unsupported = cycles.total((~_well_supported(graph, cycles, threshold)).long())
    tested = (unsupported == 0).to(threshold.dtype)
    is_open = cycles.misfit > _OPEN_REACHES * threshold
    failed, total = segment_sum(torch.stack([tested * is_open, tested]), label, graph.num_graphs)
    return failed / (total + _PRIOR_CLOSED)


def weigh_cycles(problem: Problem) -> CycleEvidence:
    """What a bounded sample of short cycles says of the edges of `problem`."""
    graph = problem.graph
    cycles = find_cycles(graph) if problem.rivals is None else find_cycles(graph).without_rivals(problem.rivals)
    closures = Closures.of_cycles(problem, cycles)
    noise, informative, copied = closure_noise(problem, closures)
    prior = problem.prior_log_odds + take(noise.log_odds.clamp(max=MOST_PRIOR_ODDS), graph.edge_batch)
    log_odds = cycle_support(graph, cycles, noise, problem.relative_variance, prior)
    log_odds = torch.where(take(informative, graph.edge_batch), log_odds, problem.prior_log_odds)
    contradiction = _contradiction(problem, cycles, closures, noise) * informative
    sides = segment_sum(3 * (cycles.lengths(graph.num_edges) < 4), closures.label, graph.num_graphs)
    return CycleEvidence(log_odds, noise, informative, copied, contradiction, 2 * sides < problem.sizes[1])


def triangles_are_random(problem: Problem, asked: Tensor) -> Tensor:
    """(G): among the `asked` graphs, those whose many triangles close no more often than by chance.

    A spectral start needs a share of about 1/√degree of the edges to be right, and the cube of that share of the
    triangles then closes.
    """
    graph, (nodes, edges) = problem.graph, problem.sizes
    triangles = find_triangles(graph, find_wedges(graph, problem.degree), TRIANGLE_BUDGET * asked)
    closures = Closures.of_triangles(problem, triangles, rotation_closure(graph.group, graph.rot, triangles.arcs))
    expected = torch.bincount(closures.label, minlength=graph.num_graphs) * (nodes / (2 * edges)) ** 1.5
    return (expected > _TELLING_TRIANGLES) & ~closure_noise(problem, closures)[1]
