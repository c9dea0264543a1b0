"""One solve from end to end: search, converge under the chosen loss, and report."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..checks import Listing
from ..linalg.segments import segment_any, take
from ..losses import LossLike, _resolve
from .fixed import Merged, merge_fixed, restore
from .implicit import attach_gradient
from .noise import Noise
from .polish import Weigh, polish
from .problem import Estimate, Problem
from .refine import refit
from .search import search
from .solution import Solution
from .starts import from_relaxation, from_rotations, residual_noise
from .verdict import Verdict, judge


@dataclass(frozen=True)
class Options:
    """See `solve`. Tensors are checked, per measurement, and spinors where they are rotations."""

    loss: LossLike = "auto"
    lmax: int = 8
    backend: str = "auto"
    tolerance: float | None = None
    noise_scale: Tensor | None = None
    trusted: Tensor | None = None
    fixed: tuple[Tensor, Tensor] | None = None  # Nodes and their rotations.
    initial: tuple[Tensor, Tensor] | None = None  # Rotations, and which of them are known.
    skip: frozenset[str] = frozenset()  # Stages of the search to leave out.


def _weigh(problem: Problem, noise: Noise, loss: LossLike) -> Weigh:
    """Each edge's least-squares weight as a function of its misfit; 1/σ² on an edge that fits."""
    model = problem.edge_noise(noise)
    if loss == "auto":
        return model.weight
    named = _resolve(loss)
    square = named.policy(0.5 / model.variance, noise.group.dim).square()
    level = model.variance * named.slope(noise.variance.new_zeros(1))

    def weigh(misfit: Tensor) -> Tensor:
        misfit = misfit if problem.trusted is None else misfit * ~problem.trusted
        return named.slope(2 * misfit / square) / level

    return weigh


def _find(problem: Problem, options: Options, merged: Merged | None) -> tuple[Estimate, Verdict, Tensor]:
    graph, start = problem.graph, None
    if options.initial is not None:
        rotations, known = options.initial
        if merged is not None:
            rotations = graph.group.mul(rotations, graph.group.inv(merged.known))
        start = from_rotations(problem, rotations, known)
    if options.loss != "quadratic":
        answer, order = search(problem, options.lmax, start, options.skip)
        return answer.estimate, answer.verdict, order

    rotations = from_relaxation(problem) if start is None else start.rotations
    rotations, _ = polish(problem, rotations, lambda misfit: 1 / problem.spread, 1e-4)
    estimate, redundancy = refit(Estimate(problem, rotations, residual_noise(problem, rotations)), robust=False)
    verdict = judge(estimate, redundancy, torch.zeros_like(rotations[0]))
    return estimate, verdict, torch.ones_like(verdict.plausible, dtype=torch.long)


def solve_listing(listing: Listing, options: Options, dtype: torch.dtype) -> Solution:
    graph, trusted, merged = listing.graph, options.trusted, None
    if options.fixed is not None:
        merged = merge_fixed(graph, *options.fixed)
        graph, trusted = merged.graph, None if trusted is None else trusted[merged.edges]
    live = Problem(graph, trusted, options.noise_scale, options.backend, None if merged is None else merged.anchors)
    problem = replace(live, graph=graph.detach())
    inputs = graph.rot, graph.weight, graph.kappa
    differentiate = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)
    tolerance = max(options.tolerance or (1e-12 if differentiate else 1e-6), 100 * torch.finfo(graph.rot.dtype).eps)

    with torch.no_grad():
        estimate, verdict, order = _find(problem, options, merged)
        wide = estimate.noise.widened()
        weigh = _weigh(problem, wide, options.loss)
        exact = differentiate or options.tolerance is not None or options.loss == "quadratic"
        enough = None if exact else 0.03 * wide.variance.sqrt()
        rotations, settled = polish(problem, estimate.rotations, weigh, tolerance, enough)
        estimate = replace(estimate, rotations=rotations)
        unsettled = segment_any(~settled, graph.component_batch, graph.num_graphs)
        doubtful = verdict.loose | verdict.contested | take(~verdict.plausible, graph.batch)
    if differentiate:
        rotations = attach_gradient(live, _weigh(live, wide, options.loss), problem, weigh, rotations)
    rotations = graph.fix_gauge(rotations) if merged is None else restore(merged, rotations)
    if options.fixed is not None:
        doubtful = doubtful.index_fill(0, options.fixed[0], False)

    inlier, precision = estimate.inlier, problem.trust * weigh(estimate.misfit)
    if merged is not None:
        # Edges between two fixed nodes had no part in the search.
        whole = Problem(listing.graph.detach(), options.trusted, options.noise_scale, options.backend)
        noise = estimate.noise.where(~verdict.sigma.isnan(), residual_noise(whole, rotations.detach()))
        outside = Estimate(whole, rotations.detach(), noise)
        inlier = outside.inlier.index_copy(0, merged.edges, inlier)
        precision = (whole.trust * outside.edge_noise.weight(outside.misfit)).index_copy(0, merged.edges, precision)
    return _report(
        listing,
        rotations,
        dtype,
        inlier,
        precision,
        node_doubtful=doubtful,
        converged=verdict.plausible & ~unsettled,
        ambiguous=segment_any(verdict.contested, graph.batch, graph.num_graphs),
        noise_scale=(verdict.sigma if options.noise_scale is None else options.noise_scale).to(dtype),
        order=order,
    )


def _report(
    listing: Listing, rotations: Tensor, dtype: torch.dtype, inlier: Tensor, precision: Tensor, **fields: Tensor
) -> Solution:
    graph = listing.graph
    group, between = graph.group, graph.group.between(rotations, listing.index)
    between = torch.where(listing.joined(graph.component), between, listing.rot)
    return Solution(
        rotations=group.to_matrix(rotations).to(dtype),
        component=graph.component,
        edge_rot=group.to_matrix(between).to(dtype),
        edge_residual=(group.angle(group.mul(group.inv(between), listing.rot)) * ~listing.padding).to(dtype),
        edge_inlier=listing.spread(inlier, False),
        edge_precision=listing.spread(precision, 0).to(torch.promote_types(dtype, torch.float32)),
        **fields,
    )
