"""Positions from the edges' translations, given the rotations, and the edges whose translation is wrong.

With the rotations known, each edge gives the offset R_i t between two positions, and the problem is linear. Least
squares would spread a false loop closure over its long cycle, where it could not be seen. So edges are accepted
from a spanning tree outwards, each tested against the error that the accepted ones predict between its ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from ..groups import space_of
from ..linalg.laplacian import Laplacian
from ..linalg.segments import segment_max, segment_mean, segment_quantile, take, where
from ..linalg.sparse import difference, divergence
from ..linalg.topology import first_nodes, spanning_forest
from . import tuning
from .implicit import newton_step
from .noise import Noise, fit_noise
from .problem import Problem
from .refine import capped_weight
from .votes import odometry_odds

_TRACE = 1e-9  # The weight of an edge that is not accepted. It places what hangs on such edges alone.


@dataclass(frozen=True)
class _Offsets:
    """The edges with a translation, as a problem of their own."""

    problem: Problem
    edges: Tensor  # Their places in the whole problem.
    vector: Tensor  # (d, E): p_j − p_i, in units of
    unit: Tensor  # (G): each graph's typical translation.
    sigma: Tensor  # (G): the noise of a typical edge's rotation.

    @staticmethod
    def of(problem: Problem, rotations: Tensor, wanted: Tensor, sigma: Tensor) -> "_Offsets":
        """For the `wanted` edges (E) that have a translation, under `rotations` (C, N) with the noise `sigma` (G)."""
        assert problem.translation is not None
        edges = where(wanted & ~problem.translation[:, 0].isnan())
        graph, translation = problem.graph.select_edges(edges), problem.translation[edges].T
        length = translation.detach().norm(dim=0)
        unit = segment_quantile(length[length > 0], graph.edge_batch[length > 0], graph.num_graphs, 0.75).nan_to_num(1)
        vector = graph.group.rotate(take(rotations, graph.index[0]), translation) / take(unit, graph.edge_batch)
        return _Offsets(problem.select_edges(graph, edges), edges, vector, unit, sigma)

    @cached_property
    def variance(self) -> Tensor:
        """(E): over a typical translation's. It is larger on a long edge, and on one whose rotation is imprecise."""
        stated = self.problem.relative_variance.detach().clamp(1, tuning.MOST_RELATIVE_VARIANCE)
        return torch.maximum(stated, self.vector.detach().square().sum(0))

    @cached_property
    def propagated_error(self) -> Tensor:
        """(K, E): the errors of `vector` under a few simulated errors of the rotations, d rows for each."""
        problem, graph = self.problem, self.problem.graph
        weight = 1 / problem.relative_variance
        laplacian, dof, samples = problem.laplacian.factor(weight), graph.group.dof, tuning.PROPAGATION_SAMPLES
        noise = laplacian.probes(dof * samples) * (weight.sqrt() * take(self.sigma, graph.edge_batch))
        turn = laplacian.solve(divergence(graph.index, noise, graph.num_nodes).T, 1e-2).T
        turn = turn - take(segment_mean(turn, graph.component, graph.num_components), graph.component)
        matrices = graph.group.to_matrix(graph.group.exp(turn.reshape(dof, -1))).unflatten(0, (samples, -1))
        turned = (take(matrices.permute(0, 2, 3, 1).contiguous(), graph.index[0]) * self.vector).sum(2)
        return (turned - self.vector).flatten(0, 1)

    def force(self, weight: Tensor, positions: Tensor | None = None) -> Tensor:
        """(d, N): the negative gradient of least squares under `weight` (E), at `positions` (d, N) or at zero."""
        graph = self.problem.graph
        error = self.vector if positions is None else self.error(positions)
        return divergence(graph.index, error * -weight, graph.num_nodes)

    def error(self, positions: Tensor) -> Tensor:
        """(d, E): the residuals at `positions` (d, N)."""
        return self.vector + difference(self.problem.graph.index, positions)

    def fit(self, weight: Tensor, tolerance: float = 1e-6) -> tuple[Tensor, Laplacian]:
        """Positions (d, N) by least squares under `weight` (E), and the Laplacian of that."""
        laplacian = self.problem.laplacian.factor(weight)
        return laplacian.solve(self.force(weight).T, tolerance).T, laplacian


