"""A prior on each edge's quality, from its triangles and its gap in time.

Where outliers are independent, a plain count of inliers finds the truth. In real scans they are not: neighbouring views
repeat one mistake, and those outliers close their own cycles. What then marks an inlier is that its two views are
alike, so that they agree about most other views, right or wrong. That is their *triangle overlap*.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..graph import relative
from ..linalg.segments import per_item, segment_max, segment_sum, take
from ..linalg.sparse import degrees
from . import tuning
from .cycles import Closures, CycleEvidence, closure_noise
from .noise import Noise
from .problem import Problem, Reliability
from .triangles import (
    Triangles,
    Wedges,
    common_neighbours,
    find_triangles,
    find_wedges,
    rotation_closure,
    translation_closure,
)


def _on_grid(value: Tensor) -> Tensor:
    """`value` rounded, so that small changes of the input do not move it, and gradients need not pass through it."""
    return (value * tuning.RELIABILITY_STEPS).round() / tuning.RELIABILITY_STEPS


def _mean(values: Tensor, weight: Tensor, label: Tensor, count: int) -> Tensor:
    """The mean of `values` (K) under `weight` (K) for each of `count` labels; NaN without weight."""
    return segment_sum((values * weight).nan_to_num_(0), label, count) / segment_sum(weight, label, count)


def _closeness(scaled_misfit: Tensor) -> Tensor:
    """(T), in [0, 1]: how well a triangle closes, from its `scaled_misfit` in units of the inliers' peak."""
    total = torch.zeros_like(scaled_misfit)
    for width in tuning.CLOSURE_WIDTHS:
        total.add_((scaled_misfit + width**2).pow_(-2), alpha=width**4 / len(tuning.CLOSURE_WIDTHS))
    return total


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
    typical, side = (_mean(x, tight, label, graph.num_graphs).exp() for x in (log_miss, sides.log()))
    limit = tuning.METRIC_CLOSURE**2 * side
    for _ in range(tuning.MISS_HALVINGS):
        if (typical < limit).all():
            break
        lower = _mean(log_miss, tight * (miss < per_item(typical, label)), label, graph.num_graphs).exp()
        typical = torch.where(typical < limit, typical, lower)
    return typical, typical < limit


