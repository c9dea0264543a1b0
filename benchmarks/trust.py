import roma
from torch import Tensor


def aligned_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """Radians per node in the least-squares gauge, to which `uncertainty` refers."""
    gauge = roma.special_procrustes((truth @ estimate.mT).mean(0))
    return 2 * ((gauge @ estimate - truth).norm(dim=(1, 2)) / 8**0.5).clamp(max=1).asin()
