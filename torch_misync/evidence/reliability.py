"""A prior on each edge's quality, from its triangles and its gap in time.

Where outliers are independent, a plain count of inliers finds the truth. In real scans they are not: neighbouring views
repeat one mistake, and those outliers close their own cycles. What then marks an inlier is that its two views are
alike, so that they agree about most other views, right or wrong. That is their *triangle overlap*.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..linalg.segments import per_item, segment_max, take, weighted_mean
from ..model import Noise, Problem
from ..model.noise import SMALLEST_SIGMA, on_grid
from ..model.problem import LEAST_SHARE
from .capture import with_capture_order
from .consistency import Closures, CycleEvidence, closure_noise
from .triangles import (
    NOISE_FREE,
    TRIANGLE_BUDGET,
    Triangles,
    Wedges,
    closeness,
    common_neighbours,
    find_triangles,
    find_wedges,
    graded_closeness,
    neighbourhood,
    rotation_closure,
    translation_closure,
)

CONTRADICTION = 1e-4  # From this share of open cycles among well-supported edges. Independent ones give none.
_FEW_WEDGES = 30_000  # Up to this many, overlap is cheap enough to break ties in any graph.
_MANY_WEDGES = 250_000  # Beyond this, all pairs of over 115 nodes, overlap costs more than the rest of the search.
_PLAIN_CONTRADICTION = 0.08  # Takes the place of CONTRADICTION beyond _MANY_WEDGES.
_PEAK_WIDTH = 0.5  # The unit of closure, over the mean misfit of the sharp peak.
_TRANSLATION_WIDTH = 0.7  # The unit of closure in translation, over the typical miss of triangles that close.
_METRIC_CLOSURE = 0.25  # Translations are metric if that miss is under this share of the sides.
_MISS_HALVINGS = 2  # If not, wrong edges may be most of them: the better half is tried, this many times.
_OVERLAP_PRIOR = 0.03  # Closed triangles that each edge of a correlated graph is credited with; 1 in other graphs.
_NEARNESS_POWER = 0.5  # In a second pass neighbours count by their overlap to this power, so far ones do not dilute.
_LENGTH_POWER = 0.2  # Scans that are close are matched more reliably.
_SHORTEST_LENGTH = 0.1  # Of the mean translation. Shorter ones gain no more reliability.
STEEP_POWER = 6  # In a correlated graph vote weights are this power of reliability, so the best edges decide.
_MILD_POWER = 0.3  # Elsewhere a plain count is best, and reliability only breaks ties.
_FIT_POWER = 0.7  # For least squares in a correlated graph. Equal weights let near misses bend the answer.
_MANY_WRONG = 0.15  # Below this share of wrong edges that power falls in proportion.
# There the closures' peak comes from the best edges alone. The others have this many times its σ, up to this.
_WEAK_EDGE_NOISE, _WEAK_EDGE_SIGMA = 10, math.radians(1)
_WEAK_OVERLAP = (0.05, 0.15)  # A weak edge's overlap over the typical node's best, with and without the capture order.


class Reliability(NamedTuple):
    """Factors on each edge's weight, at most 1, and what the flags need to know of them."""

    vote: Tensor  # (E): in the score.
    fit: Tensor  # (E): in least squares. It is rounded, and so passes no gradient.
    readings: Tensor  # (2, E): further factors on `vote`, with no trust in the order of capture, and with far more.
    strong: Tensor  # (E): whether the edge overlaps well enough to vouch for its nodes.
    correlated: Tensor  # (G): whether wrong edges agree with each other.
    least_variance: Tensor  # (G): a floor under the noise of the edges.

    @staticmethod
    def mild(graph: Graph, vote: Tensor) -> "Reliability":
        """For independent outliers."""
        ones, none = torch.ones_like(vote), vote.new_zeros(graph.num_graphs)
        return Reliability(vote, ones, ones.expand(2, -1), ones.bool(), none.bool(), none)