@dataclass(frozen=True)
class _Layout:
    """The least-squares fit to the accepted offsets, which must join all nodes that any offsets join."""

    offsets: _Offsets
    acceptance: Tensor  # (E): 1 on an edge that fitted when it was accepted, less on one that barely did, else 0.
    miss: Tensor  # (E): the squared residual.
    resistance: Tensor  # (E): the variance that the fit leaves between an edge's ends, over a typical edge's.
    redundancy: Tensor  # (E): 1 on an edge that is not accepted.
    propagated_error: Tensor  # (E): the squared residual that the errors of the rotations alone would cause.

    @staticmethod
    def of(offsets: _Offsets, acceptance: Tensor) -> "_Layout":
        """The fit to `offsets` under the weights `acceptance` (E)."""
        index, weight, propagated_error = (
            offsets.problem.graph.index,
            acceptance / offsets.variance + _TRACE,
            offsets.propagated_error,
        )
        positions, laplacian = offsets.fit(weight)
        moved = laplacian.solve(divergence(index, propagated_error * weight, len(positions.T)).T, 1e-2).T
        swayed = (propagated_error - difference(index, moved)).square().sum(0) / tuning.PROPAGATION_SAMPLES
        miss = offsets.error(positions).square().sum(0)
        return _Layout(offsets, acceptance, miss, laplacian.resistance(), laplacian.redundancy(), swayed)

    @property
    def accepted(self) -> Tensor:
        """(E): whether each edge's translation is part of this layout."""
        return self.acceptance > 0

    @cached_property
    def expected(self) -> Tensor:
        """(E): the variance of each residual, over that of a typical edge's error."""
        own = self.offsets.variance
        return torch.where(self.accepted, own * self.redundancy.clamp(min=1e-6), own + self.resistance)

    @cached_property
    def misfit(self) -> Tensor:
        """(E): the squared residuals, standardised to a typical edge's."""
        return self.miss / self.expected

    @cached_property
    def noise(self) -> Noise:
        """The translations' noise model. Residuals of over twice a typical translation are left out."""
        graph, count = self.offsets.problem.graph, self.redundancy * (self.misfit < 4)
        space, ones = space_of(graph.group.dim), torch.ones_like(count)
        return fit_noise(space, self.misfit, ones, count, graph.edge_batch, graph.num_graphs)[0]

    def z_score(self, variance: Tensor) -> Tensor:
        """(E): each residual in standard deviations per axis, if each graph's noise has this `variance` (G).

        It is infinite on accepted edges, and where the residual is gross: beyond noise, drift and slight mistakes.
        """
        graph = self.offsets.problem.graph
        sigmas = (
            self.miss / (take(variance, graph.edge_batch) * self.expected + self.propagated_error / graph.group.dim)
        ).sqrt()
        slight = self.miss.sqrt() < tuning.SLIGHT_MISS + tuning.DRIFT_PER_STEP * self.resistance
        return torch.where(~self.accepted & (slight | (sigmas < tuning.GROSS_SIGMAS)), sigmas, torch.inf)


def _forest(problem: Problem, preference: Tensor) -> Tensor:
    """(E): the trusted edges, and a spanning forest of them and the others of the highest `preference` (E)."""
    accepted = torch.zeros_like(preference, dtype=torch.bool) if problem.trusted is None else problem.trusted
    forest = spanning_forest(problem.graph.index, preference.masked_fill(accepted, torch.inf), problem.graph.num_nodes)
    return accepted.index_fill(0, forest, True)


def _grow(offsets: _Offsets, accepted: Tensor, most_variance: Tensor, first_sigmas: Sequence[float]) -> _Layout:
    """Add to the `accepted` edges (E) those that fit them: first, to tighten the test, those within `first_sigmas`.

    A forest with a wrong edge makes the noise seem wide, so it is taken to be at most `most_variance` (G).
    """
    graph, layout = offsets.problem.graph, _Layout.of(offsets, accepted.to(offsets.vector.dtype))
    for limit in chain(first_sigmas, repeat(1e30, tuning.GROWTH_ROUNDS)):
        z_score = layout.z_score(torch.minimum(layout.noise.variance, most_variance))
        if not z_score.isfinite().any():
            break
        if (z_score < limit).any():
            acceptance = capped_weight(layout.noise.at(graph.edge_batch), layout.misfit).clamp(
                min=tuning.LEAST_ACCEPTANCE
            )
            layout = _Layout.of(offsets, torch.where(z_score < limit, acceptance, layout.acceptance))
    return layout


def _least_absolute_misses(offsets: _Offsets, vote_weight: Tensor) -> Tensor:
    """(E): the residuals' lengths at about the least Σ `vote_weight` (E) · length, by Weiszfeld's iteration."""
    weight = vote_weight
    for floor in tuning.MISS_FLOORS:
        miss = offsets.error(offsets.fit(weight, 1e-4)[0]).norm(dim=0)
        weight = vote_weight / (miss + floor)
    return miss


