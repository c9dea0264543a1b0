"""Noisy, partly overlapping views of generated point clouds."""

from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch_geometric.data import Data

from .base import GeneratedData

COLOURS = 3


class Views(GeneratedData):
    """A node is a view: the `points` nearest to a random direction on a bumpy, coloured ellipsoid, in its own frame.

    Every pair of views is an edge, whether they overlap or not. `cloud` is (views, points, 3) and
    `colour` (views, points, 3); both are noisy.
    """

    def __init__(
        self,
        views: int = 10,
        points: int = 32,
        surface: int = 80,
        noise: float = 0.03,
        colour_noise: float = 0.3,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.views, self.points, self.surface, self.noise, self.colour_noise = (
            views,
            points,
            surface,
            noise,
            colour_noise,
        )

    def sample(self, rng: np.random.Generator, nodes: int | None) -> Data:
        views = nodes or self.views
        directions = rng.normal(size=(self.surface, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        shape = directions * rng.uniform(0.7, 1.3, 3) * rng.uniform(0.8, 1.2, (self.surface, 1))
        seen = (rng.normal(size=(views, 3)) @ directions.T).argsort(1)[:, -self.points :]
        truth = Rotation.from_quat(rng.normal(size=(views, 4))).as_matrix()
        cloud = shape[seen] @ truth + self.noise * rng.normal(size=(*seen.shape, 3))
        colour = rng.normal(size=(self.surface, COLOURS))[seen] + self.colour_noise * rng.normal(
            size=(*seen.shape, COLOURS)
        )
        arrays = {"cloud": cloud - cloud.mean(1, keepdims=True), "colour": colour, "truth": truth}
        tensors = {name: torch.from_numpy(array).float() for name, array in arrays.items()}
        return Data(**tensors, edge_index=torch.triu_indices(views, views, 1), num_nodes=views)