def _closure_noise(problem: Problem, triangles: Triangles, misfit: Tensor, cycles: CycleEvidence) -> Noise:
    """The edges' noise from all `triangles` and their `misfit` (T), or else that of the sampled `cycles`.

    Unlike a sample, the triangles do not depend on the numbering.
    """
    noise, informative, _ = closure_noise(problem, Closures.of_triangles(problem, triangles, misfit))
    return noise.where(informative, cycles.noise)


def _typical_miss(problem: Problem, triangles: Triangles, miss: Tensor, tight: Tensor) -> tuple[Tensor, Tensor]:
    """(G): the geometric mean of the triangles' squared translation errors `miss` (T), and whether it is small.

    Each triangle counts as far as it is `tight` (T) in rotation. If it is small, the translations are metric.
    """
    graph, translation, label = problem.graph, problem.translation, take(problem.graph.edge_batch, triangles.edges[0])
    assert translation is not None
    sides = triangles.total(translation.square().sum(1) / 3)
    log_miss = miss.log()
    typical, side = (weighted_mean(x, tight, label, graph.num_graphs).exp() for x in (log_miss, sides.log()))
    limit = _METRIC_CLOSURE**2 * side
    for _ in range(_MISS_HALVINGS):
        if (typical < limit).all():
            break
        lower = weighted_mean(log_miss, tight * (miss < per_item(typical, label)), label, graph.num_graphs).exp()
        typical = torch.where(typical < limit, typical, lower)
    return typical, typical < limit


