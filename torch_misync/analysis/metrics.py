"""Errors of absolute rotations, with the gauge aligned."""

import math
from dataclasses import dataclass

import roma
import torch
from torch import Tensor

from ..errors import InputError
from ..groups import Group
from ..inputs.symmetry import node_groups
from ..inputs.tensors import check_rotations, check_shape
from ..linalg.segments import arange, scramble, segment_argmax, segment_mean, segment_sum, take, where

_GAUGE_TRIALS = 16


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """What `evaluate` gives."""

    mean_deg: float
    """The nodes' mean error in degrees."""
    median_deg: float
    """Their median error."""
    max_deg: float
    """The worst one."""
    d_f: float
    """The paper's Frobenius distance, scaled to [0, 1]."""
    d_inf: float
    """The paper's worst-node distance, in the gauge of `d_f`, scaled to [0, 1]."""


def _gauges(estimate: Tensor, truth: Tensor, component: Tensor | None) -> tuple[Group, Tensor, Tensor, int, Tensor]:
    """The gauge that each node of known truth asks for, these nodes' components and their number, and the mask."""
    if not isinstance(estimate, Tensor) or not isinstance(truth, Tensor) or estimate.shape != truth.shape:
        raise InputError("the estimate and the reference must be tensors of one shape, (N, d, d)")
    group, mine = check_rotations(estimate.detach().double(), "the estimate")
    truth = truth.to(estimate.device)
    component = component.to(estimate.device) if isinstance(component, Tensor) else component
    known = truth.isfinite().flatten(1).all(1)
    if not known.any():
        raise InputError("the reference has no rotations to compare with")
    filled = torch.where(known[:, None, None], truth.detach().double(), estimate.detach().double())
    wanted = group.mul(check_rotations(filled, "the reference")[1], group.inv(mine))[:, known]
    label = known.long() if component is None else check_shape(component, "component", known.shape, known)
    names, label = label[known].unique(return_inverse=True)
    return group, wanted, label, len(names), known


def _mean(group: Group, spinor: Tensor, weight: Tensor, label: Tensor, count: int) -> Tensor:
    total = segment_sum(group.to_matrix(spinor).permute(1, 2, 0) * weight, label, count).permute(2, 0, 1)
    return group.from_matrix(roma.special_procrustes(total, method="svd"))


def _seen_from(group: Group, gauge: Tensor, wanted: Tensor, label: Tensor) -> Tensor:
    return group.mul(group.inv(take(gauge, label)), wanted)


def _nearest_truth(
    estimate: Tensor, truth: Tensor, component: Tensor | None, matrices: Tensor | None, axis: Tensor | None
) -> Tensor:
    """`truth` with each symmetric node as its copy that is nearest to `estimate`, in the gauge of the other nodes."""
    if matrices is None and axis is None:
        return truth
    group, wanted, label, count, known = _gauges(estimate, truth, component)
    if matrices is not None:
        row = matrices.shape[1] if matrices.dim() == 4 else 1, group.dim, group.dim
        matrices = check_shape(matrices.to(known.device), "node_symmetry", (len(known), *row), known)[known]
    axis = None if axis is None else check_shape(axis.to(known.device), "node_axis", (len(known), 3), known)[known]
    if (symmetry := node_groups(group, matrices, axis)) is None:
        return truth
    plain = where(~symmetry.is_symmetric)
    if len(label[plain].unique()) < count:
        raise InputError("every node of a component is symmetric, so none fixes the gauge; compare the edges instead")
    gauge = take(_best_gauge(group, take(wanted, plain), label[plain], count), label)
    mine = group.from_matrix(estimate.detach().double()[known])
    index = torch.stack([plain[:1].expand_as(label), arange(len(label), label)])
    nearest = symmetry.nearest(index, group.mul(wanted, mine), group.mul(gauge, mine))
    return truth.to(nearest).masked_scatter(known[:, None, None], group.to_matrix(nearest))


