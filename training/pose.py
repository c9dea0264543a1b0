"""Pose estimation: an e3nn network registers pairs of views, the layer synchronises them, and a GNN refines."""

import roma
import torch
from e3nn import o3
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.utils import scatter, softmax

from torch_misync import MultiIrrepSync

from .base import Recipe, mlp, rotation_loss
from .views import COLOURS


def _nearest_rotation(matrix: Tensor) -> Tensor:
    """roma's damping is absolute, so the matrix is normalised first."""
    return roma.special_procrustes(
        matrix / (matrix.norm(dim=(1, 2), keepdim=True) + 1e-9), gradient_eps=1e-2, method="svd"
    )


class PointEncoder(torch.nn.Module):
    """One equivariant convolution over each point's neighbours: an invariant descriptor, and vectors that turn."""

    def __init__(self, width: int, channels: int = 6, neighbours: int = 8, vectors: int = 2, lmax: int = 2) -> None:
        super().__init__()
        self.neighbours, self.channels = neighbours, channels
        self.harmonics = o3.Irreps.spherical_harmonics(lmax)
        hidden = o3.Irreps([(channels, irrep) for _, irrep in self.harmonics])
        self.radial = mlp(COLOURS + 1, width, channels * len(self.harmonics))
        self.square = o3.FullyConnectedTensorProduct(hidden, hidden, f"{width}x0e")
        self.vectors = o3.Linear(hidden, f"{vectors}x1o")
        self.describe = mlp(width + channels + COLOURS, width, width)
        self.keep_colour = torch.nn.Linear(COLOURS, width)

    def convolve(self, cloud: Tensor, colour: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Each point's descriptor, and for each order from 0 its features (views, points, channels, 2ℓ + 1)."""
        near = torch.cdist(cloud, cloud).topk(self.neighbours + 1, largest=False).indices[..., 1:]
        view = torch.arange(len(cloud), device=cloud.device)[:, None, None]
        offset = cloud[view, near] - cloud[:, :, None]
        distance = offset.norm(dim=-1, keepdim=True)
        weights = self.radial(torch.cat([colour[view, near], 3 * distance], -1)) * (-distance.square() / 0.2).exp()
        harmonics = o3.spherical_harmonics(self.harmonics, offset, normalize=True, normalization="component")
        pairs = zip(weights.split(self.channels, -1), self.harmonics.slices())
        features = [weight.mT @ harmonics[..., part] for weight, part in pairs]
        hidden = torch.cat([x.flatten(2) for x in features], -1)
        invariants = torch.cat([self.square(hidden, hidden), hidden[..., : self.channels], colour], -1)
        return self.describe(invariants) + self.keep_colour(colour), features

    def forward(self, cloud: Tensor, colour: Tensor) -> tuple[Tensor, Tensor]:
        descriptor, features = self.convolve(cloud, colour)
        return descriptor, self.vectors(torch.cat([x.flatten(2) for x in features], -1)).unflatten(-1, (-1, 3))


def soft_matches(mine: Tensor, theirs: Tensor, unmatched: Tensor) -> Tensor:
    """(E, points, points), from two views' descriptors: a softmax along each side, with a score for no match."""
    score = 2 * mine @ theirs.mT - mine.square().sum(2)[..., None] - theirs.square().sum(2)[:, None]
    totals = sum(torch.logaddexp(score.logsumexp(axis, keepdim=True), unmatched) for axis in (1, 2))
    return (2 * score - totals).clamp(min=-20).exp()


class Registration(torch.nn.Module):
    """Soft matches between two views' points, then weighted Procrustes. Also predicts each pair's trust."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder, self.judge = PointEncoder(width), mlp(4, width, 1)
        self.unmatched = torch.nn.Parameter(torch.tensor(-2.0))

    def to_rotation(self, moment: Tensor) -> Tensor:
        return _nearest_rotation(moment)

    def forward(self, data: Data) -> tuple[Tensor, Tensor]:
        descriptor, vectors = self.encoder(data.cloud, data.colour)
        (mine, theirs), (here, there), (u, v) = (x[data.edge_index] for x in (descriptor, data.cloud, vectors))
        match = soft_matches(mine, theirs, self.unmatched)
        mass = match.sum((1, 2), keepdim=True)
        match = match / mass
        rows, columns = match.sum(2, keepdim=True), match.sum(1)[..., None]
        here, there = here - (rows * here).sum(1, keepdim=True), there - (columns * there).sum(1, keepdim=True)
        moment = here.mT @ match @ there
        rot = self.to_rotation(moment + 0.1 * torch.einsum("epka,epq,eqkb->eab", u, match, v))
        spread = (rows * here.square() + columns * there.square()).sum((1, 2)) + 1e-4
        misfit = (spread - 2 * (rot * moment).sum((1, 2))).clamp(min=1e-4)
        signs = torch.stack([mass.flatten().log(), misfit.log(), spread.log(), match.square().sum((1, 2)).log()], 1)
        return rot, self.judge(signs)[:, 0].sigmoid() + 1e-3


class Refiner(torch.nn.Module):
    """Attention on the line graph: each edge hears its own measurement and every path through one other view."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.attend = mlp(5, width, width, 1)

    def forward(self, index: Tensor, rot: Tensor, measured: Tensor, trust: Tensor) -> Tensor:
        count, nodes = index.shape[1], int(index.max()) + 1
        edges = torch.arange(count, device=index.device)
        arc = index.new_full((nodes, nodes), -1).index_put_(
            tuple(torch.cat([index, index.flip(0)], 1)), torch.cat([edges, edges + count])
        )
        edge, via = ((arc[index[0]] >= 0) & (arc[index[1]] >= 0)).nonzero().T
        first, second = arc[index[0, edge], via], arc[via, index[1, edge]]
        arcs, level = torch.cat([rot, rot.mT]), trust.log().repeat(2)
        votes, target = torch.cat([arcs[first] @ arcs[second], rot, measured]), torch.cat([edge, edges, edges])
        levels = torch.cat([torch.stack([level[first], level[second]], 1).sort().values, level[:, None].expand(-1, 2)])
        kind = torch.cat([torch.zeros_like(edge), torch.ones_like(edges), -torch.ones_like(edges)])
        distance = ((votes - rot[target]).square().sum((1, 2)) + 1e-3).sqrt()
        features = torch.cat([levels / 2, torch.stack([level[target] / 2, distance, kind.to(rot.dtype)], 1)], 1)
        attention = softmax(self.attend(features)[:, 0] + levels.sum(1), target, num_nodes=count)
        return _nearest_rotation(scatter(attention[:, None, None] * votes, target, dim_size=count))


class PoseEstimator(Recipe):
    """Call it on `Views` for their relative rotations.

    Args:
        sync: Train through the layer. The layer has no parameters, so any checkpoint is scored both ways.
    """

    def __init__(self, sync: bool = True, lmax: int = 3, width: int = 24, learning_rate: float = 5e-3) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters()
        self.sync = sync
        self.register, self.layer, self.refine = Registration(width), MultiIrrepSync(lmax), Refiner(width)

    def _finish(self, data: Data, measured: Tensor, trust: Tensor, sync: bool) -> Tensor:
        graph = Data(edge_index=data.edge_index, edge_rot=measured, edge_weight=trust, num_nodes=data.num_nodes)
        return self.refine(data.edge_index, self.layer(graph) if sync else measured, measured, trust)

    def forward(self, data: Data) -> Tensor:
        measured, trust = self.register(data)
        return self._finish(data, measured, trust, self.sync)

    def loss(self, batch: Batch) -> Tensor:
        measured, trust = self.register(batch)
        return rotation_loss(self._finish(batch, measured, trust, self.sync), batch) + 0.5 * rotation_loss(
            measured, batch
        )

    def outputs(self, batch: Batch) -> dict[str, Tensor]:
        measured, trust = self.register(batch)
        without, through = (self._finish(batch, measured, trust, sync) for sync in (False, True))
        return {
            "error": through if self.sync else without,
            "no_layer": without,
            "with_layer": through,
            "pairs": measured,
        }