def _closures(problem: Problem, triangles: Triangles, misfit: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """(T): how well each triangle closes, in [0, 1]; and (G) whether translations were metric and counted.

    Args:
        misfit: (T): the closure errors in rotation.
        variance: (G): the edges' noise.
    """
    graph, label = problem.graph, take(problem.graph.edge_batch, triangles.edges[0])
    peak = _PEAK_WIDTH * graph.group.dof * per_item(variance, label)
    scaled = misfit / (peak * triangles.total(problem.relative_variance))
    # Matchers that fail often return the identity, and three such edges close exactly.
    genuine = (misfit > SMALLEST_SIGMA**2) | (peak < NOISE_FREE**2)
    if problem.translation is None:
        return graded_closeness(scaled) * genuine, torch.zeros_like(variance, dtype=torch.bool)

    miss = translation_closure(graph, triangles, problem.translation)
    typical_miss, metric = _typical_miss(problem, triangles, miss, closeness(scaled, 1) * (genuine & (miss > 0)))
    extra = (miss / per_item(typical_miss, label)).nan_to_num(1) / _TRANSLATION_WIDTH**2
    return graded_closeness(scaled + torch.where(per_item(metric, label), extra, 0)) * genuine, metric


def _overlap(problem: Problem, triangles: Triangles, closure: Tensor, prior: Tensor, nearness: Tensor) -> Tensor:
    """(E): the share of the neighbours of an edge's ends that close a triangle with it.

    Each neighbour counts with the `nearness` (E) of its edge. Every edge has `prior` closed triangles for free.
    """
    graph = problem.graph
    sampled = per_item(triangles.sampled, graph.edge_batch).clamp(min=1e-9)
    shared, closed = common_neighbours(triangles.edges, nearness, closure) / sampled
    return (closed + prior * nearness) / neighbourhood(graph, shared, nearness)


def _shortness(problem: Problem, metric: Tensor) -> Tensor:
    """(E): a factor that falls with the translation's length in the graphs where it is `metric` (G)."""
    graph, translation = problem.graph, problem.translation
    assert translation is not None
    length = translation.norm(dim=1)
    typical = weighted_mean(length, length.isfinite().to(length.dtype), graph.edge_batch, graph.num_graphs)
    ratio = (length / take(typical, graph.edge_batch)).nan_to_num(1)
    return torch.where(take(metric, graph.edge_batch), (ratio + _SHORTEST_LENGTH) ** -_LENGTH_POWER, 1)


def _well_overlapping(problem: Problem, overlap: Tensor, ordered: Tensor) -> Tensor:
    """(E): whether `overlap` (E) is not far below that of the typical node's best edge.

    It may be lower in the graphs that are `ordered` (G), where the capture order vouches for edges too.
    """
    graph = problem.graph
    best = segment_max(overlap.repeat(2), graph.index.reshape(-1), graph.num_nodes)
    typical = weighted_mean(best.log(), (best > 0).to(best.dtype), graph.batch, graph.num_graphs).exp()
    return overlap > take(torch.where(ordered, *_WEAK_OVERLAP) * typical, graph.edge_batch)


def _log2_level(problem: Problem, reliability: Tensor) -> Tensor:
    """(E), at most 0: log₂ of `reliability` (E) over its graph's best."""
    batch = problem.graph.edge_batch
    best = take(segment_max(reliability, batch, problem.graph.num_graphs), batch)
    return (reliability / best).clamp(min=LEAST_SHARE).log2()


def _is_correlated(problem: Problem, wedges: Wedges, cycles: CycleEvidence) -> Tensor:
    """(G): whether outliers agree with each other, so that cycles of well-supported edges stay open.

    A path-like graph has too few triangles to tell. One with many `wedges` needs plainer signs, as the rest is costly.
    """
    threshold = torch.where(wedges.per_graph > _MANY_WEDGES, _PLAIN_CONTRADICTION, CONTRADICTION)
    return (cycles.copied | (cycles.contradiction > threshold)) & ~problem.path_like


def _steep(problem: Problem, quality: Tensor, overlap: Tensor, noise: Noise, mild: Reliability) -> Reliability:
    """`mild`, with steep weights from the edges' `quality` (E) and their gaps in time in the correlated graphs."""
    batch, correlated = problem.graph.edge_batch, mild.correlated
    steep, levels = take(correlated, batch), _log2_level(problem, with_capture_order(problem, quality, overlap))
    votes = torch.where(steep, (STEEP_POWER * levels).exp2(), mild.vote)
    fit_power = _FIT_POWER * ((-noise.log_odds).sigmoid() / _MANY_WRONG).clamp(max=1) * correlated
    fit = on_grid(take(fit_power, batch) * levels[0]).exp2()
    strong = ~steep | _well_overlapping(problem, overlap, problem.any_edge(levels[0] != levels[1]))
    least_variance = (_WEAK_EDGE_NOISE**2 * noise.variance).clamp(max=_WEAK_EDGE_SIGMA**2) * correlated
    return Reliability(votes[0], fit, votes[1:] / votes[0], strong, correlated, least_variance)


def assess(problem: Problem, cycles: CycleEvidence) -> Reliability:
    """Each edge's reliability, from the triangle overlap. `cycles` is from `weigh_cycles`."""
    graph, batch = problem.graph, problem.graph.edge_batch
    wedges = find_wedges(graph, problem.degree)
    correlated = _is_correlated(problem, wedges, cycles)
    used = correlated | (wedges.per_graph <= _FEW_WEDGES)
    triangles = find_triangles(graph, wedges, TRIANGLE_BUDGET * used)
    misfit = rotation_closure(graph.group, graph.rot, triangles.arcs)
    noise = _closure_noise(problem, triangles, misfit, cycles) if correlated.any() else cycles.noise
    closure, metric = _closures(problem, triangles, misfit, noise.where(correlated, cycles.noise).variance)

    ones = torch.ones_like(graph.weight)
    prior = ones.masked_fill(take(correlated, batch), _OVERLAP_PRIOR)
    overlap = _overlap(problem, triangles, closure, prior, ones)
    mild = Reliability.mild(graph, (_MILD_POWER * _log2_level(problem, overlap) * take(used, batch)).exp2())
    if not correlated.any():
        return mild
    quality = _overlap(problem, triangles, closure, prior, overlap**_NEARNESS_POWER)
    if problem.translation is not None:
        quality = quality * _shortness(problem, metric)
    return _steep(problem, quality, overlap, noise, mild._replace(correlated=correlated))
