"""Edge trust on real scans: the package's network before the layer, trained by a rotation loss alone."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.utils import scatter

from torch_misync import MultiIrrepSync
from torch_misync.learned.network import EdgeTrustNet

from .base import Recipe, edge_errors_deg, per_graph_mean, squared_error

FAR_DEG = 10
# In chordal distance: the loss is flat under about 2°, which is noise, and grows as a logarithm beyond about 12°.
_LOSS_FLOOR, _LOSS_SCALE = 0.05, 0.3
# In training the log-weights are halved and shaken. Edges that would be drowned out then show in the gradient.
_SOFTENING, _SHAKE = 0.5, 0.5
# The largest sum of one graph's absolute gradients. Near a closing eigengap they would rule the batch.
_MOST_PULL = 0.3


def through(layer: MultiIrrepSync, data: Data, weight: Tensor) -> Tensor:
    return layer(data.edge_index, data.edge_rot, weight, num_nodes=data.num_nodes, batch=data.batch)


def _clip_each_graph(gradient: Tensor, batch: Batch) -> Tensor:
    """`gradient` (E) is that of the mean loss over the batch."""
    graph = batch.batch[batch.edge_index[0]]
    pull = scatter(gradient.abs(), graph, dim_size=batch.num_graphs) * batch.num_graphs
    return gradient * (_MOST_PULL / pull).clamp(max=1)[graph]


class ScanTrust(Recipe):
    """Its checkpoints serve `misync solve --model` and `EdgeTrustNet.load`.

    Args:
        lmax: The order of the layer that is scored.
        train_lmax: The order of the layer that is trained through.
        start: A network to fine-tune, in place of a new one of this `width`, `depth` and `attr_channels`.
    """

    def __init__(
        self,
        lmax: int = 5,
        train_lmax: int = 3,
        width: int = 24,
        depth: int = 2,
        attr_channels: int = 1,
        learning_rate: float = 6e-3,
        start: str | None = None,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters()
        self.network = EdgeTrustNet(width, depth, attr_channels) if start is None else EdgeTrustNet.load(start).train()
        self.layer, self.train_layer = MultiIrrepSync(lmax), MultiIrrepSync(train_lmax)

    def loss(self, batch: Batch) -> Tensor:
        log_weight = self.network(batch).clamp(min=1e-30).log()
        log_weight.register_hook(lambda gradient: _clip_each_graph(gradient, batch))
        weight = (_SOFTENING * log_weight + _SHAKE * torch.randn_like(log_weight)).exp()
        distance = (squared_error(through(self.train_layer, batch, weight), batch) + _LOSS_FLOOR**2).sqrt()
        return per_graph_mean((distance / _LOSS_SCALE).log1p(), batch)

    def _score(self, stage: str, batch: Batch, loader: int) -> None:
        errors = edge_errors_deg(through(self.layer, batch, self.network(batch)), batch)
        name = self.trainer.datamodule.set_names[loader]  # type: ignore[attr-defined]
        far = per_graph_mean(100.0 * (errors > FAR_DEG), batch)
        figures = {f"{stage}/{name}/far_percent": far, f"{stage}/{name}/error_deg": per_graph_mean(errors, batch)}
        self.log_dict(figures, batch_size=batch.num_graphs, sync_dist=True, add_dataloader_idx=False)

    def on_validation_epoch_end(self) -> None:
        both = [
            value
            for name, value in self.trainer.callback_metrics.items()
            if name.startswith("val/held_out") and name.endswith("_deg")
        ]
        self.log("val/error_deg", torch.stack(both).mean(), sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["edge_trust"] = self.network.to_stored()
