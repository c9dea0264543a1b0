"""Generated problems with known answers, and the data set that `misync preprocess` writes."""

import math

import networkx as nx
import torch
from torch import Tensor
from torch_geometric.data import Data

from .errors import InputError, check_choice
from .groups import Group, group_of
from .io.dataset import PreprocessedDataset

__all__ = ["PreprocessedDataset", "synthetic"]

_TWO_DEGREES = math.radians(2)
_KINDS = ("uniform", "near", "identity", "symmetric")
_NEAR_ANGLES = math.radians(10), math.radians(90)
_PLACES = 4  # Look-alike places of a symmetric scene, each a quarter turn from the last.
_LOOK_ALIKE_SIGMA = math.radians(3)  # They are alike only to within this, per axis.


def synthetic(
    graph: nx.Graph | Tensor,
    *,
    generator: torch.Generator,
    dim: int = 3,
    sigma: float | Tensor = _TWO_DEGREES,
    outliers: float = 0.0,
    outlier_kind: str = "uniform",
    dtype: torch.dtype = torch.float64,
) -> Data:
    """Uniform random orientations, measured on the edges of a graph.

    Args:
        graph: A NetworkX graph, or an `edge_index`.
        generator: The source of all randomness.
        dim: 2 or 3.
        sigma: The noise per axis in radians, for all edges or for each. The noise is Langevin with
            κ = 1/(2σ²), sampled exactly. Given per edge, κ is also stored as `edge_kappa`.
        outliers: The share of the edges that are wrong.
        outlier_kind: How they are wrong. "uniform": any rotation. "near": off by 10° to 90°, small angles more
            often. "identity": the identity, as a matcher that gives up returns. "symmetric": the nodes pass by
            number through four look-alike places a quarter turn apart, and the edges between the nodes furthest
            apart in that order confuse those places. They then agree with each other.
        dtype: That of the result.

    Returns:
        `Data` with `edge_index` (2, E), `edge_rot` (E, d, d), `truth` (N, d, d), and the mask `edge_outlier` (E).
    """
    group, device = group_of(dim), generator.device
    if isinstance(graph, Tensor):
        index, nodes = graph.to(device), int(graph.max()) + 1 if graph.numel() else 0
    else:
        number = {node: k for k, node in enumerate(graph)}
        pairs = [(number[i], number[j]) for i, j in graph.edges()]
        index, nodes = torch.tensor(pairs, dtype=torch.long, device=device).view(-1, 2).T.contiguous(), len(number)
    count = index.shape[1]
    spread = torch.as_tensor(sigma, dtype=torch.float64, device=device)
    if spread.shape not in ((), (count,)) or not ((spread >= 0) & spread.isfinite()).all():
        raise InputError(f"sigma must be one angle in radians or {count}, none of them negative")
    check_choice("outlier_kind", outlier_kind, _KINDS)
    if not 0 <= outliers <= 1:
        raise InputError(f"outliers is a share between 0 and 1, not {outliers}")

    kappa = 0.5 / spread.clamp(min=1e-17).square().expand(count)
    truth = group.uniform(nodes, generator)
    exact = group.between(truth, index)
    rot = group.mul(exact, group.langevin(kappa, generator))
    rank = torch.randperm(count, generator=generator, device=device)
    if outlier_kind == "symmetric":
        place = torch.arange(nodes, device=device) * _PLACES // max(nodes, 1)
        confusion = (index[0] - index[1]).abs() * (place[index[0]] != place[index[1]])
        wrong = ((rank - count * confusion).argsort().argsort() < round(outliers * count)) & (confusion > 0)
        rot[:, wrong] = _confused(group, truth, place, index[:, wrong], generator)
    else:
        wrong = rank < round(outliers * count)
        rot[:, wrong] = _independent_errors(group, outlier_kind, exact[:, wrong], generator)
    data = Data(edge_index=index, edge_rot=group.to_matrix(rot).to(dtype), num_nodes=nodes)
    data.truth, data.edge_outlier = group.to_matrix(truth).to(dtype), wrong
    if spread.dim():
        data.edge_kappa = kappa.to(dtype)
    return data


def _independent_errors(group: Group, kind: str, exact: Tensor, generator: torch.Generator) -> Tensor:
    """Spinors in place of the true relative rotations `exact`."""
    count = exact.shape[1]
    if kind == "identity":
        return group.identity(count, exact)
    uniform = group.uniform(count, generator)
    if kind == "uniform":
        return uniform
    low, high = _NEAR_ANGLES
    angle = low * (high / low) ** torch.rand(count, generator=generator, dtype=exact.dtype, device=exact.device)
    return group.mul(exact, group.exp(group.normalize(uniform[1:]) * angle))


def _confused(group: Group, truth: Tensor, place: Tensor, index: Tensor, generator: torch.Generator) -> Tensor:
    """What each edge would measure if its ends were at the same `place` of a symmetric scene."""
    turn = torch.zeros_like(truth[1:])
    turn[-1] = place.to(turn.dtype) * (2 * math.pi / _PLACES)
    seen = group.between(group.mul(group.exp(turn), truth), index)
    return group.mul(seen, group.langevin(torch.full_like(seen[0], 0.5 / _LOOK_ALIKE_SIGMA**2), generator))
