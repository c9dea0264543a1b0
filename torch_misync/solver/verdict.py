"""How far an estimate can be believed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.segments import segment_argmax, segment_mean, take
from ..linalg.topology import components
from . import tuning
from .noise import Noise
from .problem import Estimate, Problem
from .rejoin import rigid_parts
from .shift import Doubt


@dataclass(frozen=True)
class Verdict:
    evidence: Tensor  # Per graph: the log-likelihood over that of pure noise, with the rotations integrated out.
    plausible: Tensor  # Per graph: better than chance.
    sigma: Tensor  # Per graph: the noise of the accepted edges, free of the model's grid.
    loose: Tensor  # Per node: not tied by cycles of accepted edges to its component's main part.
    rival_angle: Tensor  # Per node: see `Doubt`.
    disputed: Tensor

    @property
    def contested(self) -> Tensor:
        return (self.rival_angle > tuning.ELSEWHERE) | self.disputed

    def scatter(self, graphs: Tensor, nodes: Tensor, part: "Verdict") -> "Verdict":
        """With `part` in place of the graphs and nodes in these masks."""
        masks = graphs, graphs, graphs, nodes, nodes, nodes
        return Verdict(*map(Tensor.masked_scatter, vars(self).values(), masks, vars(part).values()))

    def where(self, keep: Tensor, batch: Tensor, other: "Verdict") -> "Verdict":
        masks = keep, keep, keep, *[take(keep, batch)] * 3
        return Verdict(*map(torch.where, masks, vars(self).values(), vars(other).values()))


def evidence(estimate: Estimate, redundancy: Tensor) -> Tensor:
    """Laplace's approximation. The entropy of the leverages bounds the Laplacian's log-determinant."""
    problem, graph, model = estimate.problem, estimate.problem.graph, estimate.edge_noise
    right = segment_mean(estimate.belief, graph.edge_batch, graph.num_graphs).clamp(1e-6, 1 - 1e-6)
    right = take(right, graph.edge_batch)
    likelihood = torch.logaddexp(right.log() + model.log_density(estimate.misfit), (1 - right).log())
    entropy = torch.special.entr(redundancy) + torch.special.entr(1 - redundancy)
    freedom = (1 - redundancy) * model.peak + graph.group.dof / 2 * entropy
    return problem.per_graph((likelihood - freedom) * problem.sample_weight)


def noise_scale(estimate: Estimate, redundancy: Tensor) -> Tensor:
    """The root mean square error per axis of the accepted edges; NaN where they close no cycle."""
    problem = estimate.problem
    weight = estimate.inlier * problem.sample_weight
    squares, freedom = problem.per_graph(
        weight * torch.stack([estimate.misfit / problem.relative_variance, redundancy])
    )
    return torch.where(freedom > tuning.LEAST_FREEDOM, squares / (freedom * estimate.group.dof), math.nan).sqrt()


def uneven_noise_scale(estimate: Estimate, redundancy: Tensor) -> Tensor:
    """Like `noise_scale`, but each edge counts once, not each cycle: a long cycle then speaks for all its edges."""
    problem = estimate.problem
    weight = (estimate.inlier & (redundancy > 1e-6)) * problem.sample_weight
    variance = estimate.misfit / (problem.relative_variance * redundancy.clamp(min=1e-6) * estimate.group.dof)
    total, count = problem.per_graph(torch.stack([weight * variance, weight]))
    return (total / count).sqrt()


def outside_main_part(problem: Problem, label: Tensor) -> Tensor:
    """The nodes that are not in their component's largest part, or in the one with its fixed nodes."""
    graph, size = problem.graph, take(torch.bincount(label), label)
    if problem.anchors is not None:
        size[problem.anchors] = graph.num_nodes + 1
    return label != take(take(label, segment_argmax(size, graph.component, graph.num_components)), graph.component)


def disagreement(a: Estimate, b: Estimate, noise: Noise) -> Tensor:
    """The nodes that two estimates place differently, beyond `ELSEWHERE` and beyond the noise."""
    graph, group = a.problem.graph, a.group
    change = group.misfit(group.residual(a.rotations, graph.index, group.between(b.rotations, graph.index)))
    limit = (tuning.ELSEWHERE_VARIANCES * noise.variance).clamp(min=tuning.ELSEWHERE**2)
    same = change < take(limit, graph.edge_batch)
    return outside_main_part(a.problem, components(graph.index[:, same], graph.num_nodes)[0])


def judge(estimate: Estimate, redundancy: Tensor, doubt: Doubt) -> Verdict:
    problem, lead, parts = estimate.problem, evidence(estimate, redundancy), rigid_parts(estimate)
    # Trees and long thin loops can never show much. They pass if nothing in them disagrees.
    calm = ~problem.any_edge(estimate.belief < 0.5) & (estimate.noise.variance <= tuning.CALM_SIGMA**2)
    alone = take(torch.bincount(parts.label), parts.label) == 1
    loose = outside_main_part(problem, parts.label) | alone
    return Verdict(lead, (lead > 0) | calm, noise_scale(estimate, redundancy), loose, doubt.rival_angle, doubt.disputed)
