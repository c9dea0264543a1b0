"""Poses of nearly symmetric shapes: an e3nn network gives each pair's distribution, and the static layer joins them."""

import math
from typing import Literal

import roma
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from torch_misync import Consensus, fourier
from torch_misync.analysis import node_errors
from torch_misync.nn import DenseMultiIrrepSync

from .base import Recipe, error_deg, rotation_loss
from .pose import PointEncoder, Registration, soft_matches

WRONG_DEG = 30  # A flipped view is 180° off, and a right one well under this.
_SAMPLES = 4096  # Random rotations that normalise a pair's distribution.
_FIRST_GAIN = 0.3  # On the coefficients, so that an untrained network is nearly uniform.


class PairDistribution(torch.nn.Module):
    """Fourier coefficients for each pair of views.

    Where points p and q match, their features of order ℓ differ by D^ℓ(R_iᵀ R_j), so their outer product is a
    coefficient that peaks there. The sum over the matches has a peak for each way in which the views fit.
    """

    def __init__(self, width: int, lmax: int, channels: int = 12) -> None:
        super().__init__()
        self.encoder = PointEncoder(width, channels, lmax=lmax)
        self.encoder.vectors.requires_grad_(False)  # Only the other head reads them.
        self.unmatched = torch.nn.Parameter(torch.tensor(-2.0))
        self.gain = torch.nn.Linear(width, lmax)

    def forward(self, data: Data) -> Tensor:
        descriptor, features = self.encoder.convolve(data.cloud, data.colour)
        (i, j), gains, blocks = data.edge_index, self.gain(descriptor).sigmoid().unbind(2), []
        match = soft_matches(descriptor[i], descriptor[j], self.unmatched)
        for gain, x in zip(gains, features[1:]):
            x = x * gain[..., None, None] * (x.square().mean((2, 3), keepdim=True) + 1e-6).rsqrt()
            matched = (match @ x[j].flatten(2)).view(len(i), -1, x.shape[3])
            blocks.append((x[i].flatten(1, 2).mT @ matched).flatten(1))
        return _FIRST_GAIN * torch.cat(blocks, 1)


def to_dense(values: Tensor, batch: Batch) -> Tensor:
    """(B, N, N, ...) from `values` (E, ...) of scenes of one size, with zeros on the other pairs."""
    views = batch.num_nodes // batch.num_graphs
    empty = values.new_zeros(batch.num_nodes, views, *values.shape[1:])
    return empty.index_put((batch.edge_index[0], batch.edge_index[1] % views), values).unflatten(0, (-1, views))


def wrong_percent(rotations: Tensor, batch: Batch) -> Tensor:
    """Of the `rotations` (B, N, 3, 3): those over `WRONG_DEG` off."""
    return (
        100 * (node_errors(rotations.flatten(0, 1), batch.truth, batch.batch) > math.radians(WRONG_DEG)).float().mean()
    )


class AmbiguousPoses(Recipe):
    """Call it on a batch of `Views` for their `Consensus`.

    Args:
        head: What the network gives for each pair: a "distribution", or one "rotation" and its trust.
        through: Add the layer's `log_prob` of the truth to the loss on the pairs.
    """

    def __init__(
        self,
        head: Literal["distribution", "rotation"] = "distribution",
        through: bool = True,
        lmax: int = 3,
        width: int = 24,
        learning_rate: float = 5e-3,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters()
        self.through, self.layer = through, DenseMultiIrrepSync(lmax, refine=True, static=True)
        self.head = PairDistribution(width, lmax) if head == "distribution" else Registration(width)

    def synchronize(self, pairs: Tensor | tuple[Tensor, Tensor], batch: Batch) -> Consensus:
        if isinstance(pairs, Tensor):
            return self.layer.consensus(edge_fourier=to_dense(pairs, batch))
        return self.layer.consensus(*(to_dense(x, batch) for x in pairs))

    def forward(self, batch: Batch) -> Consensus:
        return self.synchronize(self.head(batch), batch)

    def loss(self, batch: Batch) -> Tensor:
        pairs, (first, second) = self.head(batch), batch.truth[batch.edge_index]
        if isinstance(pairs, Tensor):
            right = fourier.log_likelihood(pairs, (first.mT @ second)[:, None])
            others = fourier.log_likelihood(pairs, roma.random_rotmat(_SAMPLES, device=pairs.device))
            loss = (torch.cat([right, others], 1).logsumexp(1) - right[:, 0]).mean() - math.log(_SAMPLES)
        else:
            loss = rotation_loss(pairs[0], batch)
        if not self.through:
            return loss
        truth = batch.truth.unflatten(0, (batch.num_graphs, -1))
        return loss - self.synchronize(pairs, batch).log_prob(truth[:, :, None].mT @ truth[:, None]).mean()

    def _score(self, stage: str, batch: Batch, loader: int) -> None:
        rotations = self(batch).rotations
        first, second = rotations.flatten(0, 1)[batch.edge_index]
        figures = {"error_deg": error_deg(first.mT @ second, batch), "wrong_percent": wrong_percent(rotations, batch)}
        self.log_dict(
            {f"{stage}/{name}": x for name, x in figures.items()}, batch_size=batch.num_graphs, sync_dist=True
        )
