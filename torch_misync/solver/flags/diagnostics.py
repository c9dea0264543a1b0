"""Diagnostics: how far an estimate can be believed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...fit import Estimate
from ...fit.reweighting import noise_scale
from ...linalg.segments import segment_argmax, segment_mean, take
from ...linalg.topology import components
from ...model import Noise, Problem
from ...model.noise import ELSEWHERE
from .ambiguity import Ambiguity

_ELSEWHERE_VARIANCES = 25  # Answers within this many σ² count as the same, however far apart.
_CLEAN_SIGMA = math.radians(20.1)  # A graph without rejected edges passes up to this noise.


@dataclass(frozen=True)
class Diagnostics:
    evidence: Tensor  # Per graph: the log Bayes factor against pure noise.
    significant: Tensor  # Per graph: better than chance.
    sigma: Tensor  # Per graph: the noise of the accepted edges, free of the model's grid.
    weakly_connected: Tensor  # Per node: not tied by cycles of accepted edges to its component's main part.
    ambiguity: Ambiguity

    @property
    def ambiguous(self) -> Tensor:
        """(N): whether a node has an alternative place that cannot be ruled out."""
        return (self.ambiguity.angle > ELSEWHERE) | self.ambiguity.disputed

    def doubting(self, more: Ambiguity) -> "Diagnostics":
        return replace(self, ambiguity=self.ambiguity.joined(more))

    def _combined(
        self, combine: Callable[[Tensor, Tensor, Tensor], Tensor], graphs: Tensor, nodes: Tensor, other: "Diagnostics"
    ) -> "Diagnostics":
        """With each tensor replaced by `combine`(it, the mask `graphs` or `nodes`, that of `other`)."""
        mine, theirs = ((x.evidence, x.significant, x.sigma, x.weakly_connected, *x.ambiguity) for x in (self, other))
        evidence, significant, sigma, weak, *ambiguity = map(combine, mine, [graphs] * 3 + [nodes] * 4, theirs)
        return Diagnostics(evidence, significant, sigma, weak, Ambiguity(*ambiguity))

    def scatter(self, graphs: Tensor, nodes: Tensor, part: "Diagnostics") -> "Diagnostics":
        """With `part` in place of the entries in the masks `graphs` (G) and `nodes` (N)."""
        return self._combined(Tensor.masked_scatter, graphs, nodes, part)

    def where(self, keep: Tensor, batch: Tensor, other: "Diagnostics") -> "Diagnostics":
        """This for the graphs in the mask `keep` (G), and `other` for the rest. `batch` (N) gives each node's graph."""
        return self._combined(Tensor.where, keep, take(keep, batch), other)


class Candidate(NamedTuple):
    """A local optimum of the score."""

    estimate: Estimate
    diagnostics: Diagnostics

    def exclusive(self) -> "Candidate":
        """With one hypothesis for each edge. Two that agree may have passed for a cycle."""
        if (estimate := self.estimate.exclusive()) is self.estimate:
            return self
        return Candidate(estimate, replace(self.diagnostics, weakly_connected=_weakly_connected(estimate)))

    def where(self, keep: Tensor, other: "Candidate") -> "Candidate":
        """This for the graphs in the mask `keep` (G), and `other` for the rest, under this one's objective."""
        objective, graph = self.estimate.objective, self.estimate.problem.graph
        none = torch.zeros_like(graph.weight, dtype=torch.bool)
        mine, theirs = (none if x.uneven is None else x.uneven for x in (objective, other.estimate.objective))
        objective = replace(objective, uneven=torch.where(take(keep, graph.edge_batch), mine, theirs))
        estimate = replace(self.estimate.where(keep, other.estimate), objective=objective)
        return Candidate(estimate, self.diagnostics.where(keep, graph.batch, other.diagnostics))


def evidence(estimate: Estimate, redundancy: Tensor) -> Tensor:
    """(G): the log Bayes factor of `estimate` against pure noise, by Laplace's approximation.

    The entropy of the edges' `redundancy` (E) bounds the Laplacian's log-determinant.
    """
    problem, graph, model = estimate.problem, estimate.problem.graph, estimate.edge_noise
    right = segment_mean(estimate.inlier_probability, graph.edge_batch, graph.num_graphs).clamp(1e-6, 1 - 1e-6)
    right = take(right, graph.edge_batch)
    likelihood = torch.logaddexp(right.log() + model.log_density(estimate.misfit), (1 - right).log())
    entropy = torch.special.entr(redundancy) + torch.special.entr(1 - redundancy)
    freedom = (1 - redundancy) * model.peak + graph.group.dof / 2 * entropy
    return problem.per_graph((likelihood - freedom) * problem.sample_weight)


def outside_main_part(problem: Problem, label: Tensor) -> Tensor:
    """(N): the nodes whose part `label` (N) is not their component's largest, or the one with its fixed nodes."""
    graph, size = problem.graph, take(torch.bincount(label), label)
    if problem.anchors is not None:
        size[problem.anchors] = graph.num_nodes + 1
    return label != take(take(label, segment_argmax(size, graph.component, graph.num_components)), graph.component)


def differing_edges(a: Estimate, b: Estimate, noise: Noise) -> Tensor:
    """(E): where two estimates' relative rotations differ by over `ELSEWHERE`, and beyond the `noise`."""
    graph, group = a.problem.graph, a.group
    change = group.misfit(group.residual(a.rotations, graph.index, group.between(b.rotations, graph.index)))
    limit = (_ELSEWHERE_VARIANCES * noise.variance).clamp(min=ELSEWHERE**2)
    return change > take(limit, graph.edge_batch)


def disagreement(a: Estimate, b: Estimate, noise: Noise) -> Ambiguity:
    """`b` as a rival of `a`, on the nodes that it places differently."""
    graph, group, same = a.problem.graph, a.group, ~differing_edges(a, b, noise)
    differs = outside_main_part(a.problem, components(graph.index[:, same], graph.num_nodes)[0])
    common = segment_argmax((~differs).long(), graph.component, graph.num_components)
    turn = group.mul(group.inv(graph.fix_gauge(a.rotations, common)), graph.fix_gauge(b.rotations, common))
    return Ambiguity(math.pi * differs.to(turn.dtype), torch.zeros_like(differs), turn * differs)


def _weakly_connected(estimate: Estimate) -> Tensor:
    label = estimate.rigid_parts.label
    return outside_main_part(estimate.problem, label) | (take(torch.bincount(label), label) == 1)


def diagnose(estimate: Estimate, redundancy: Tensor, ambiguity: Ambiguity) -> Diagnostics:
    """The evidence, noise and doubts of `estimate`, from its `redundancy` (E) and the cluster move's `ambiguity`."""
    problem, log_factor = estimate.problem, evidence(estimate, redundancy)
    # Trees and long thin loops can never show much. They pass if nothing in them disagrees.
    clean = ~problem.any_edge(estimate.inlier_probability < 0.5) & (estimate.noise.variance <= _CLEAN_SIGMA**2)
    return Diagnostics(
        log_factor,
        (log_factor > 0) | clean,
        noise_scale(problem, estimate.inlier, estimate.misfit, redundancy, estimate.group.dof),
        _weakly_connected(estimate),
        ambiguity,
    )
