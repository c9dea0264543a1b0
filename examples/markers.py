"""Map planar markers from both solutions of OpenCV's IPPE, beside taking the one that reprojects better.

A small, far square fits two tilts about equally well. Each detection is an edge from its camera to its marker,
with both as hypotheses. It needs `pip install opencv-python-headless`.
"""

import itertools

import cv2
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from torch_misync import functional
from torch_misync.analysis import node_errors

CAMERAS, MARKERS, SEEN = 10, 8, 0.5
CORNERS = 0.05 * np.array([[-1.0, 1, 0], [1, 1, 0], [1, -1, 0], [-1, -1, 0]])  # In metres, in IPPE's order.
INTRINSICS = np.array([[800.0, 0, 640], [0, 800, 480], [0, 0, 1]])
PIXEL_NOISE = 0.7


def scene(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rotations and positions of cameras that look down from 2.5 m, and of tilted markers on the floor."""
    tilts = Rotation.from_rotvec(rng.normal(size=(CAMERAS + MARKERS, 3)) * [0.35, 0.35, 0]).as_matrix()
    rotations = tilts @ Rotation.from_euler("z", rng.uniform(0, 7, (len(tilts), 1))).as_matrix()
    rotations[:CAMERAS] = rotations[:CAMERAS] @ np.diag([1, -1, -1])
    return rotations, np.concatenate([-2.5 * rotations[:CAMERAS, :, 2], rng.uniform(-1, 1, (MARKERS, 3)) * [1, 1, 0]])


def detect(rot: np.ndarray, offset: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Both rotations (2, 3, 3) of a marker in its camera's frame, the better one first, and their likelihoods."""
    rays = (CORNERS @ rot.T + offset) @ INTRINSICS.T
    pixels = rays[:, :2] / rays[:, 2:] + PIXEL_NOISE * rng.normal(size=(4, 2))
    _, vectors, _, errors = cv2.solvePnPGeneric(
        CORNERS, pixels, INTRINSICS, np.zeros(4), flags=cv2.SOLVEPNP_IPPE_SQUARE
    )
    likelihood = np.exp(-pixels.size / 2 * (errors[:, 0] ** 2 - errors.min() ** 2) / PIXEL_NOISE**2)
    return Rotation.from_rotvec(np.array(vectors)[..., 0]).as_matrix(), likelihood / likelihood.sum()


def main(scenes: int = 20) -> dict[str, float]:
    rng, errors = (
        np.random.default_rng(0),
        {"the better solution": [torch.empty(0)], "both solutions": [torch.empty(0)]},
    )
    for _ in range(scenes):
        truth, position = scene(rng)
        pairs = [x for x in itertools.product(range(CAMERAS), range(CAMERAS, len(truth))) if rng.random() < SEEN]
        found = [detect(truth[i].T @ truth[j], truth[i].T @ (position[j] - position[i]), rng) for i, j in pairs]
        index, (edge_rot, edge_weight) = torch.tensor(pairs).T, (torch.tensor(np.array(x)) for x in zip(*found))
        solutions = (
            functional.solve(index, edge_rot[:, 0], num_nodes=len(truth)),
            functional.solve(index, edge_rot, edge_weight=edge_weight, num_nodes=len(truth)),  # (E, 2, 3, 3), (E, 2)
        )
        for listed, solution in zip(errors.values(), solutions):
            listed.append(node_errors(solution.rotations, torch.tensor(truth), solution.component).rad2deg())
    wrong = {name: 100 * float((torch.cat(x) > 10).double().mean()) for name, x in errors.items()}
    for name, percent in wrong.items():
        print(
            f"from {name}: mean error {torch.cat(errors[name]).mean():.1f}°, {percent:.1f}% of the poses over 10° off"
        )
    return wrong


if __name__ == "__main__":
    main()