def _best_gauge(group: Group, wanted: Tensor, label: Tensor, count: int) -> Tensor:
    """Spinors (C, count): for each `label`, the geodesic median of the `wanted` gauges."""
    starts = [_mean(group, wanted, torch.ones_like(wanted[0]), label, count)]
    lots = (scramble(arange(len(label), label), salt) for salt in range(_GAUGE_TRIALS))
    starts += [take(wanted, segment_argmax(lot, label, count)) for lot in lots]
    costs = torch.stack([segment_sum(group.angle(_seen_from(group, g, wanted, label)), label, count) for g in starts])
    gauge = torch.stack(starts)[costs.argmin(0), :, arange(count, label)].T
    for step in range(40):  # Weiszfeld's iteration, with a floor that lets it leave the node it starts on.
        distance = group.misfit(_seen_from(group, gauge, wanted, label)).sqrt()
        gauge = _mean(group, wanted, 1 / distance.clamp(min=1e-3 * 0.6**step), label, count)
    return gauge


def node_errors(
    estimate: Tensor,
    truth: Tensor,
    component: Tensor | None = None,
    *,
    node_symmetry: Tensor | None = None,
    node_axis: Tensor | None = None,
) -> Tensor:
    """Each node's error, in the gauge that makes their sum least.

    Args:
        estimate: (N, d, d).
        truth: (N, d, d), NaN where unknown.
        component: (N): each label has a gauge of its own.
        node_symmetry: (N, G, d, d). A symmetric node's error is to its nearest copy.
        node_axis: (N, 3), likewise.

    Returns:
        (N), in radians; NaN where the truth is.
    """
    truth = _nearest_truth(estimate, truth, component, node_symmetry, node_axis)
    group, wanted, label, count, known = _gauges(estimate, truth, component)
    gauge = _best_gauge(group, wanted, label, count)
    errors = torch.full_like(known, math.nan, dtype=torch.float64)
    return errors.masked_scatter(known, group.angle(_seen_from(group, gauge, wanted, label))).to(estimate.dtype)


def evaluate(
    estimate: Tensor,
    truth: Tensor,
    component: Tensor | None = None,
    *,
    node_symmetry: Tensor | None = None,
    node_axis: Tensor | None = None,
) -> Metrics:
    """Summaries of the errors. The arguments are those of `node_errors`.

    Returns:
        Their mean, median and maximum in degrees, and the paper's distances, which use the least-squares gauge.

    Examples:
        >>> import networkx as nx, torch
        >>> from torch_misync.datasets import synthetic
        >>> data = synthetic(nx.complete_graph(12), generator=torch.Generator().manual_seed(0), outliers=0.2)
        >>> from torch_misync import analysis, solve
        >>> analysis.evaluate(solve(data).rotations, data.truth).mean_deg < 2
        True
    """
    truth = _nearest_truth(estimate, truth, component, node_symmetry, node_axis)
    group, wanted, label, count, known = _gauges(estimate, truth, component)
    gauge = _mean(group, wanted, torch.ones_like(wanted[0]), label, count)
    scaled = (2 * group.misfit(_seen_from(group, gauge, wanted, label)) / (4 * group.dim)).sqrt()
    degrees = node_errors(estimate.double(), truth, component)[known].rad2deg()
    return Metrics(
        mean_deg=float(degrees.mean()),
        median_deg=float(degrees.quantile(0.5)),
        max_deg=float(degrees.max()),
        d_f=float(scaled.square().mean().sqrt()),
        d_inf=float(scaled.max()),
    )


def position_error(estimate: Tensor, truth: Tensor, component: Tensor, *, with_scale: bool) -> float:
    """The root mean square distance between positions (N, d), after aligning each `component` (N) rigidly.

    `with_scale` also lets each grow or shrink (Umeyama, 1991). The unit is that of `truth`.
    """
    names, label = component.unique(return_inverse=True)
    x, y = (p.T - take(segment_mean(p.T, label, len(names)), label) for p in (estimate, truth))
    covariance = segment_sum(y[:, None] * x, label, len(names)).permute(2, 0, 1)
    turned = (roma.special_procrustes(covariance, method="svd")[label] @ x.T[..., None])[..., 0].T
    if with_scale:
        along, size = segment_sum(torch.stack([turned * y, x.square()]).sum(1), label, len(names))
        turned = turned * take(along / size.clamp(min=1e-300), label)
    return float((turned - y).square().sum(0).mean().sqrt())