def _run_share(problem: Problem) -> Tensor:
    """(E): one over the number of loop closures between the same two stretches of the path; 1 on other edges.

    A place that looks like another gives a run of false loop closures, which is one mistake.
    """
    graph, share = problem.graph, torch.ones_like(problem.graph.weight)
    if problem.capture is None or problem.time_gap is None:
        return share
    loops = where((problem.time_gap > tuning.FAR_GAP) & ~problem.capture.isnan().any(1))
    ends, size = problem.capture[loops].long().sort(1).values.T, torch.ones_like(loops)
    # A short run lies whole in a cell of one of these four grids.
    for shifts in product((0, tuning.STRETCH // 2), repeat=2):
        first, second = ((end + shift) // tuning.STRETCH for end, shift in zip(ends, shifts))
        cell = (graph.edge_batch[loops] * graph.num_nodes + first) * graph.num_nodes + second
        _, run, count = cell.unique(return_inverse=True, return_counts=True)
        size = torch.maximum(size, take(count, run))
    return share.index_copy(0, loops, 1 / size.to(share.dtype))


def _path_votes(problem: Problem, odometry: Tensor) -> Tensor:
    """(E): votes on a robot's path, from the odds (E) that each edge is `odometry`."""
    consecutive = 0 if problem.time_gap is None else problem.time_gap == 1
    return problem.tempered_weight * (1 + tuning.ODOMETRY_BONUS * (odometry / (1 + odometry) + consecutive))


def _dense_layout(offsets: _Offsets, vote_weight: Tensor) -> _Layout:
    """The layout of a graph with short cycles, where an L1 fit under `vote_weight` (E) shows the inliers."""
    miss = _least_absolute_misses(offsets, vote_weight.clamp(min=tuning.LEAST_VOTE))
    return _grow(
        offsets, _forest(offsets.problem, -miss) | (miss < tuning.CLOSE_MISS), torch.ones_like(offsets.unit), ()
    )


def _path_layout(offsets: _Offsets, vote_weight: Tensor, odometry: Tensor) -> _Layout:
    """The better of two layouts, since either start may hold an outlier.

    One grows from the tree of the highest `vote_weight` (E) and `odometry` odds (E), the other from the edges that an
    L1 fit suits best.
    """
    problem, graph = offsets.problem, offsets.problem.graph
    consecutive = torch.zeros_like(vote_weight) if problem.time_gap is None else problem.time_gap == 1
    preference = vote_weight.log() + odometry.log() / 2 + tuning.CONSECUTIVE_ODDS * consecutive
    first = _grow(offsets, _forest(problem, preference), torch.ones_like(offsets.unit), tuning.FIRST_SIGMAS)
    if first.accepted.all() and (first.noise.variance < tuning.PRECISE_SIGMA**2).all():
        return first
    along_path = _path_votes(problem, odometry) * _run_share(problem)
    vote_weight = torch.where(take(problem.path_like, graph.edge_batch), along_path, vote_weight).clamp(
        min=tuning.LEAST_VOTE
    )
    best_fitting = _forest(problem, -_least_absolute_misses(offsets, vote_weight))
    second = _grow(offsets, best_fitting, first.noise.variance, tuning.FIRST_SIGMAS)
    margin = problem.per_graph(vote_weight * (second.accepted.long() - first.accepted.long()))
    sharper = second.noise.variance * tuning.SHARPER**2 < first.noise.variance  # The first took mistakes for noise.
    wins = take((margin > 0) | sharper, graph.edge_batch)
    return _Layout.of(offsets, torch.where(wins, second.acceptance, first.acceptance)) if wins.any() else first


def _is_metric(layout: _Layout) -> Tensor:
    """(G): whether the translations in `layout` behave like offsets in one unit.

    Those of one length may be mere directions, and pass only if they close cycles, all of them and closely.
    """
    problem, graph = layout.offsets.problem, layout.offsets.problem.graph
    length, sigma = layout.offsets.vector.norm(dim=0), layout.noise.variance.sqrt()
    varied = problem.any_edge((length > 0) & ((length - 1).abs() > tuning.SAME_LENGTH))
    closed, tested = problem.per_graph(layout.redundancy * torch.stack([layout.accepted, layout.misfit < 4]))
    exact = (closed > 0.5) & (sigma < tuning.DIRECTION_SIGMA) & ~problem.any_edge(~layout.accepted & (length > 0))
    closing = (sigma < tuning.METRIC_SIGMA) & (closed + tuning.PRIOR_METRIC > tuning.METRIC_SHARE * tested)
    return torch.where(varied, closing, exact) & (segment_max(length, graph.edge_batch, graph.num_graphs) > 0)


class Placement(NamedTuple):
    metric: Tensor  # (G): whether the graph's translations are.
    misplaced: Tensor  # (E): the edges whose translation is wrong.
    variance: Tensor  # (G): of a right translation, per axis.
    disputed: Tensor  # (N): the ends of misplaced edges that may be right after all.


def _disputed(layout: _Layout, wrong: Tensor, odometry: Tensor) -> Tensor:
    """(E): the `wrong` edges on a robot's path whose fault could as well be another's.

    A run of false loop closures and one wrong step of odometry look alike, and each is one mistake. So rejected
    odometry is disputed, and so are rejected loop closures that would win if each of them had a vote.
    """
    offsets, problem = layout.offsets, layout.offsets.problem
    wrong = wrong & take(problem.path_like, problem.graph.edge_batch)
    if not wrong.any():
        return wrong
    on_path = odometry > 1 if problem.time_gap is None else problem.time_gap == 1
    rival = _least_absolute_misses(offsets, _path_votes(problem, odometry).clamp(min=tuning.LEAST_VOTE))
    return wrong & (on_path | (rival < tuning.DISPUTE_MISS * layout.miss.sqrt()))


def _place(offsets: _Offsets, vote_weight: Tensor, on_path: bool) -> Placement:
    """Test the `offsets` of graphs that are all `on_path`, or all not. `vote_weight` is on the original edges."""
    graph, votes = offsets.problem.graph, take(vote_weight, offsets.edges)
    votes = votes / take(segment_max(votes, graph.edge_batch, graph.num_graphs), graph.edge_batch)
    odometry = odometry_odds(offsets.problem) if on_path else None
    layout = _dense_layout(offsets, votes) if odometry is None else _path_layout(offsets, votes, odometry)
    metric = _is_metric(layout)
    wrong = ~layout.accepted & take(metric, graph.edge_batch)
    disputed = torch.zeros_like(graph.batch, dtype=torch.bool)
    if odometry is not None:
        disputed[graph.index[:, _disputed(layout, wrong, odometry)]] = True
    misplaced = torch.zeros_like(vote_weight, dtype=torch.bool).index_copy_(0, offsets.edges, wrong)
    return Placement(metric, misplaced, layout.noise.variance * offsets.unit.square() * metric, disputed)


def _may_be_path(problem: Problem) -> Tensor:
    """(G): whether a graph is thin, or has so few of all possible edges that some of its cycles may be long."""
    nodes, edges = problem.sizes
    return problem.path_like | (edges < tuning.FULL_SHARE / 2 * nodes.square())


def check_translations(
    problem: Problem, rotations: Tensor, inlier: Tensor, vote_weight: Tensor, sigma: Tensor
) -> Placement:
    """Test the translations of the edges whose rotation is an `inlier` (E), and has the noise `sigma` (G).

    Graphs that may be a robot's path are tested apart from the others, with more care.
    """
    on_path, found = _may_be_path(problem), []
    for kind in on_path.unique().tolist():
        offsets = _Offsets.of(problem, rotations, inlier & take(on_path == kind, problem.graph.edge_batch), sigma)
        found.append(_place(offsets, vote_weight, kind))
    return found[0] if len(found) == 1 else Placement(*map(torch.maximum, *found))


def _robust_weight(offsets: _Offsets, inlier: Tensor, variance: Tensor) -> Tensor:
    """(E): Cauchy weights for the `inlier` (E) offsets, under each graph's `variance` (G).

    They are rounded, so that small changes of the input do not move them.
    """
    graph = offsets.problem.graph
    weight = base = (inlier + _TRACE) * (-offsets.variance.log().round()).exp()
    threshold = take(variance / offsets.unit.square(), graph.edge_batch) * tuning.POSITION_SIGMAS**2
    for _ in range(tuning.POSITION_ROUNDS):
        miss = offsets.error(offsets.fit(weight)[0]).square().sum(0)
        weight = base * (-(miss * base / threshold).log1p().round()).exp()
    return weight


def find_positions(problem: Problem, rotations: Tensor, inlier: Tensor, placement: Placement) -> Tensor:
    """(N, d), differentiable: the positions under `rotations` (C, N), from the `inlier` edges (E).

    Each component's first node is at the origin. They are NaN where no translation reaches, or where `placement` found
    none metric.
    """
    wanted = take(placement.metric, problem.graph.edge_batch)
    tracked = _Offsets.of(problem, rotations, wanted, 0 * placement.variance)
    graph = tracked.problem.graph
    with torch.no_grad():
        offsets = replace(tracked, problem=tracked.problem.detach(), vector=tracked.vector.detach())
        weight = _robust_weight(offsets, take(inlier, tracked.edges), placement.variance)
        positions, laplacian = offsets.fit(weight, 1e-10)
    if tracked.vector.requires_grad:
        positions = positions + newton_step(tracked.force(weight, positions), lambda x: laplacian.solve(x.T, 1e-10).T)
    first = take(first_nodes(graph.component, graph.num_components), graph.component)
    positions = (positions - take(positions, first)) * take(tracked.unit, graph.batch)
    return positions.masked_fill(offsets.problem.degree == 0, torch.nan).T.contiguous()
