"""Refusing work that cannot fit, before any of it starts."""

import psutil
import torch

from ..errors import InputError


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise if `needed` bytes are over half of the device's memory."""
    if needed < 2**28:
        return
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = psutil.virtual_memory().total
    if needed > total / 2:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, over half of this device's "
            f"{total / 1e9:.1f} GB; {remedy}"
        )
