"""Where edges and gravity disagree: gravity wins if the fault shows in a node's edges, and loses if it strains all.

A photograph with a wrong focal length tilts all its edges alike, so they agree with each other against a right gravity.
But they agree more loosely than other edges do, and they miss it by a moderate angle. A failed sensor would miss by any
angle, and on a node whose edges are as good as the others.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...errors import of_graph, warn
from ...fit import Estimate, Fit
from ...fit.cluster_moves import FAR
from ...fit.normal import factor
from ...groups import upright
from ...linalg.segments import arange, segment_any, segment_max, take, weighted_mean, where
from ...model import GRAVITY, MEASURED, Known, Merged
from ...model.noise import SMALLEST_SIGMA, rounded
from .upright import turn_upright

_NEAR_TILT = math.radians(45)  # One uniform direction in seven is as near.
_NEAR_PER_FAR = 0.5  # Near misses of gravity must be this many for each far one: three times what chance gives.
_LOOSER, _LOOSER_SIGMAS = 1.5, 3  # The least ratio of mean misfits, and its margin in standard errors.


def _suspects(fit: Fit) -> Tensor:
    """(E): the rejected gravity that is near, in the graphs with too much of it for uniform failures."""
    problem = fit.problem
    rejected = problem.is_kind(GRAVITY) & ~fit.inlier
    near = rejected & (fit.at.misfit < _NEAR_TILT**2)
    near_count, far_count = problem.per_graph(torch.stack([near, rejected & ~near]).long())
    return near & take(near_count > _NEAR_PER_FAR * far_count, problem.graph.edge_batch)


def _have_loose_edges(fit: Fit, nodes: Tensor) -> Tensor:
    """(G): whether the edges of the `nodes` in a mask, taken together, fit clearly worse than the other edges."""
    problem, graph = fit.problem, fit.problem.graph
    misfit = graph.group.misfit(graph.residual(fit.rotations))
    near, theirs = problem.is_kind(MEASURED) & (misfit < FAR**2), nodes[graph.index].any(0)
    among, others = (
        weighted_mean(misfit / problem.relative_variance, (near & x).to(misfit), graph.edge_batch, graph.num_graphs)
        for x in (theirs, ~theirs)
    )
    return among > others * (_LOOSER + _LOOSER_SIGMAS * problem.per_graph((near & theirs).to(misfit)).rsqrt())


def _looseness(fit: Fit, right: Tensor) -> Tensor:
    """(E): `Fit.looseness`. The edges of a node are as noisy as the tilt by which they miss its `right` gravity (E)."""
    graph, measured = fit.problem.graph, fit.problem.is_kind(MEASURED)
    miss = segment_max(fit.at.misfit * right, graph.index[0], graph.num_nodes)[graph.index].amax(0)
    ratio = miss / take(fit.noise[MEASURED].widened().variance, graph.edge_batch)
    return rounded((ratio * measured).clamp(min=1))


def left_without_edges(fit: Fit) -> Tensor:
    """(N): the nodes whose gravity has overruled all their edges to other nodes, so that their heading is a guess."""
    problem, graph = fit.problem, fit.problem.graph
    if fit.looseness is None or fit.objective.uneven is None:
        return torch.zeros_like(graph.batch, dtype=torch.bool)
    overruled = segment_any(fit.objective.uneven & problem.is_kind(GRAVITY), graph.index[0], graph.num_nodes)
    kept = (fit.inlier & problem.is_kind(MEASURED) & ~overruled[graph.index].all(0)).repeat(2)
    return overruled & ~segment_any(kept, graph.index.flatten(), graph.num_nodes)


def overrule_edges(fit: Fit) -> Fit:
    """`fit` with such nodes turned upright and held to their gravity. Their edges still give them a heading."""
    graph, objective, suspects = fit.problem.graph, fit.objective, _suspects(fit)
    if not suspects.any():
        return fit
    nodes = segment_any(suspects, graph.index[0], graph.num_nodes)
    loose = _have_loose_edges(fit, nodes)
    if not loose.any():
        return fit
    right = suspects & take(loose, graph.edge_batch)
    upright = turn_upright(fit.problem, fit.rotations, arange(graph.num_nodes, graph.index), graph.num_nodes)
    return replace(
        fit,
        objective=replace(objective, uneven=right if objective.uneven is None else right | objective.uneven),
        rotations=torch.where(nodes & take(loose, graph.batch), upright, fit.rotations),
        looseness=_looseness(fit, right),
    )


@torch.no_grad()
def _strained(estimate: Estimate, fit: Fit) -> Tensor:
    """(G): whether the edges look clearly noisier in `fit` than their cycles show in `estimate`, which has no gravity.

    Both count each edge by its redundancy among the cycles, so that they agree even where the noise is uneven.
    """
    problem, graph = estimate.problem, estimate.problem.graph
    assert fit.redundancy is not None
    kept = estimate.inlier & problem.is_kind(MEASURED) & fit.inlier[: graph.num_edges]
    if fit.looseness is not None:  # Those that gravity has overruled were at fault themselves.
        kept = kept & (fit.looseness[: len(kept)] == 1)
    weight = estimate.inlier / problem.relative_variance
    shown = factor(problem, weight).redundancy() * kept
    bent = graph.group.misfit(graph.residual(fit.rotations)) * shown / fit.redundancy[: len(kept)].clamp(min=1e-6)
    free, bent, cycles = problem.per_graph(torch.stack([estimate.misfit * weight * kept, bent * weight, shown]))
    margin = _LOOSER + _LOOSER_SIGMAS * (graph.group.dof * cycles / 2).rsqrt()
    return (cycles > 1) & (bent > margin**2 * (free + cycles * SMALLEST_SIGMA**2))


def only_levelling(merged: Merged, estimate: Estimate, fit: Fit, gravity: Known, correlated: Tensor) -> Known | None:
    """Where `gravity` strains the edges: one direction in its place for each component, which only turns that upright.

    Errors that neighbours share, as from a car's acceleration, would pass for drift. None if no graph is strained.
    In a graph that is `correlated` (G), the edges do drift by more than their cycles show.
    """
    if not (strained := _strained(estimate, fit) & ~correlated).any():
        return None
    warn(
        f"gravity{of_graph(int(where(strained)[0]), len(strained))} would bend the answer further than the cycles of "
        "its edges allow, and so only sets its upright; is it disturbed by acceleration, or late? "
        "A mount that was fitted to it is then doubtful too",
        UserWarning,
    )
    apart, group = estimate.problem.graph, upright.SO3
    rotations = turn_upright(merged.problem, estimate.rotations, apart.component, apart.num_components)
    rotations, part = (
        take(merged.expand(rotations), gravity.nodes),
        apart.component[merged.representative[gravity.nodes]],
    )
    level = group.rotate(group.inv(rotations), upright.down(len(part), rotations))
    replaced, place = strained[merged.original.graph.batch[gravity.nodes]], arange(len(part), part)
    kept = ~replaced | (place == take(segment_max(place, part, apart.num_components), part))
    return Known(gravity.nodes[kept], torch.where(replaced, level, gravity.value)[:, kept])
