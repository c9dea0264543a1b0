"""Noisy, partly overlapping views of generated point clouds."""

from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch_geometric.data import Data

from .base import GeneratedData

COLOURS = 3
_HALF_TURN = np.array([-1, -1, 1])
_BRIGHT = 4  # The length of a mark's colour. The others' is about 1.6.


def _symmetric(values: np.ndarray, factor: np.ndarray | int) -> np.ndarray:
    """With the first half of the rows, times `factor`, in place of the second."""
    half = len(values) // 2
    return np.concatenate([values[: len(values) - half], factor * values[:half]])


class Views(GeneratedData):
    """A node is a view: the `points` nearest to a random direction on a bumpy, coloured ellipsoid, in its own frame.

    Every pair of views is an edge, whether they overlap or not. `cloud` is (views, points, 3) and
    `colour` (views, points, 3); both are noisy.

    Args:
        marks: If given, a half turn leaves the shape as it is, but for this many points of a bright colour of their
            own. Two views that share none of those cannot tell the half turn.
    """

    def __init__(
        self,
        views: int = 10,
        points: int = 32,
        surface: int = 80,
        noise: float = 0.03,
        colour_noise: float = 0.3,
        marks: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.views, self.points, self.surface = views, points, surface
        self.noise, self.colour_noise, self.marks = noise, colour_noise, marks

    def sample(self, rng: np.random.Generator, nodes: int | None) -> Data:
        views = nodes or self.views
        directions = rng.normal(size=(self.surface, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        shape = directions * rng.uniform(0.7, 1.3, 3) * rng.uniform(0.8, 1.2, (self.surface, 1))
        if self.marks is not None:
            directions, shape = _symmetric(directions, _HALF_TURN), _symmetric(shape, _HALF_TURN)
        seen = (rng.normal(size=(views, 3)) @ directions.T).argsort(1)[:, -self.points :]
        truth = Rotation.from_quat(rng.normal(size=(views, 4))).as_matrix()
        cloud = shape[seen] @ truth + self.noise * rng.normal(size=(*seen.shape, 3))
        paint = rng.normal(size=(self.surface, COLOURS))
        if self.marks is not None:
            paint = _symmetric(paint, 1)
            paint[: self.marks] = _BRIGHT * Rotation.from_quat(rng.normal(size=(self.marks, 4))).as_matrix()[:, 0]
        colour = paint[seen] + self.colour_noise * rng.normal(size=(*seen.shape, COLOURS))
        arrays = {"cloud": cloud - cloud.mean(1, keepdims=True), "colour": colour, "truth": truth}
        tensors = {name: torch.from_numpy(array).float() for name, array in arrays.items()}
        return Data(**tensors, edge_index=torch.triu_indices(views, views, 1), num_nodes=views)
