"""Learned edge trust: a gauge-invariant GNN predicts `edge_weight`, and learns from rotation errors alone."""

import copy
import math

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.utils import scatter

from torch_misync import MultiIrrepSync, functional

from .base import Recipe, mlp, rotation_loss

_CLOSURES = tuple(math.radians(degrees) for degrees in (3, 6, 12, 30, 180))


class EdgeBlock(torch.nn.Module):
    """Edges tell their ends, and hear back from both alike, so an edge's direction does not matter."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.to_node, self.to_edge = mlp(2 * width, width, width), mlp(3 * width, width, width)
        self.norm = torch.nn.LayerNorm(width)

    def forward(self, edge: Tensor, index: Tensor, nodes: int) -> Tensor:
        state = self.norm(edge)
        heard = [scatter(state.repeat(2, 1), index.reshape(-1), dim_size=nodes, reduce=how) for how in ("mean", "max")]
        first, second = self.to_node(torch.cat(heard, 1))[index]
        return edge + self.to_edge(torch.cat([state, first + second, first * second], 1))


class EdgeTrust(Recipe):
    """Call it on a graph for its `edge_weight`.

    Args:
        lmax: The order of the layer that is scored.
        train_lmax: The order of the layer that is trained through. A low one is fast, and forgives no
            wrong edge, so each of them shows in the gradient.
        attr_channels: The width of `edge_attr`; 0 ignores it.
    """

    def __init__(
        self,
        lmax: int = 5,
        train_lmax: int = 2,
        width: int = 48,
        depth: int = 3,
        attr_channels: int = 0,
        learning_rate: float = 3e-3,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters()
        self.attr_channels = attr_channels
        self.probe, self.layer = MultiIrrepSync(2, tolerance=0.03), MultiIrrepSync(lmax)
        self.train_layer = MultiIrrepSync(train_lmax)
        self.embed = mlp(4 * len(_CLOSURES) + 2 + self.probe.lmax + 1 + attr_channels, width, width)
        self.blocks = torch.nn.ModuleList(EdgeBlock(width) for _ in range(depth))
        self.head = mlp(width, width, 1)

    @torch.no_grad()
    def features(self, data: Data) -> Tensor:
        """Nothing here changes when a node's frame turns."""
        index, consensus = data.edge_index, self.probe.consensus(data)
        counts = functional.cycle_features(index, data.edge_rot, _CLOSURES, num_nodes=data.num_nodes, batch=data.batch)
        degree = torch.bincount(index.reshape(-1))[index].T.sort().values.log()
        parts = [counts.log1p() / 2, counts / (counts[..., -1:] + 1), degree - 2]
        parts += [consensus.edge_features, consensus.edge_confidence[:, None]]
        parts += [data.edge_attr] if self.attr_channels else []
        return torch.cat([part.flatten(1).to(self.dtype) for part in parts], 1)

    def forward(self, data: Data) -> Tensor:
        edge = self.embed(self.features(data))
        for block in self.blocks:
            edge = block(edge, data.edge_index, data.num_nodes)
        return self.head(edge)[:, 0].sigmoid() + 0.01  # The floor lets the higher orders overrule a mistake.

    def denoise(self, data: Data) -> Tensor:
        weighted = copy.copy(data)
        weighted.edge_weight = self(data)
        return (self.train_layer if self.training else self.layer)(weighted)

    def loss(self, batch: Batch) -> Tensor:
        return rotation_loss(self.denoise(batch), batch)

    def outputs(self, batch: Batch) -> dict[str, Tensor]:
        return {"error": self.denoise(batch), "untrained_layer": self.layer(batch), "input": batch.edge_rot}
