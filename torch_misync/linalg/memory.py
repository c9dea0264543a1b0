"""Refusing work that cannot fit, before any of it starts."""

import psutil
import torch

from ..errors import InputError


def _total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return psutil.virtual_memory().total


def fits_in_memory(needed: float, device: torch.device) -> bool:
    """Whether `needed` bytes are at most half of the device's memory."""
    return needed < 2**28 or needed <= _total_memory(device) / 2


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise unless `needed` bytes fit."""
    if not fits_in_memory(needed, device):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, over half of this device's "
            f"{_total_memory(device) / 1e9:.1f} GB; {remedy}"
        )
