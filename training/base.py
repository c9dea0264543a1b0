"""What the recipes share: seeded data, the rotation loss, the optimiser and versioned checkpoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torch_geometric.data import Batch, Data
from torch_geometric.utils import scatter

CHECKPOINT_VERSION = 1


def mlp(*sizes: int) -> torch.nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (torch.nn.Linear(*pair), torch.nn.SiLU())]
    return torch.nn.Sequential(*layers[:-1])


def per_graph_mean(values: Tensor, batch: Batch) -> Tensor:
    """Over the edges whose ends have truth. Each graph counts alike, so the mean over processes is that over all."""
    known = batch.truth[:, 0, 0].isfinite()[batch.edge_index].all(0)
    graph = batch.batch[batch.edge_index[0, known]]
    return scatter(values[known], graph, dim_size=batch.num_graphs, reduce="mean").mean()


def squared_error(edge_rot: Tensor, batch: Batch) -> Tensor:
    """(E): the squared chordal distance from the true relative rotations."""
    first, second = batch.truth.nan_to_num(0)[batch.edge_index]
    return (edge_rot - first.mT @ second).square().sum((1, 2))


def rotation_loss(edge_rot: Tensor, batch: Batch) -> Tensor:
    """The mean chordal distance from the true relative rotations, smoothed at zero."""
    return per_graph_mean((squared_error(edge_rot, batch) + 1e-4).sqrt(), batch)


def edge_errors_deg(edge_rot: Tensor, batch: Batch) -> Tensor:
    return 2 * (squared_error(edge_rot, batch) / 8).sqrt().clamp(max=1).asin().rad2deg()


def error_deg(edge_rot: Tensor, batch: Batch) -> Tensor:
    return per_graph_mean(edge_errors_deg(edge_rot, batch), batch)


class Recipe(LightningModule):
    """Subclasses give `loss` and `outputs`."""

    def __init__(self, learning_rate: float) -> None:
        super().__init__()
        self.learning_rate = learning_rate

    def loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def outputs(self, batch: Batch) -> dict[str, Tensor]:
        """Edge rotations by name: the model's own as "error", and those to compare it with."""
        raise NotImplementedError

    def training_step(self, batch: Batch, _: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train/loss", loss, batch_size=batch.num_graphs, prog_bar=True)
        return loss

    def _score(self, stage: str, batch: Batch, loader: int) -> None:
        errors = {f"{stage}/{name}_deg": error_deg(rot, batch) for name, rot in self.outputs(batch).items()}
        self.log_dict(errors, batch_size=batch.num_graphs, sync_dist=True)

    def validation_step(self, batch: Batch, _: int, dataloader_idx: int = 0) -> None:
        self._score("val", batch, dataloader_idx)

    def test_step(self, batch: Batch, _: int, dataloader_idx: int = 0) -> None:
        self._score("test", batch, dataloader_idx)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate)
        steps = max(self.trainer.estimated_stepping_batches, 1)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: max(1 - step / steps, 0.02))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint["format_version"] > CHECKPOINT_VERSION:
            raise ValueError(f"the checkpoint has format version {checkpoint['format_version']}; upgrade the recipes")


@dataclass(frozen=True)
class Samples(Dataset):
    """`count` graphs from `sample`, which is given a generator for each, and `nodes`."""

    sample: Callable[[np.random.Generator, int | None], Data]
    stream: Sequence[int]
    count: int
    nodes: int | None = None

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, item: int) -> Data:
        return self.sample(np.random.default_rng([*self.stream, item]), self.nodes)


class GeneratedData(LightningDataModule):
    """Samples made on demand, each from its own seed. The training, validation and test streams never overlap.

    Args:
        train_size: Samples per epoch.
        eval_size: Samples for validation, and for each test set.
        test_nodes: One test set per entry, of graphs with that many nodes.
        train_truth: Whether the training samples have their `truth`.
    """

    def __init__(
        self,
        batch_size: int = 8,
        train_size: int = 4000,
        eval_size: int = 64,
        test_nodes: tuple[int, ...] = (50,),
        seed: int = 0,
        workers: int = 0,
        train_truth: bool = True,
    ) -> None:
        super().__init__()
        self.batch_size, self.train_size, self.eval_size = batch_size, train_size, eval_size
        self.test_nodes, self.seed, self.workers, self.train_truth = test_nodes, seed, workers, train_truth

    def sample(self, rng: np.random.Generator, nodes: int | None) -> Data:
        """One graph with `truth`; of a training size unless `nodes` is given."""
        raise NotImplementedError

    def _loader(self, stream: Sequence[int], count: int, nodes: int | None = None, train: bool = False) -> DataLoader:
        samples = Samples(self.sample, stream, count, nodes)
        collate = partial(Batch.from_data_list, exclude_keys=["truth"] if train and not self.train_truth else [])
        return DataLoader(samples, self.batch_size, shuffle=train, num_workers=self.workers, collate_fn=collate)

    def train_dataloader(self) -> DataLoader:
        return self._loader((0, self.seed), self.train_size, train=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader((1, self.seed), self.eval_size)

    def test_dataloader(self) -> list[DataLoader]:
        return [self._loader((2, self.seed), self.eval_size, nodes) for nodes in self.test_nodes]
