"""Keeping reduced-precision matrix products (TF32, bfloat16) away from the numerical core."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

_PROBE_SIZE = 32  # Libraries do not round the products of smaller matrices.


def working_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype to compute in for input of `dtype`: at least float32, and float64 where float32 products are rounded.

    Switching TF32 off instead would change a setting that all threads share, and would miss the backward pass.
    """
    if dtype == torch.float64 or _rounding_allowed(device) or _rounding_seen(device):
        return torch.float64
    return torch.float32


def _rounding_allowed(device: torch.device) -> bool:
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)  # Since torch 2.9.
    return (setting or torch.get_float32_matmul_precision()) not in ("none", "ieee", "highest")


def _rounding_seen(device: torch.device) -> bool:
    """Try one product, for rounding that PyTorch's settings do not show, such as a device's own default."""
    probe = torch.eye(_PROBE_SIZE, dtype=torch.float32, device=device) * (1 + 2.0**-16)
    return bool((probe @ probe)[0, 0] == 1)


def without_autocast(like: torch.Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if like.is_meta else torch.autocast(like.device.type, enabled=False)
