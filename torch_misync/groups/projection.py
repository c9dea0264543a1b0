"""The rotation nearest to any matrix."""

import torch
from torch import Tensor

from ..linalg.derivatives import first_order_only

_TIE = 1e-3  # The gradient fades within this of a tie between two rotations, as at a reflection, and so stays bounded.


def nearest_rotations(matrix: Tensor) -> Tensor:
    """Project finite matrices (K, d, d) of any scale onto rotations, with finite gradients. Zero gives the identity."""
    import roma  # It loads PyTorch's compiler, which takes a second that the command can mostly save.

    # roma damps its gradient by an absolute amount, so the scale is taken out first. The result does not depend on it.
    scale = matrix.detach().abs().amax((1, 2), keepdim=True)
    zero = scale < torch.finfo(matrix.dtype).tiny ** 0.5
    eye = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    # roma's other method caches a tensor, and after a first call in inference mode that breaks all training.
    matrix = matrix / scale.masked_fill(zero, 1) + zero * eye
    return first_order_only(roma.special_procrustes(matrix, gradient_eps=_TIE, method="svd"))
