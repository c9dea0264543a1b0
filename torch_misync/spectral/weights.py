"""Each edge's weight in each order's Laplacian."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Graph, relative
from ..groups import Group
from ..groups.series import FAINT, split
from ..linalg.segments import segment_max, segment_mean, segment_sum, take
from ..losses import resolve_loss
from .settings import Settings

NEGLIGIBLE = 1e-11  # Of the largest weight. Less is rounding, as of an order at which the loss vanishes.


class Weights(NamedTuple):
    """For the orders from 1 to the highest that the loss leaves."""

    edge: Tensor  # (orders, E): each edge's weight in each Laplacian.
    active: Tensor  # (orders, components): whether the loss leaves the order.
    share: Tensor  # (orders, components): each order's part in the consensus; they sum to 1.
    robust: Tensor  # (components): false for least squares.

    @property
    def orders(self) -> int:
        return len(self.edge)


def loss_scale(graph: Graph, settings: Settings) -> Tensor:
    """The loss's λ, per edge (E) or one for all.

    κ sets the ratios, as λ ∝ 1/√κ; only `scale="kappa"` lets it set the level.
    """
    loss, scale = resolve_loss(settings.loss), settings.scale
    if isinstance(scale, str):
        if graph.kappa is None:
            raise InputError("scale='kappa' needs edge_kappa; add it, or give scale as a number")
        return loss.scale_from_kappa(graph.kappa, graph.group.dim)
    like = graph.weight
    level = torch.as_tensor(loss.unit if scale is None else scale, dtype=like.dtype, device=like.device).reshape(1)
    if graph.kappa is None:
        return level
    return level * relative(graph.kappa, graph.edge_component, graph.num_components).rsqrt()


def lift(graph: Graph, settings: Settings) -> tuple[list[Tensor], Weights]:
    """Each edge's Fourier coefficients, as blocks (E, m, m) of unit strength for each order, and their weights.

    For one measurement these are D^ℓ(R̃_ij), and the coefficients of the loss.
    """
    if graph.series is None:
        weights = _loss_weights(graph, settings)
        blocks = projected(graph, graph.group.irreps(graph.rot, weights.orders))
        if graph.symmetry is None:
            return blocks, weights
    else:
        blocks, weight = split(projected(graph, graph.blocks()))
        level = segment_max(weight.detach().amax(0), graph.edge_component, graph.num_components)
        every = torch.ones_like(level, dtype=torch.bool).expand(len(blocks), -1)
        weights = Weights(weight / take(level, graph.edge_component), every, level, every[0])
    heard = torch.stack([block.detach().abs().amax((1, 2)) > FAINT for block in blocks]).to(graph.weight.dtype)
    active = weights.active & (segment_sum(heard, graph.edge_component, graph.num_components) > 0)
    return blocks, weights._replace(active=active, share=order_shares(graph.group, settings, active, graph.weight))


def projected(graph: Graph, blocks: list[Tensor]) -> list[Tensor]:
    """Each order's `blocks` (E, m, m) as their mean over the symmetric copies: P_i F P_j."""
    if graph.symmetry is None:
        return blocks
    return [p[graph.index[0]] @ x @ p[graph.index[1]] for p, x in zip(graph.symmetry.projectors(len(blocks)), blocks)]


def _loss_weights(graph: Graph, settings: Settings) -> Weights:
    """The weights that the loss in `settings` and the edges' κ give, scaled to about 1 in each component."""
    fourier = resolve_loss(settings.loss).fourier_weights(graph.group, loss_scale(graph, settings), settings.lmax)
    fourier = fourier.expand(-1, graph.num_edges)
    level = segment_mean(fourier, graph.edge_component, graph.num_components)
    active = level > NEGLIGIBLE * level.amax(0)
    if not take(active.any(0), graph.edge_component).all():
        raise InputError(f"the loss has no positive Fourier weight up to order {settings.lmax}; it must grow with x")
    weights = fourier / take(torch.where(active, level, 1), graph.edge_component)
    # A wrong edge may claim any precision, so under a robust loss κ only tilts the weights, by 3 to 1 at most.
    robust = _is_robust(active, settings)
    tilted = 1 + 0.5 * (weights - 1) / (weights + 1)
    weights = torch.where(take(robust, graph.edge_component), tilted, weights.clamp(min=1e-12))
    orders = max((k + 1 for k, used in enumerate(active.any(1).tolist()) if used), default=1)
    share = order_shares(graph.group, settings, active[:orders], graph.weight)
    return Weights(weights[:orders], active[:orders], share, robust)


def order_shares(group: Group, settings: Settings, active: Tensor, like: Tensor) -> Tensor:
    """(orders, components): the weights m² of the `active` orders, normalised to a sum of 1.

    The inverse Fourier transform gives each order the factor m, and `Embedding.maximum` divides its share by m.
    """
    orders = range(1, len(active) + 1)
    share = like.new_tensor([group.irrep_size(order) ** 2 for order in orders])
    if settings.taper is not None:
        share = share * share.new_tensor([1 - order / (settings.lmax + 1) for order in orders])
    if settings.order_weight is not None:
        share = share * settings.order_weight[: len(active)].to(share)
    share = share[:, None] * active
    return share / share.sum(0).clamp(min=torch.finfo(share.dtype).tiny)


def _is_robust(active: Tensor, settings: Settings) -> Tensor:
    """(components): whether an order above 1 is `active`. A loss whose only weight is at order 1 is least squares."""
    return active[1:].any(0) if settings.lmax > 1 else torch.full_like(active[0], settings.loss != "quadratic")


def reweigh(graph: Graph, settings: Settings, denoised: Tensor) -> Tensor:
    """(E): the IRLS weight of each measurement's distance from its `denoised` value, spinors (C, E)."""
    group, denoised = graph.group, graph.nearest_copies(graph.index, denoised, graph.rot)
    square = 2 * group.misfit(group.mul(group.inv(denoised), graph.rot))
    return resolve_loss(settings.loss).slope(square / loss_scale(graph, settings).square()) + 1e-6
