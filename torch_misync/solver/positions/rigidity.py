"""Which positions the links determine. Directions and windows leave lengths open, so being connected is not enough."""

from dataclasses import replace

import torch
from torch import Tensor

from ...fit import Cost, Poses
from ...linalg.segments import random_signs, segment_any, segment_argmax, segment_sum, take, where
from ...linalg.sparse import degrees, difference
from ...linalg.topology import components
from .costs import WIDTH_SIGMAS, Model, measured_terms, priors
from .links import DIRECTION, WINDOW, Links
from .offsets import TRACE

_PROBES, _YIELDS = 4, 0.01  # Random pulls on the priors, and the share of a pull by which a free length follows it.


def _on_one_line(links: Links, kept: Tensor, variance: Tensor) -> Tensor:
    """(N): the nodes whose `kept` links (L) are all directions, and parallel within their `variance` (L)."""
    graph, weight = links.graph, kept * links.precision
    outer = (links.vector[:, None] * links.vector).flatten(0, 1)
    total, noise, others = degrees(
        graph.index, torch.stack([weight, kept * variance, weight * (links.kind != DIRECTION)]), graph.num_nodes
    )
    scatter = degrees(graph.index, outer * weight, graph.num_nodes) / total
    return (others == 0) & ~((1 - scatter.square().sum(0)) / 2 > WIDTH_SIGMAS**2 * noise / total)


def _strains(links: Links, model: Model, poses: Poses) -> Tensor:
    """(probes, L): by what share each link stretches when the priors on lengths and scales pull at random.

    All links of a rigid part stretch alike.
    """
    graph, pulled = links.graph, priors(links, poses)
    here = Cost(links.problem, [*measured_terms(links, model), *pulled]).at(poses)
    matrix, offset, strains = here.normal_matrix(), difference(graph.index, poses.positions), []
    slope = offset / offset.square().sum(0).clamp(min=TRACE)
    for pull in random_signs(_PROBES, links.precision):
        still = [x._replace(gradient=0 * x.gradient) for x in here.errors[: -len(pulled)]]
        moved = [
            x._replace(gradient=pull * (slope if x.metric is not None else 1 + 0 * x.gradient))
            for x in here.errors[-len(pulled) :]
        ]
        step = matrix.solve(replace(here, errors=[*still, *moved]).force.T, 1e-6).T
        strain = (slope * difference(graph.index, step[-len(offset) :])).sum(0) * (links.kind == DIRECTION)
        strains.append(torch.where(links.kind == WINDOW, take(step[0], graph.index[0]), strain))
    return torch.stack(strains)


def rigid_links(links: Links, model: Model, poses: Poses, kept: Tensor, variance: Tensor, fixed: Tensor) -> Tensor:
    """(L): those of the `kept` links (L) that are one rigid body with the main part of their component.

    That part is the one with the most `fixed` nodes (N), or else the largest. `variance` (L) is the directions' noise.
    """
    graph, count = links.graph, links.graph.num_nodes
    kept = kept & ~_on_one_line(links, kept, variance)[graph.index].any(0)
    strain = _strains(replace(links, precision=links.precision * (kept + TRACE)), model, poses)
    # A node stretches as its surest link does: one of a known length, or else a long one.
    merit = torch.where(links.kind == DIRECTION, difference(graph.index, poses.positions).norm(dim=0), 1 / TRACE)
    surest = segment_argmax((merit * links.precision * kept).repeat(2), graph.index.flatten(), count) % graph.num_edges
    alike = kept & ((strain[:, None] - take(strain, surest)[:, graph.index]).square().mean(0) < _YIELDS**2)  # (2, L)
    label, parts = components(take(graph.index, where(alike.all(0))), count)
    size = take(segment_sum(1 + count * fixed, label, parts), label)
    size = size * segment_any(alike.flatten(), graph.index.flatten(), count)
    main = label == take(take(label, segment_argmax(size, graph.component, graph.num_components)), graph.component)
    return (alike & main[graph.index]).any(0)
