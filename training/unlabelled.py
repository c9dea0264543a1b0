"""A pose network that learns without labels: the consensus of its own pairs is its teacher."""

import copy
from typing import Literal

import roma
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy, normalize
from torch_geometric.data import Batch

from torch_misync.nn import DenseMultiIrrepSync

from .ambiguous import to_dense, wrong_percent
from .base import Recipe, edge_errors_deg, error_deg, mlp, rotation_loss
from .pose import Registration

_RIGHT_DEG = 29  # With labels, the weights learn the same threshold as they do from the consensus.


class Regression(Registration):
    """Regresses each rotation from the matches' moment, in place of Procrustes. So it is not equivariant."""

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.regress = mlp(9, 4 * width, 4 * width, 9)

    def to_rotation(self, moment: Tensor) -> Tensor:
        return super().to_rotation(self.regress(3 * normalize(moment.flatten(1))).view(-1, 3, 3))


def turned(batch: Batch, turn: Tensor) -> Batch:
    """The same views, with each orientation R_i changed to R_i `turn[i]`."""
    batch = copy.copy(batch)
    batch.cloud = batch.cloud @ turn
    return batch


class Unlabelled(Recipe):
    """Call it on a batch of `Views` for each pair's rotation and weight.

    Args:
        network: The equivariant "registration" of the pose recipe, or a "regression" that can collapse.
        teacher: The "consensus" of the pairs; that of the views as they are for views that are "turned" at random,
            which prevents the collapse; or, to compare with, the "truth".
    """

    def __init__(
        self,
        network: Literal["registration", "regression"] = "registration",
        teacher: Literal["consensus", "turned", "truth"] = "consensus",
        width: int = 24,
        learning_rate: float = 5e-3,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters()
        self.network = Registration(width) if network == "registration" else Regression(width)
        self.teacher, self.layer = teacher, DenseMultiIrrepSync(3, refine=True, static=True)

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        rot, weight = self.network(batch)
        return to_dense(rot, batch), to_dense(weight, batch)

    def loss(self, batch: Batch) -> Tensor:
        if self.teacher == "truth":
            if "truth" not in batch:
                raise ValueError("teacher=truth needs --data.train_truth true")
            rot, weight = self.network(batch)
            right = (edge_errors_deg(rot, batch) < _RIGHT_DEG).to(weight.dtype)
            return rotation_loss(rot, batch) + binary_cross_entropy(weight.clamp(max=0.999), right)
        if self.teacher == "consensus":
            pairs = self(batch)
            return self.layer.consensus(*pairs).self_supervised_loss(*pairs)
        with torch.no_grad():
            found = self.layer.consensus(*self(batch))
        turn = roma.random_rotmat(batch.num_nodes, device=self.device)
        return found.self_supervised_loss(*self(turned(batch, turn)), turn=turn.view_as(found.rotations))

    def _score(self, stage: str, batch: Batch, loader: int) -> None:
        """`turn_error_deg` is the figure to watch, and needs no truth. It stays near 126° in a collapse."""
        (rot, weight), (i, j) = self.network(batch), batch.edge_index
        turn = roma.random_rotmat(batch.num_nodes, device=self.device)
        missed = roma.rotmat_geodesic_distance(self.network(turned(batch, turn))[0], turn[i].mT @ rot @ turn[j])
        pairs = to_dense(rot, batch), to_dense(weight, batch)
        found = self.layer.consensus(*pairs)
        figures = {"loss": found.self_supervised_loss(*pairs), "turn_error_deg": missed.mean().rad2deg()}
        if "truth" in batch:
            first, second = found.rotations.flatten(0, 1)[batch.edge_index]
            figures |= {"error_deg": error_deg(first.mT @ second, batch), "pairs_deg": error_deg(rot, batch)}
            figures["wrong_percent"] = wrong_percent(found.rotations, batch)
        self.log_dict({f"{stage}/{k}": x for k, x in figures.items()}, batch_size=batch.num_graphs, sync_dist=True)
