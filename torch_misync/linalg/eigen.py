"""Dense symmetric eigenproblems (K, n, n), in batches that every device takes."""

import torch
from torch import Tensor

from .segments import join

_MOST_MATRICES = 4096  # cuSOLVER is reported to fail on batches of tens of thousands.


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = zip(*map(torch.linalg.eigh, matrix.split(_MOST_MATRICES)))
    return join(list(values), 0), join(list(vectors), 0)


def least_eigenvalues(matrix: Tensor) -> Tensor:
    """(K)."""
    return join([torch.linalg.eigvalsh(part)[:, 0] for part in matrix.split(_MOST_MATRICES)])
