"""Graphs from folders of files, with their truth or with `solve`'s answers in its place."""

from pathlib import Path
from typing import Literal

import networkx as nx
import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader
from torch_geometric.data import Batch, Data

from torch_misync import read_graph, solve
from torch_misync.datasets import synthetic

from .base import Samples

_LEAST_NODES = 30  # In a training sample, unless the graph has fewer.
_MOST_THINNING = 2.2  # A sample keeps at least one in so many captures. The gaps make more places hard.
_HIDDEN = {"node_time": 0.5, "edge_translation": 0.1, "edge_attr": 0.1}  # How often training goes without each.


def read_folder(folder: Path, attr_channels: int, labels: str = "truth") -> list[Data]:
    """Its `.npz` graphs, all with the same attributes, so that they can share a batch; NaN stands for a missing one."""
    graphs = []
    for path in sorted(folder.glob("*.npz")):
        data = read_graph(path, edge_attr=True)
        if labels == "solve":
            data.truth = _unflagged_rotations(data)
        elif "truth" not in data:
            raise ValueError(f"{path} has no array `truth`; testing needs it, and so does training unless labels=solve")
        graphs.append(_with_all_attributes(data, attr_channels))
    if not graphs:
        raise ValueError(f"{folder} has no .npz graphs")
    return graphs


def _unflagged_rotations(data: Data) -> Tensor:
    """Those of `solve`, with NaN for the doubtful nodes."""
    solution = solve(data)
    return solution.rotations.masked_fill(solution.node_doubtful[:, None, None], torch.nan)


def _with_all_attributes(data: Data, attr_channels: int) -> Data:
    widths = {"edge_translation": data.edge_rot.shape[1], "edge_attr": attr_channels}
    optional = {
        name: data[name] if name in data and width else torch.full((data.num_edges, width), torch.nan)
        for name, width in widths.items()
    }
    floats = {"edge_rot": data.edge_rot, "truth": data.truth, **optional}
    return Data(
        **{name: value.float() for name, value in floats.items()},
        edge_index=data.edge_index,
        node_time=data.node_time.double(),
        num_nodes=data.num_nodes,
    )


def without(data: Data, *names: str) -> Data:
    """With these attributes unknown."""
    return Data(**(data.to_dict() | {name: torch.full_like(data[name], torch.nan) for name in names}))


def _generated(count: int, attr_channels: int, seed: int) -> list[Data]:
    generator, graphs = torch.Generator().manual_seed(seed), []
    for _ in range(count):
        data = synthetic(nx.complete_graph(30), generator=generator, sigma=0.01, outliers=0.6, outlier_kind="symmetric")
        data.node_time = torch.arange(30)
        graphs.append(_with_all_attributes(data, attr_channels))
    return graphs


class Folders(LightningDataModule):
    """Trains on random parts of the graphs in one folder, and validates on whole graphs that are held out of it.

    Validation and test sets come twice: with the order of capture, and without.

    Args:
        root: A folder of `.npz` graphs with `truth`. Without one, graphs are generated, which only shows that it runs.
        test_root: Such a folder, or one whose subfolders, but for `root`, are a test set each.
        train_size: Samples per epoch.
        eval_size: The graphs of `root` that are held out; at most a third of them.
        max_nodes: In a training sample.
        attr_channels: The width of `edge_attr`; 0 ignores it.
        labels: With "solve", training and validation take `solve`'s unflagged answers, and `root` needs no truth.
    """

    def __init__(
        self,
        root: str | None = None,
        test_root: str | None = None,
        batch_size: int = 4,
        train_size: int = 1000,
        eval_size: int = 12,
        max_nodes: int = 50,
        attr_channels: int = 1,
        seed: int = 0,
        labels: Literal["truth", "solve"] = "truth",
    ) -> None:
        super().__init__()
        self.root, self.test_root = (None if path is None else Path(path) for path in (root, test_root))
        self.batch_size, self.train_size, self.eval_size = batch_size, train_size, eval_size
        self.max_nodes, self.attr_channels, self.seed, self.labels = max_nodes, attr_channels, seed, labels
        self.set_names: list[str] = []  # Of the loaders that were asked for last.

    def setup(self, stage: str) -> None:
        if stage == "test":
            return
        if self.root is None and self.labels == "solve":
            raise ValueError("labels=solve is for your own graphs; give their folder with --data.root")
        graphs = (
            _generated(12, self.attr_channels, self.seed)
            if self.root is None
            else read_folder(self.root, self.attr_channels, self.labels)
        )
        if len(graphs) < 2:
            raise ValueError(f"{self.root} has one graph; another is needed for validation")
        held = np.linspace(0, len(graphs) - 1, min(self.eval_size, max(len(graphs) // 3, 1))).round()
        self.validation = [graph for k, graph in enumerate(graphs) if k in held]
        self.training = [graph for k, graph in enumerate(graphs) if k not in held]

    def sample(self, rng: np.random.Generator, _: int | None = None) -> Data:
        """A stretch of one graph's captures, thinned at random, with some of its attributes hidden."""
        graph = self.training[rng.integers(len(self.training))]
        most = min(self.max_nodes, graph.num_nodes)
        count = rng.integers(min(_LEAST_NODES, most), most + 1)
        length = rng.integers(count, min(graph.num_nodes, int(_MOST_THINNING * count)) + 1)
        places = rng.integers(graph.num_nodes - length + 1) + rng.choice(length, count, replace=False)
        part = graph.subgraph(graph.node_time.argsort()[places].sort().values)
        return without(part, *(name for name, share in _HIDDEN.items() if rng.random() < share))

    def train_dataloader(self) -> DataLoader:
        """Each epoch has new samples, if the trainer reloads its loaders."""
        samples = Samples(self.sample, (self.seed, self.trainer.current_epoch if self.trainer else 0), self.train_size)
        return DataLoader(samples, self.batch_size, collate_fn=Batch.from_data_list)

    def _both_ways(self, sets: dict[str, list[Data]]) -> list[DataLoader]:
        self.set_names = [name + suffix for name in sets for suffix in ("", "_unordered")]
        lists = [x for graphs in sets.values() for x in (graphs, [without(data, "node_time") for data in graphs])]
        return [DataLoader(graphs, 1, collate_fn=Batch.from_data_list) for graphs in lists]  # type: ignore[arg-type]

    def val_dataloader(self) -> list[DataLoader]:
        return self._both_ways({"held_out": self.validation})

    def test_dataloader(self) -> list[DataLoader]:
        if self.test_root is None:
            raise ValueError("give the graphs to test on with --data.test_root")
        return self._both_ways(
            {
                folder.name: read_folder(folder, self.attr_channels)
                for folder in held_out_folders(self.test_root, self.root)
            }
        )


def held_out_folders(test_root: Path, root: Path | None) -> list[Path]:
    """`test_root` if it holds graphs, and else its subfolders but the one that was trained on."""
    inner = sorted({path.parent for path in test_root.glob("*/*.npz")})
    if any(test_root.glob("*.npz")) or not inner:
        return [test_root]
    return [folder for folder in inner if root is None or not folder.samefile(root)]
