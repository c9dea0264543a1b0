"""How far an estimate can be believed."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.segments import segment_argmax, segment_mean, segment_sum, take
from ..linalg.topology import components
from . import tuning
from .noise import Noise
from .problem import Estimate, Problem, Reliability
from .refine import least_squares_step
from .rejoin import rigid_parts
from .shift import Doubt, shift_clusters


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
    return torch.where(freedom > 0.1, squares / (freedom * estimate.noise.group.dof), math.nan).sqrt()


def uneven_noise_scale(estimate: Estimate, redundancy: Tensor) -> Tensor:
    """Like `noise_scale`, but each edge counts once, not each cycle: a long cycle then speaks for all its edges."""
    problem = estimate.problem
    weight = (estimate.inlier & (redundancy > 1e-6)) * problem.sample_weight
    variance = estimate.misfit / (problem.relative_variance * redundancy.clamp(min=1e-6) * estimate.noise.group.dof)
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
    graph, group = a.problem.graph, noise.group
    change = group.misfit(group.residual(a.rotations, graph.index, group.between(b.rotations, graph.index)))
    limit = (tuning.ELSEWHERE_VARIANCES * noise.variance).clamp(min=tuning.ELSEWHERE**2)
    same = change < take(limit, graph.edge_batch)
    return outside_main_part(a.problem, components(graph.index[:, same], graph.num_nodes)[0])


def _drifting(estimate: Estimate) -> Tensor:
    """(N): the nodes that a lenient fit would turn far against the others.

    A chain of slightly biased edges drifts, and the longer edges that show it look like near misses.
    """
    graph, group, lenient = estimate.problem.graph, estimate.noise.group, estimate
    for _ in range(tuning.LENIENT_STEPS):
        weight = estimate.problem.fit_weight / (1 + lenient.misfit / tuning.LENIENT_SIGMA**2).square()
        lenient = least_squares_step(lenient, weight)[0]
    turn = group.log(group.mul(lenient.rotations, group.inv(estimate.rotations)))
    pull = torch.ones_like(turn[0])
    for _ in range(10):  # Weiszfeld's iteration takes off each component's median turn, which is gauge.
        total = segment_sum(torch.cat([pull[None], turn * pull]), graph.component, graph.num_components)
        turn = turn - take(total[1:] / total[0], graph.component)
        pull = (turn.square().sum(0) + 1e-6).rsqrt()
    return turn.square().sum(0) > tuning.DRIFT_ANGLE**2


def _weakly_held(estimate: Estimate, reliability: Reliability) -> Tensor:
    """(N): the nodes that no chain of accepted, well-overlapping edges joins to the main part."""
    problem, holds = estimate.problem, estimate.inlier & reliability.strong
    if problem.trusted is not None:
        holds |= problem.trusted
    return outside_main_part(problem, components(problem.graph.index[:, holds], problem.graph.num_nodes)[0])


def _hinging_on_order(estimate: Estimate, reliability: Reliability, vote_weight: Tensor) -> Tensor:
    """(N): the nodes that would have a far better-voted place, were the order of capture trusted less or more."""
    doubtful, trusted = torch.zeros_like(estimate.rotations[0], dtype=torch.bool), estimate.problem.trusted
    for other, lead in zip(reliability.other_votes.T, tuning.ORDER_LEADS):
        if not torch.equal(other, reliability.vote):
            votes = vote_weight / reliability.vote * other
            votes = votes if trusted is None else torch.where(trusted, vote_weight, votes)
            doubtful |= shift_clusters(estimate, votes)[1].rival_share > lead
    return doubtful


def doubt_correlated(estimate: Estimate, verdict: Verdict, vote_weight: Tensor) -> Verdict:
    """Add the doubts that are due where wrong edges agree, and closed cycles therefore prove little."""
    problem = estimate.problem
    if problem.reliability is None or not problem.correlated.any():
        return verdict
    doubtful = _weakly_held(estimate, problem.reliability) | _drifting(estimate)
    doubtful |= _hinging_on_order(estimate, problem.reliability, vote_weight)
    return replace(verdict, disputed=verdict.disputed | (doubtful & take(problem.correlated, problem.graph.batch)))


def judge(estimate: Estimate, redundancy: Tensor, doubt: Doubt) -> Verdict:
    problem, lead, parts = estimate.problem, evidence(estimate, redundancy), rigid_parts(estimate)
    # Trees and long thin loops can never show much. They pass if nothing in them disagrees.
    calm = ~problem.any_edge(estimate.belief < 0.5) & (estimate.noise.variance <= tuning.CALM_SIGMA**2)
    alone = take(torch.bincount(parts.label), parts.label) == 1
    loose = outside_main_part(problem, parts.label) | alone
    return Verdict(lead, (lead > 0) | calm, noise_scale(estimate, redundancy), loose, doubt.rival_angle, doubt.disputed)
