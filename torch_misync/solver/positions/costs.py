"""The noise of each kind of link, and the robust cost of the positions under it."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...fit import Cost, Poses, Term
from ...fit.residuals import direction_error, length_error, scale_error, translation_error, window_error
from ...linalg.segments import segment_quantile, take
from ...linalg.sparse import degrees, difference
from ...model.noise import MEDIAN_SQUARES, OWN_NOISE, on_grid, rounded
from ...model.problem import TRUSTED
from .links import DIRECTION, FIXED, METRIC, WINDOW, Judged, Links
from .offsets import LEAST_LENGTH

WIDTH_SIGMAS = 4  # The scale of each robust loss.
_PRIOR_SIGMA = 3  # Of a weak prior that holds a log-length or a log-scale at its start, where nothing else does.


class Model(NamedTuple):
    """All of a cost but the links. Nothing here has a gradient."""

    variance: Tensor  # (L): per axis, of a typical link of the same kind and graph, or of the same noisy window.
    power: Tensor  # (L): of the misfit, by which a weight falls: ½ for Huber, 1 for Cauchy, 2 for Geman-McClure.
    start: Poses


def _misfits(links: Links, poses: Poses) -> dict[int, Tensor]:
    """By kind: each link's misfit (L) if it were of that kind, for the kinds whose noise is fitted here."""
    errors = {WINDOW: window_error, DIRECTION: direction_error}
    return {kind: error(links.graph, links.vector, poses).misfit for kind, error in errors.items() if links.has(kind)}


def _median(squares: Tensor, label: Tensor, used: Tensor, count: int) -> Tensor:
    """(L): that of the `used` `squares` (L) with the same `label` (L), rounded."""
    median = segment_quantile(squares[used], label[used], count, 0.5).nan_to_num(0)
    return take(rounded(median.clamp(min=LEAST_LENGTH**2)), label)


def fit_model(links: Links, judged: Judged, start: Poses, poses: Poses) -> Model:
    """From the median misfits at `poses`, over the share of them that the fit leaves."""
    graph, dim, metric = links.graph, links.graph.group.dim, links.kind == METRIC
    variance = torch.where(metric, take(judged.variance, graph.edge_batch), LEAST_LENGTH**2)
    for kind, misfit in _misfits(links, poses).items():
        used, dof = (links.kind == kind) & links.accepted, dim - (kind == DIRECTION)
        degree = degrees(graph.index, links.accepted.to(misfit), graph.num_nodes)
        redundancy = (1 - dim / dof / degree[graph.index]).clamp(min=0).prod(0)
        used = used & (redundancy > 0)
        squares = misfit * links.precision / redundancy / MEDIAN_SQUARES[dof - 1]
        fitted = _median(squares, graph.edge_batch, used, graph.num_graphs)
        if kind == WINDOW:
            # Held as firmly as the rest, loop windows bend the scales along a long chain, and may pinch it to a point.
            fitted = torch.maximum(fitted, _median(squares, graph.index[0], used, graph.num_nodes) / OWN_NOISE)
        variance = torch.where(links.kind == kind, fitted, variance)
    convex = take(judged.few_cycles, graph.edge_batch)  # Another loss would break a long cycle open.
    power = torch.where(links.kind == DIRECTION, 2, torch.where(convex | (links.kind == WINDOW), 0.5, 1))
    return Model(variance, power * (links.kind != FIXED), start)


def standardised(links: Links, model: Model, poses: Poses) -> Tensor:
    """(L): each link's misfit over its variance."""
    misfit = translation_error(links.graph, links.vector, None, poses).misfit
    for kind, other in _misfits(links, poses).items():
        misfit = torch.where(links.kind == kind, other, misfit)
    return misfit * torch.where(links.accepted, links.precision, 1) / model.variance


def priors(links: Links, start: Poses) -> list[Term]:
    """They also set the scale of a component that nothing else gives one. Lengths are rounded, to pass no gradient."""
    graph, terms = links.graph, []
    if links.has(DIRECTION):
        directed, length = links.kind == DIRECTION, difference(graph.index, start.positions).norm(dim=0)
        residual = partial(length_error, graph, on_grid(length.clamp(min=LEAST_LENGTH).log()))
        terms.append(Term(residual, lambda misfit: directed.to(misfit) / _PRIOR_SIGMA**2, directed))
    if links.has(WINDOW):
        residual = partial(scale_error, graph, -difference(graph.index, start.scales)[0])
        terms.append(Term(residual, lambda misfit: torch.full_like(misfit, LEAST_LENGTH / _PRIOR_SIGMA**2)))
    return terms


def measured_terms(links: Links, model: Model) -> list[Term]:
    graph, precision = links.graph, links.precision / model.variance
    weight = graph.weight * precision * torch.where(links.kind == FIXED, TRUSTED, 1)
    offsets = partial(translation_error, graph, links.vector, None)
    residuals = {METRIC: offsets, FIXED: offsets, WINDOW: partial(window_error, graph, links.vector)}
    residuals[DIRECTION] = partial(direction_error, graph, links.vector)

    def weigh(present: Tensor, misfit: Tensor) -> Tensor:
        return weight * present * (1 + misfit * precision / WIDTH_SIGMAS**2) ** -model.power

    masks = {kind: links.kind == kind for kind in residuals if links.has(kind)} or {METRIC: links.accepted}
    return [Term(residuals[kind], partial(weigh, mask), mask) for kind, mask in masks.items()]


def cost_of(links: Links, model: Model) -> Cost:
    return Cost(links.problem, [*measured_terms(links, model), *priors(links, model.start)])
