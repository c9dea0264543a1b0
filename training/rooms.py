"""Graphs like those of scans of a symmetric room."""

import math
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch_geometric.data import Data

from torch_misync.datasets import synthetic

from .base import GeneratedData


def _bundle(rng: np.random.Generator, nodes: int, longest: int) -> set[tuple[int, int]]:
    """Most pairs between two short runs of scans."""
    first, second = ((rng.integers(nodes) + np.arange(rng.integers(2, longest + 1))) % nodes for _ in range(2))
    return {(min(i, j), max(i, j)) for i in first.tolist() for j in second.tolist() if i != j and rng.random() < 0.7}


class Rooms(GeneratedData):
    """A walk whose nearby scans overlap, with bundles of edges where it revisits a place, or seems to.

    A false bundle's edges agree on a turn of 90°, 180° or 270° about the vertical. Other edges are uniformly wrong.

    Args:
        max_run: The most scans at each end of a bundle. From about 5, false bundles outnumber true ties.
        edge_attr: Add a noisy matching score per edge, as a front end would give.
    """

    def __init__(
        self, min_nodes: int = 20, max_nodes: int = 60, max_run: int = 3, edge_attr: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.min_nodes, self.max_nodes, self.max_run, self.edge_attr = min_nodes, max_nodes, max_run, edge_attr

    def sample(self, rng: np.random.Generator, nodes: int | None) -> Data:
        nodes = nodes or int(rng.integers(self.min_nodes, self.max_nodes + 1))
        reach = rng.integers(5, 9)
        walk = [(i, i + k) for k in range(1, reach + 1) for i in range(nodes - k) if k == 1 or rng.random() < 0.8]
        turn = dict.fromkeys(walk, 0)
        for wrong in [False] * (nodes // 3) + [True] * int(rng.integers(nodes // 10, nodes // 3 + 1)):
            turn = dict.fromkeys(sorted(_bundle(rng, nodes, self.max_run)), int(rng.integers(1, 4)) * wrong) | turn
        index, quarters = torch.tensor(list(turn)).T.contiguous(), np.array(list(turn.values()))

        sigma = math.radians(rng.uniform(0.5, 3)) * np.exp(0.4 * rng.normal(size=len(turn)))
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        data = synthetic(index, generator=generator, sigma=torch.from_numpy(sigma), outliers=rng.uniform(0.1, 0.45))
        first = data.truth[index[0]]
        symmetry = torch.from_numpy(Rotation.from_euler("z", quarters[:, None] * (math.pi / 2)).as_matrix())
        edge_rot = first.mT @ symmetry @ first @ data.edge_rot
        sample = Data(edge_index=index, edge_rot=edge_rot.float(), truth=data.truth.float(), num_nodes=nodes)
        if self.edge_attr:
            right = (quarters == 0) & ~data.edge_outlier.numpy()
            sample.edge_attr = torch.from_numpy(right + rng.normal(size=len(right))).float()[:, None]
        return sample
