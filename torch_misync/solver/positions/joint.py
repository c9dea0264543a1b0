"""Rotations and positions in one fit. Where cycles are few and long, their closure in position steadies them."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...fit import Cost, Fit, Poses, Term, Tolerance, minimize, residuals, with_gradient
from ...fit.final import convex_weight
from ...fit.reweighting import LEAST_FREEDOM
from ...linalg.blocks import MOST_DENSE_ROWS
from ...linalg.compiled import compiled_kernels
from ...linalg.direct import NARROW, band_widths
from ...linalg.segments import segment_mean, segment_quantile, take
from ...linalg.sparse import Pattern
from ...model import Problem
from ...model.noise import MEDIAN_SQUARES, SMALLEST_SIGMA, rounded
from .offsets import Offsets


class _Noise(NamedTuple):
    """Of each edge's translation. A network is far surer of its direction than of its length."""

    across: Tensor  # (E): the variance per axis, in typical translations; infinite on an edge that has no part.
    along: Tensor  # (E): that across the ray over that along it.


def can_afford(problem: Problem) -> Tensor:
    """(G): whether the coupled system is small or narrow. A mesh's would take ten times as long as all else."""
    graph, size = problem.graph, problem.graph.group.dof + problem.graph.group.dim
    small = problem.sizes[0] * size <= MOST_DENSE_ROWS
    if small.all() or problem.backend != "auto":
        return small
    rows = size * band_widths(Pattern(graph.index.cpu(), graph.num_nodes)).to(small.device)
    return small | (segment_mean(rows.square(), graph.batch, graph.num_graphs) <= NARROW**2)


def _start(offsets: Offsets, whole: Problem) -> tuple[Tensor, _Noise]:
    """Positions (d, N) by least squares under the rotations as they are, and the noise that their residuals show.

    It is rounded, and so passes no gradient.
    """
    graph, stated = offsets.problem.graph, offsets.problem.translation_variance
    positions, laplacian = offsets.fit(offsets.problem.relative_weight / stated)
    redundancy = laplacian.redundancy()
    checked = redundancy > LEAST_FREEDOM
    miss = offsets.error(positions) / (stated * redundancy).sqrt()
    along = (miss * torch.nn.functional.normalize(offsets.vector, dim=0)).sum(0).square()
    squares = (miss.square().sum(0) - along) / MEDIAN_SQUARES[graph.group.dim - 2], along / MEDIAN_SQUARES[0]
    medians = torch.stack(
        [segment_quantile(x[checked], graph.edge_batch[checked], graph.num_graphs, 0.5) for x in squares]
    )
    across, along = rounded(medians.nan_to_num(1).clamp(min=SMALLEST_SIGMA**2))
    variance = torch.full_like(whole.graph.weight, torch.inf).index_copy(
        0, offsets.edges, take(across, graph.edge_batch)
    )
    return positions, _Noise(variance, take(across / along, whole.graph.edge_batch))


def _cost(fit: Fit, unit: Tensor, noise: _Noise) -> Cost:
    """That of the `fit`, and the translations in each graph's `unit` (G) under a convex loss."""
    problem, graph = fit.problem, fit.problem.graph
    assert problem.translation is not None
    translation = problem.translation.nan_to_num(0).T / take(unit, graph.edge_batch)
    information = residuals.across(torch.nn.functional.normalize(translation, dim=0).T, noise.along[:, None, None])
    variance = noise.across * problem.translation_variance
    term = Term(
        partial(residuals.translation_error, graph, translation, information),
        lambda misfit: problem.relative_weight * convex_weight(misfit, variance),
    )
    return Cost(problem, [*fit.cost("auto").terms, term])


def fit_jointly(fit: Fit, tracked: Problem, usable: Tensor, tolerance: Tolerance) -> tuple[Tensor, Tensor]:
    """Spinors (C, N) from the converged `fit` and the translations of the `usable` edges (E); and (G) settled.

    They are a function of `tracked`, which is the fit's problem before it was detached.
    """
    problem, none = fit.problem, fit.rotations.new_zeros(fit.problem.graph.num_graphs)
    with torch.no_grad(), compiled_kernels(problem.backend, usable.device):
        offsets = Offsets.of(problem, fit.rotations, usable, none, usable)
        positions, noise = _start(offsets, problem)
        cost = _cost(fit, offsets.unit, noise)
        poses, settled = minimize(cost, Poses(fit.rotations, positions), tolerance.step)
    if tracked.needs_gradient:
        unit = Offsets.of(tracked, fit.rotations, usable, none, usable).unit
        poses = with_gradient(_cost(fit.tracking(tracked), unit, noise), cost, poses, tolerance.gradient)
    return poses.rotations, settled
