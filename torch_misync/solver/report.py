"""From the solver's last state to a `Solution`, on the nodes and edges as the user listed them."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..fit import Estimate, Fit, Objective
from ..graph import Listing
from ..linalg.segments import segment_any, take
from ..losses import LossLike
from ..model import GRAVITY, MEASURED, PRIOR, Merged, Problem, tied_components
from ..status import CHANCE, NO_EDGE, UNSETTLED
from .flags.diagnostics import Candidate
from .flags.rivals import rival_fields
from .positions.locate import Located
from .positions.placement import Placement
from .priors.overruling import left_without_edges
from .solution import Solution, tensors_in

_WIDEST_SIGMA = math.radians(25)  # Priors that scatter more, by over 40° in all, are wrong and not noisy,
_STATED_SLACK = 1.5  # unless that is within this factor of the σ that was stated for them.


class Found(NamedTuple):
    """The solver's state, on the merged problem."""

    candidate: Candidate  # Of the search.
    order: Tensor  # (G): the highest that it used.
    votes: Tensor  # (E): those of the search,
    rating: Tensor  # (E): and its `spectral_weight`.
    few_cycles: Tensor  # (G): see `Strategy`.
    correlated: Tensor  # (G): whether the edges' errors agree with each other.
    fit: Fit
    placement: Placement | None = None  # On the whole problem, once its translations have been tested.
    settled: Tensor | None = None  # (G): whether the final fits converged, once they have been made.

    def after_fit(self, settled: Tensor) -> "Found":
        """After one more fit, which has `settled` (G) or not."""
        return self._replace(settled=settled if self.settled is None else settled & self.settled)

    @property
    def sigma(self) -> Tensor:
        """(G): `Solution.noise_scale`."""
        fit, sigma = self.fit, self.candidate.diagnostics.sigma
        if fit.problem.sigma is not None:
            return fit.problem.sigma
        return sigma if fit.calibrated is None else torch.where(fit.calibrated, fit.noise_scale(MEASURED), sigma)


@torch.no_grad()
def judge_edges(merged: Merged, found: Found, loss: LossLike) -> tuple[Tensor, Tensor]:
    """For each edge of the original problem: whether it is an inlier, and its weight in the final fit.

    Edges within a frame, or between fixed nodes, had no part in that fit, and are judged by its noise.
    """
    fit, original = found.fit, merged.original
    inlier, precision = fit.inlier, fit.weigh(loss)(fit.at.misfit)
    if fit.problem.kind is None and len(inlier) == original.graph.num_edges:
        return inlier, precision
    outside = Estimate.at(Objective(original), merged.expand(fit.rotations))
    outside = replace(
        outside, noise=fit.noise[MEASURED].where(~found.candidate.diagnostics.sigma.isnan(), outside.noise)
    )
    weight = original.relative_weight * outside.edge_noise.weight(outside.misfit)
    return merged.to_origin(inlier, MEASURED, outside.inlier), merged.to_origin(precision, MEASURED, weight)


def _node_precision(merged: Merged, found: Found, kind: int, stated: bool, loss: LossLike) -> Tensor:
    """(N): 1/σ² of each accepted prior or gravity, else 0.

    Where nothing shows their noise, it is as their κ says if that was `stated`, and else that of the measured edges.
    """
    fit, none = found.fit, torch.zeros_like(merged.offset[0])
    if kind not in fit.noise:
        return none
    problem, graph = fit.problem, fit.problem.graph
    sigma, fallback = take(fit.noise_scale(kind).clamp(min=1e-12), graph.edge_batch), fit.noise[MEASURED].variance
    assumed = 2 * graph.kappa if stated and graph.kappa is not None else 1 / take(fallback, graph.edge_batch)
    precision = torch.where(sigma.isnan(), assumed, sigma**-2 / problem.relative_variance)
    too_wide = (sigma > _WIDEST_SIGMA) & ~((precision > assumed / _STATED_SLACK**2) & stated)
    accepted = fit.inlier if loss == "quadratic" else fit.inlier & ~too_wide
    return merged.to_origin(precision * accepted, kind, none)


def _flags(merged: Merged, found: Found) -> tuple[Tensor, Tensor]:
    """Which nodes (N) are doubtful, and which graphs (G) are ambiguous."""
    graph, diagnostics = merged.searched.graph, found.candidate.diagnostics
    ambiguous, problem = diagnostics.ambiguous, found.fit.problem
    if merged.knowledge.prior is not None:  # If the world could lie elsewhere, so could all that priors tie to it.
        unsettled = segment_any(ambiguous[: merged.worlds], graph.component[: merged.worlds], graph.num_components)
        has_priors = problem.any_edge(problem.is_kind(PRIOR))
        ambiguous = ambiguous | (take(unsettled, graph.component) & take(has_priors, graph.batch))
    if found.placement is not None:
        ambiguous = ambiguous | segment_any(found.placement.disputed, merged.representative, graph.num_nodes)
    loose = diagnostics.weakly_connected | left_without_edges(found.fit)
    doubtful = take(loose | ambiguous | take(~diagnostics.significant, graph.batch), merged.representative)
    return doubtful & (merged.representative >= merged.worlds), segment_any(ambiguous, graph.batch, graph.num_graphs)


