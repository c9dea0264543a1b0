"""How far an estimate can be believed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.segments import segment_argmax, segment_mean, take
from .problem import Estimate, Problem
from .rejoin import rigid_parts

ELSEWHERE = math.radians(10)  # Answers closer than this are no rivals.


@dataclass(frozen=True)
class Verdict:
    evidence: Tensor  # Per graph: the log-likelihood over that of pure noise, with the rotations integrated out.
    plausible: Tensor  # Per graph: better than chance.
    sigma: Tensor  # Per graph: the noise of the accepted edges, free of the model's grid.
    loose: Tensor  # Per node: not tied by cycles of accepted edges to its component's main part.
    rival: Tensor  # Per node: the angle to another place that fits about as well, or 0.

    @property
    def contested(self) -> Tensor:
        return self.rival > ELSEWHERE

    def scatter(self, graphs: Tensor, nodes: Tensor, part: "Verdict") -> "Verdict":
        """With `part` in place of the graphs and nodes in these masks."""
        masks = graphs, graphs, graphs, nodes, nodes
        return Verdict(*map(Tensor.masked_scatter, vars(self).values(), masks, vars(part).values()))

    def where(self, keep: Tensor, batch: Tensor, other: "Verdict") -> "Verdict":
        masks = keep, keep, keep, take(keep, batch), take(keep, batch)
        return Verdict(*map(torch.where, masks, vars(self).values(), vars(other).values()))


def evidence(estimate: Estimate, redundancy: Tensor) -> Tensor:
    """Laplace's approximation. The entropy of the leverages bounds the Laplacian's log-determinant."""
    problem, graph, model = estimate.problem, estimate.problem.graph, estimate.edge_noise
    right = segment_mean(estimate.belief, graph.edge_batch, graph.num_graphs).clamp(1e-6, 1 - 1e-6)
    right = take(right, graph.edge_batch)
    likelihood = torch.logaddexp(right.log() + model.log_ratio(estimate.misfit), (1 - right).log())
    entropy = torch.special.entr(redundancy) + torch.special.entr(1 - redundancy)
    freedom = (1 - redundancy) * model.peak + graph.group.dof / 2 * entropy
    return problem.per_graph((likelihood - freedom) * problem.trust.clamp(max=1))


def noise_scale(estimate: Estimate, redundancy: Tensor) -> Tensor:
    """The root mean square error per axis of the accepted edges; NaN where they close no cycle."""
    problem = estimate.problem
    weight = estimate.inlier * problem.trust.clamp(max=1)
    squares, freedom = problem.per_graph(weight * torch.stack([estimate.misfit / problem.spread, redundancy]))
    return torch.where(freedom > 0.1, squares / (freedom * estimate.noise.group.dof), math.nan).sqrt()


def outside_main_part(problem: Problem, label: Tensor) -> Tensor:
    """The nodes that are not in their component's largest part, or in the one with its fixed nodes."""
    graph, size = problem.graph, take(torch.bincount(label), label)
    if problem.anchors is not None:
        size[problem.anchors] = graph.num_nodes + 1
    return label != take(take(label, segment_argmax(size, graph.component, graph.num_components)), graph.component)


def judge(estimate: Estimate, redundancy: Tensor, rival: Tensor) -> Verdict:
    problem, lead, parts = estimate.problem, evidence(estimate, redundancy), rigid_parts(estimate)
    # Trees and long thin loops can never show much. They pass if nothing in them disagrees.
    calm = ~problem.any_edge(estimate.belief < 0.5) & (estimate.noise.variance <= math.radians(20.1) ** 2)
    alone = take(torch.bincount(parts.label), parts.label) == 1
    loose = outside_main_part(problem, parts.label) | alone
    return Verdict(lead, (lead > 0) | calm, noise_scale(estimate, redundancy), loose, rival)
