"""Generated problems with known answers, and the data set that `misync preprocess` writes."""

import math

import networkx as nx
import torch
from torch import Tensor
from torch_geometric.data import Data

from .errors import InputError
from .groups import group_of
from .preprocess.dataset import PreprocessedDataset

__all__ = ["PreprocessedDataset", "synthetic"]

_TWO_DEGREES = math.radians(2)


def synthetic(
    graph: nx.Graph | Tensor,
    *,
    generator: torch.Generator,
    dim: int = 3,
    sigma: float | Tensor = _TWO_DEGREES,
    outliers: float = 0.0,
    dtype: torch.dtype = torch.float64,
) -> Data:
    """Uniform random orientations, measured on the edges of a graph.

    Args:
        graph: A NetworkX graph, or an `edge_index`.
        generator: The source of all randomness.
        dim: 2 or 3.
        sigma: The noise per axis in radians, for all edges or for each. The noise is Langevin with
            κ = 1/(2σ²), sampled exactly. Given per edge, κ is also stored as `edge_kappa`.
        outliers: The share of the edges that are replaced by uniform rotations.

    Returns:
        `Data` with `edge_index`, `edge_rot`, the true rotations `truth`, and the mask `edge_outlier`.
    """
    group, device = group_of(dim), generator.device
    if isinstance(graph, Tensor):
        index, nodes = graph.to(device), int(graph.max()) + 1 if graph.numel() else 0
    else:
        place = {node: k for k, node in enumerate(graph)}
        pairs = [(place[i], place[j]) for i, j in graph.edges()]
        index, nodes = torch.tensor(pairs, dtype=torch.long, device=device).view(-1, 2).T.contiguous(), len(place)
    count = index.shape[1]
    spread = torch.as_tensor(sigma, dtype=torch.float64, device=device)
    if spread.shape not in ((), (count,)) or not ((spread >= 0) & spread.isfinite()).all():
        raise InputError(f"sigma must be one angle in radians or {count}, none of them negative")
    if not 0 <= outliers <= 1:
        raise InputError(f"outliers is a share between 0 and 1, not {outliers}")

    kappa = 0.5 / spread.clamp(min=1e-17).square().expand(count)
    truth = group.uniform(nodes, generator)
    rot = group.mul(group.between(truth, index), group.langevin(kappa, generator))
    wrong = torch.randperm(count, generator=generator, device=device) < round(outliers * count)
    rot[:, wrong] = group.uniform(int(wrong.sum()), generator)
    data = Data(edge_index=index, edge_rot=group.to_matrix(rot).to(dtype), num_nodes=nodes)
    data.truth, data.edge_outlier = group.to_matrix(truth).to(dtype), wrong
    if spread.dim():
        data.edge_kappa = kappa.to(dtype)
    return data