def _status(listing: Listing, found: Found) -> Tensor:
    """(G). A graph whose edges all have no weight fails, unless something else ties its nodes."""
    assert found.settled is not None
    graph, (i, j) = listing.graph, listing.index
    has_edges = segment_any(i != j, take(graph.batch, i), graph.num_graphs)
    counts = (torch.bincount(x.edge_batch, minlength=graph.num_graphs) for x in (graph, found.fit.problem.graph))
    status = UNSETTLED * ~found.settled + CHANCE * ~found.candidate.diagnostics.significant
    return status + NO_EDGE * (has_edges & (sum(counts) == 0))


def position_fields(
    listing: Listing, problem: Problem, rotations: Tensor, positions: Tensor, misplaced: Tensor
) -> dict[str, Tensor]:
    """The fields of `Solution` on the `positions` (N, d), for spinors `rotations` and the `misplaced` edges (E)."""
    graph, (start, end) = problem.graph, positions.detach()[problem.graph.index]
    translation = torch.full_like(start, torch.nan) if problem.translation is None else problem.translation.detach()
    offset = graph.group.rotate(take(rotations.detach(), graph.index[0]), translation.T).T
    return {
        "positions": positions,
        "edge_translation_residual": listing.to_input_order((end - start - offset).norm(dim=1), torch.nan),
        "edge_misplaced": listing.to_input_order(misplaced, False),
    }


def with_positions(
    solution: Solution, listing: Listing, problem: Problem, rotations: Tensor, located: Located
) -> Solution:
    """`solution`, whose rotations are the spinors `rotations`, with what has been `located`."""
    assert solution.status is not None
    positions = located.positions.masked_fill(~located.determined[:, None], torch.nan)
    fields, status = (
        position_fields(listing, problem, rotations, positions, located.misplaced),
        solution.status | UNSETTLED * ~located.settled,
    )
    inlier = solution.edge_inlier & ~fields["edge_misplaced"]
    return replace(solution, **fields, edge_inlier=inlier, status=status, converged=status == 0)


def _knowledge_fields(merged: Merged, found: Found, loss: LossLike) -> dict[str, Tensor]:
    """The fields of `Solution` on fixed nodes, priors and gravity, as far as those were given."""
    fields, knowledge = {}, merged.knowledge
    if knowledge.fixed is not None:
        fields["node_fixed"] = merged.representative < merged.worlds
    if knowledge.prior is not None:
        fields["prior_precision"] = _node_precision(merged, found, PRIOR, knowledge.prior_kappa is not None, loss)
    if knowledge.gravity is not None:
        fields["gravity_precision"] = _node_precision(merged, found, GRAVITY, False, loss)
    return fields


def report(listing: Listing, merged: Merged, found: Found, rotations: Tensor, loss: LossLike) -> Solution:
    """The `Solution` on the edges of `listing`, without its positions.

    Args:
        merged: The problem that was solved.
        found: The solver's last state.
        rotations: Spinors (C, N) of the original nodes, in the final gauge and with their gradient.
        loss: That of the final fit.
    """
    group, component, status = listing.graph.group, tied_components(merged), _status(listing, found)
    inlier, precision = judge_edges(merged, found, loss)
    if found.placement is not None:
        inlier = inlier & ~found.placement.misplaced
    (doubtful, ambiguous), (estimate, diagnostics) = _flags(merged, found), found.candidate
    between = torch.where(listing.joined(component), group.between(rotations, listing.index), listing.rot)
    return Solution(
        rotations=group.to_matrix(rotations),
        component=component,
        node_doubtful=doubtful,
        edge_rot=group.to_matrix(between),
        edge_residual=group.angle(group.mul(group.inv(between), listing.rot)) * ~listing.padding,
        edge_inlier=listing.to_input_order(inlier, False),
        edge_precision=listing.to_input_order(precision, 0),
        converged=status == 0,
        status=status,
        ambiguous=ambiguous,
        noise_scale=found.sigma,
        order=found.order,
        **_knowledge_fields(merged, found, loss),
        **rival_fields(listing, merged, estimate, diagnostics.ambiguity.turn, found.votes, rotations),
    )


def one_per_edge(listing: Listing, solution: Solution) -> Solution:
    """From a row for each hypothesis to that of each edge's best one."""
    if not listing.hypotheses:
        return solution
    rows, choice = listing.choose(solution.edge_residual, solution.edge_inlier)
    fields = {name: x[rows] for name, x in tensors_in(solution).items() if name.startswith("edge_")}
    return replace(solution, **fields, edge_choice=choice)
