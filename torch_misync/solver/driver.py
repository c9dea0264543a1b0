"""One solve from end to end: search, converge under the chosen loss, and report."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import Listing
from ..linalg.segments import segment_any, take
from ..losses import LossLike, _resolve
from . import tuning
from .fixed import merge_fixed, restore
from .implicit import attach_gradient
from .noise import Noise
from .polish import Weigh, polish
from .problem import Estimate, Problem
from .refine import refit
from .search import Answer, search
from .shift import Doubt
from .solution import Solution
from .starts import from_relaxation, from_rotations, residual_noise
from .verdict import Verdict, judge


@dataclass(frozen=True)
class Options:
    """See `solve`. Tensors are checked, and spinors where they are rotations."""

    loss: LossLike = "auto"
    lmax: int = 8
    tolerance: float | None = None
    fixed: tuple[Tensor, Tensor] | None = None  # Nodes and their rotations.
    initial: tuple[Tensor, Tensor] | None = None  # Rotations, and which of them are known.
    skip: frozenset[str] = frozenset()  # Stages of the search to leave out.


class _Result(NamedTuple):
    rotations: Tensor  # Spinors, in the final gauge, with their gradient.
    inlier: Tensor  # (E)
    precision: Tensor  # (E)
    noise: Noise
    verdict: Verdict
    settled: Tensor  # (G): whether the final fit converged.
    order: Tensor  # (G)


def _weigh(problem: Problem, noise: Noise, loss: LossLike) -> Weigh:
    """Each edge's least-squares weight as a function of its misfit; 1/σ² on an edge that fits."""
    model = problem.edge_noise(noise)
    if loss == "auto":
        return model.weight
    named = _resolve(loss)
    square = named.policy(0.5 / model.variance, noise.group.dim).square()
    level = model.variance * named.slope(noise.variance.new_zeros(1))

    def weigh(misfit: Tensor) -> Tensor:
        misfit = misfit if problem.quadratic is None else misfit * ~problem.quadratic
        return named.slope(2 * misfit / square) / level

    return weigh


def _least_squares(problem: Problem, options: Options) -> tuple[Answer, Tensor]:
    """In place of the search, for the quadratic loss."""
    start = from_relaxation(problem) if options.initial is None else from_rotations(problem, *options.initial).rotations
    rotations, _ = polish(problem, start, lambda misfit: 1 / problem.relative_variance, 1e-4)
    estimate, redundancy = refit(Estimate(problem, rotations, residual_noise(problem, rotations)), robust=False)
    verdict = judge(estimate, redundancy, Doubt.none(estimate))
    return Answer(estimate, verdict), torch.ones_like(verdict.plausible, dtype=torch.long)


def _solve_free(live: Problem, options: Options) -> _Result:
    """Search, converge under the chosen loss, and attach the gradient. The gauge is arbitrary."""
    graph = live.graph
    inputs = graph.rot, graph.weight, graph.kappa
    differentiate = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)
    tolerance = max(options.tolerance or (1e-12 if differentiate else 1e-6), 100 * torch.finfo(graph.rot.dtype).eps)
    exact = differentiate or options.tolerance is not None or options.loss == "quadratic"

    with torch.no_grad():
        problem = replace(live, graph=graph.detach())
        if options.loss == "quadratic":
            answer, order = _least_squares(problem, options)
        else:
            answer, order = search(problem, options.lmax, options.initial, options.skip)
        problem, wide = answer.estimate.problem, answer.estimate.noise.widened()
        weigh = _weigh(problem, wide, options.loss)
        enough = None if exact else tuning.ENOUGH * wide.variance.sqrt()
        rotations, settled = polish(problem, answer.estimate.rotations, weigh, tolerance, enough)
        estimate = replace(answer.estimate, rotations=rotations)
    if differentiate:
        live = replace(problem, graph=graph)
        rotations = attach_gradient(live, _weigh(live, wide, options.loss), problem, weigh, rotations)
    settled = ~segment_any(~settled, graph.component_batch, graph.num_graphs)
    precision = problem.fit_weight * weigh(estimate.misfit)
    return _Result(rotations, estimate.inlier, precision, estimate.noise, answer.verdict, settled, order)


def _solve_fixed(problem: Problem, options: Options, nodes: Tensor, known: Tensor) -> _Result:
    """Solve with the fixed `nodes` merged into one, and judge the edges between them afterwards."""
    merged, group = merge_fixed(problem, nodes, known), problem.graph.group
    if options.initial is not None:
        initial = group.mul(options.initial[0], group.inv(merged.known)).detach()
        options = replace(options, initial=(initial, options.initial[1]))
    found = _solve_free(merged.problem, options)
    rotations = restore(merged, found.rotations)

    whole = replace(problem, graph=problem.graph.detach())
    noise = found.noise.where(~found.verdict.sigma.isnan(), residual_noise(whole, rotations.detach()))
    outside = Estimate(whole, rotations.detach(), noise)
    precision = whole.fit_weight * outside.edge_noise.weight(outside.misfit)
    return found._replace(
        rotations=rotations,
        inlier=outside.inlier.index_copy(0, merged.edges, found.inlier),
        precision=precision.index_copy(0, merged.edges, found.precision),
    )


def solve_listing(listing: Listing, problem: Problem, options: Options, dtype: torch.dtype) -> Solution:
    """Solve `problem`, which is on `listing.graph`, and report in the user's order of edges and `dtype`."""
    graph, group = listing.graph, listing.graph.group
    if options.fixed is None:
        found = _solve_free(problem, options)
        found = found._replace(rotations=graph.fix_gauge(found.rotations))
    else:
        found = _solve_fixed(problem, options, *options.fixed)
    verdict = found.verdict
    doubtful = verdict.loose | verdict.contested | take(~verdict.plausible, graph.batch)
    between = torch.where(listing.joined(graph.component), group.between(found.rotations, listing.index), listing.rot)
    return Solution(
        rotations=group.to_matrix(found.rotations).to(dtype),
        component=graph.component,
        node_doubtful=doubtful if options.fixed is None else doubtful.index_fill(0, options.fixed[0], False),
        edge_rot=group.to_matrix(between).to(dtype),
        edge_residual=(group.angle(group.mul(group.inv(between), listing.rot)) * ~listing.padding).to(dtype),
        edge_inlier=listing.to_input_order(found.inlier, False),
        edge_precision=listing.to_input_order(found.precision, 0).to(torch.promote_types(dtype, torch.float32)),
        converged=verdict.plausible & found.settled,
        ambiguous=segment_any(verdict.contested, graph.batch, graph.num_graphs),
        noise_scale=(verdict.sigma if problem.sigma is None else problem.sigma).to(dtype),
        order=found.order,
    )
