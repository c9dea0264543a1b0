"""Growing a set of translations that fit together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat

import torch
from torch import Tensor

from ...fit.reweighting import capped_weight
from ...groups import space_of
from ...linalg.segments import take
from ...linalg.sparse import difference
from ...linalg.topology import spanning_forest
from ...model import Noise, Problem, fit_noise
from .offsets import PROPAGATION_SAMPLES, TRACE, Offsets

# Lengths are in units of the graph's typical translation.
_CLOSE_MISS = 0.1  # In a graph with only short cycles, the edges that an L1 fit misses by less are accepted at once.
_CONSECUTIVE_ODDS = 20  # Puts the edges between consecutive captures into the first tree, before nearly all others.
# An edge is misplaced if it misses by _GROSS_SIGMAS times the predicted error, and also by more than _SLIGHT_MISS plus
# _DRIFT_PER_STEP for each edge on the way round. Drift adds up linearly.
# Under a heavy tail that nothing checks, as with a network's lengths, a miss may be _TAIL_LENIENCY times that.
_GROSS_SIGMAS, _SLIGHT_MISS, _DRIFT_PER_STEP, _TAIL_LENIENCY = 8, 0.4, 0.03, 20
_LEAST_ACCEPTANCE = 0.01  # Of the weight of an edge that fits, for one that was only just accepted.
_FIRST_SIGMAS = (1.5, 2, 3, 4)  # Edges that miss by less are accepted before the others.
_GROWTH_ROUNDS = 30  # Of accepting further edges into a layout, at most.


@dataclass(frozen=True)
class Layout:
    """The least-squares fit to the accepted offsets, which must join all nodes that any offsets join."""

    offsets: Offsets
    acceptance: Tensor  # (E): 1 on an edge that fitted when it was accepted, less on one that barely did, else 0.
    miss: Tensor  # (E): the squared residual.
    resistance: Tensor  # (E): the variance that the fit leaves between an edge's ends, over a typical edge's.
    redundancy: Tensor  # (E): 1 on an edge that is not accepted.
    propagated_error: Tensor  # (E): the squared residual that the errors of the rotations alone would cause.

    @staticmethod
    def of(offsets: Offsets, acceptance: Tensor) -> "Layout":
        """The fit to `offsets` under the weights `acceptance` (E)."""
        propagated = offsets.propagated_error  # First, as it factors the same Laplacian under other weights.
        positions, laplacian = offsets.fit(acceptance / offsets.variance + TRACE)
        moved = laplacian.integrate(propagated, 1e-2)
        swayed = (propagated + difference(laplacian.index, moved)).square().sum(0) / PROPAGATION_SAMPLES
        miss = offsets.error(positions).square().sum(0)
        return Layout(offsets, acceptance, miss, laplacian.resistance(), laplacian.redundancy(), swayed)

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

    def z_score(self) -> Tensor:
        """(E): each residual in standard deviations per axis.

        It is infinite on accepted edges, and where the residual is gross: beyond noise, drift and slight mistakes.
        """
        graph, variance = self.offsets.problem.graph, self.noise.variance
        sigmas = (
            self.miss / (take(variance, graph.edge_batch) * self.expected + self.propagated_error / graph.group.dim)
        ).sqrt()
        limit, unchecked = _SLIGHT_MISS + _DRIFT_PER_STEP * self.resistance, self.offsets.unchecked
        if unchecked is not None and unchecked.any():
            limit = torch.where(take(unchecked & self.noise.is_heavy, graph.edge_batch), _TAIL_LENIENCY * limit, limit)
        slight = self.miss.sqrt() < limit
        return torch.where(~self.accepted & (slight | (sigmas < _GROSS_SIGMAS)), sigmas, torch.inf)


def _forest(problem: Problem, preference: Tensor) -> Tensor:
    """(E): the trusted edges, and a spanning forest of them and the others of the highest `preference` (E)."""
    accepted = torch.zeros_like(preference, dtype=torch.bool) if problem.trusted is None else problem.trusted
    forest = spanning_forest(problem.graph.index, preference.masked_fill(accepted, torch.inf), problem.graph.num_nodes)
    return accepted.index_fill(0, forest, True)


def _grow(offsets: Offsets, accepted: Tensor, first_sigmas: Sequence[float]) -> Layout:
    """Add to the `accepted` edges (E) those that fit them: first, to tighten the test, those within `first_sigmas`."""
    graph, layout = offsets.problem.graph, Layout.of(offsets, accepted.to(offsets.vector.dtype))
    for limit in chain(first_sigmas, repeat(1e30, _GROWTH_ROUNDS)):
        z_score = layout.z_score()
        if not z_score.isfinite().any():
            break
        if (z_score < limit).any():
            acceptance = capped_weight(layout.noise.at(graph.edge_batch), layout.misfit).clamp(min=_LEAST_ACCEPTANCE)
            layout = Layout.of(offsets, torch.where(z_score < limit, acceptance, layout.acceptance))
    return layout


def dense_layout(offsets: Offsets, vote_weight: Tensor) -> Layout:
    """The layout of a graph with short cycles, where an L1 fit under `vote_weight` (E) shows the inliers."""
    miss = offsets.least_absolute_misses(vote_weight)
    return _grow(offsets, _forest(offsets.problem, -miss) | (miss < _CLOSE_MISS), ())


def path_layout(offsets: Offsets, vote_weight: Tensor, odometry: Tensor) -> Layout:
    """The layout of a graph with long cycles. It grows from the edges that order and `odometry` odds (E) favour."""
    problem = offsets.problem
    consecutive = 0 if problem.time_gap is None else problem.time_gap == 1
    preference = vote_weight.log() + odometry.log() / 2 + _CONSECUTIVE_ODDS * consecutive
    return _grow(offsets, _forest(problem, preference), _FIRST_SIGMAS)