def _closures(problem: Problem, triangles: Triangles, misfit: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """(T): how well each triangle closes, in [0, 1]; and (G) whether translations were metric and counted.

    Args:
        misfit: (T): the closure errors in rotation.
        variance: (G): the edges' noise.
    """
    graph, label = problem.graph, take(problem.graph.edge_batch, triangles.edges[0])
    peak = tuning.PEAK_WIDTH * graph.group.dof * per_item(variance, label)
    scaled = misfit / (peak * triangles.total(problem.relative_variance))
    # Matchers that fail often return the identity, and three such edges close exactly.
    genuine = (misfit > tuning.COPIED_CLOSURE**2) | (peak < tuning.NOISE_FREE**2)
    if problem.translation is None:
        return _closeness(scaled) * genuine, torch.zeros_like(variance, dtype=torch.bool)

    miss = translation_closure(graph, triangles, problem.translation)
    typical_miss, metric = _typical_miss(problem, triangles, miss, (1 + scaled).pow(-2) * (genuine & (miss > 0)))
    extra = (miss / per_item(typical_miss, label)).nan_to_num(1) / tuning.TRANSLATION_WIDTH**2
    return _closeness(scaled + torch.where(per_item(metric, label), extra, 0)) * genuine, metric


def _overlap(problem: Problem, triangles: Triangles, closure: Tensor, prior: Tensor, nearness: Tensor) -> Tensor:
    """(E): the share of the neighbours of an edge's ends that close a triangle with it (a Jaccard index).

    Each neighbour counts with the `nearness` (E) of its edge. Every edge has `prior` closed triangles for free.
    """
    graph = problem.graph
    sampled = per_item(triangles.sampled, graph.edge_batch).clamp(min=1e-9)
    shared, closed = common_neighbours(triangles.edges, nearness, closure) / sampled
    ends = take(degrees(graph.index, nearness, graph.num_nodes), graph.index.reshape(-1)).view(2, -1)
    return (closed + prior * nearness) / torch.maximum(ends.sum(0) - shared, ends.amax(0))


def _capture_order_worth(problem: Problem, overlap: Tensor) -> Tensor:
    """(G), in [0, 1]: the worth of the capture order, from how much more `overlap` (E) consecutive edges have."""
    graph, gap = problem.graph, problem.time_gap
    assert gap is not None
    distant = relative(gap, graph.edge_batch, graph.num_graphs) > 1
    near, far = (_mean(overlap, x.to(gap.dtype), graph.edge_batch, graph.num_graphs) for x in (gap == 1, distant))
    idle, telling = map(math.log, tuning.TIME_CONTRAST)
    return _on_grid((((near / far).log().nan_to_num(0) - idle) / (telling - idle)).clamp(0, 1))


def _with_capture_order(problem: Problem, reliability: Tensor, overlap: Tensor) -> Tensor:
    """(3, E): `reliability` (E) discounted by the gap in time: as `overlap` (E) warrants, not at all, and fully."""
    if problem.time_gap is None:
        return reliability.expand(3, -1)
    recency = (problem.time_gap.clamp(max=tuning.FAR_GAP) + tuning.GAP_OFFSET) ** -tuning.GAP_POWER
    trust = take(_capture_order_worth(problem, overlap), problem.graph.edge_batch)
    return reliability * recency ** torch.stack([trust, 0 * trust, torch.ones_like(trust)])


def _shortness(problem: Problem, metric: Tensor) -> Tensor:
    """(E): a factor that falls with the translation's length in the graphs where it is `metric` (G)."""
    graph, translation = problem.graph, problem.translation
    assert translation is not None
    length = translation.norm(dim=1)
    typical = _mean(length, length.isfinite().to(length.dtype), graph.edge_batch, graph.num_graphs)
    ratio = (length / take(typical, graph.edge_batch)).nan_to_num(1)
    return torch.where(take(metric, graph.edge_batch), (ratio + tuning.SHORTEST_LENGTH) ** -tuning.LENGTH_POWER, 1)


def _well_overlapping(problem: Problem, overlap: Tensor, ordered: Tensor) -> Tensor:
    """(E): whether `overlap` (E) is not far below that of the typical node's best edge.

    It may be lower in the graphs that are `ordered` (G), where the capture order vouches for edges too.
    """
    graph = problem.graph
    best = segment_max(overlap.repeat(2), graph.index.reshape(-1), graph.num_nodes)
    typical = _mean(best.log(), (best > 0).to(best.dtype), graph.batch, graph.num_graphs).exp()
    return overlap > take(torch.where(ordered, *tuning.WEAK_OVERLAP) * typical, graph.edge_batch)


def _log2_level(problem: Problem, reliability: Tensor) -> Tensor:
    """(E), at most 0: log₂ of `reliability` (E) over its graph's best."""
    batch = problem.graph.edge_batch
    best = take(segment_max(reliability, batch, problem.graph.num_graphs), batch)
    return (reliability / best).clamp(min=tuning.LEAST_RELIABILITY).log2()


def _is_correlated(problem: Problem, wedges: Wedges, cycles: CycleEvidence) -> Tensor:
    """(G): whether outliers agree with each other, so that cycles of well-supported edges stay open.

    A path-like graph has too few triangles to tell. One with many `wedges` needs plainer signs, as the rest is costly.
    """
    threshold = torch.where(wedges.per_graph > tuning.MANY_WEDGES, tuning.PLAIN_CONTRADICTION, tuning.CONTRADICTION)
    return (cycles.copied | (cycles.contradiction > threshold)) & ~problem.path_like


def _weights_if_correlated(
    problem: Problem, quality: Tensor, overlap: Tensor, noise: Noise, mild: Reliability
) -> Reliability:
    """`mild`, with steep weights from the edges' `quality` (E) and their gaps in time in the correlated graphs."""
    batch, correlated = problem.graph.edge_batch, mild.correlated
    steep, levels = take(correlated, batch), _log2_level(problem, _with_capture_order(problem, quality, overlap))
    votes = torch.where(steep, (tuning.STEEP_POWER * levels).exp2(), mild.vote)
    fit_power = tuning.FIT_POWER * ((-noise.log_odds).sigmoid() / tuning.MANY_WRONG).clamp(max=1) * correlated
    fit = _on_grid(take(fit_power, batch) * levels[0]).exp2()
    strong = ~steep | _well_overlapping(problem, overlap, problem.any_edge(levels[0] != levels[1]))
    return Reliability(votes[0], votes[1:].T, fit, strong, correlated)


def assess(problem: Problem, cycles: CycleEvidence) -> Problem:
    """`problem` with each edge's `Reliability`, from the triangle overlap. `cycles` is from `weigh_cycles`."""
    graph, batch = problem.graph, problem.graph.edge_batch
    wedges = find_wedges(graph, problem.degree)
    correlated = _is_correlated(problem, wedges, cycles)
    used = correlated | (wedges.per_graph <= tuning.FEW_WEDGES)
    triangles = find_triangles(graph, wedges, tuning.TRIANGLE_BUDGET * used)
    misfit = rotation_closure(graph.group, graph.rot, triangles.arcs)
    noise = _closure_noise(problem, triangles, misfit, cycles) if correlated.any() else cycles.noise
    closure, metric = _closures(problem, triangles, misfit, noise.where(correlated, cycles.noise).variance)

    steep, ones = take(correlated, batch), torch.ones_like(graph.weight)
    prior = ones.masked_fill(steep, tuning.OVERLAP_PRIOR)
    overlap = _overlap(problem, triangles, closure, prior, ones)
    vote = (tuning.MILD_POWER * _log2_level(problem, overlap) * take(used, batch)).exp2()
    mild = Reliability(vote, vote[:, None], ones, ~steep, correlated)
    if not correlated.any():
        return replace(problem, reliability=mild)
    quality = _overlap(problem, triangles, closure, prior, overlap**tuning.NEARNESS_POWER)
    if problem.translation is not None:
        quality = quality * _shortness(problem, metric)
    return replace(problem, reliability=_weights_if_correlated(problem, quality, overlap, noise, mild))
