"""Refusing work that cannot fit, before any of it starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import torch

from ..errors import InputError

_TRIFLE = 2**26  # Bytes. Less is not worth the look at the limits.
_IDLE = 4  # With more nodes than this for each edge, over half of them have none.
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _container_limits() -> list[int]:
    """Those of this process's control group and of the groups above it, in version 2 or 1."""
    files = []
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            root, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
            group = Path(path.lstrip("/"))
            files += [root / folder / name for folder in (group, *group.parents)]
    return [int(text) for file in files if file.is_file() and (text := file.read_text().strip()).isdigit()]


def _room_under_ulimit() -> list[int]:
    """Those limits count all that is mapped, of which torch alone has a great deal."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    used = {psutil.RLIMIT_AS: process.memory_info().vms, psutil.RLIMIT_DATA: process.memory_info().data}
    limits = {kind: process.rlimit(kind)[0] for kind in used}
    return [max(limit - used[kind], 0) for kind, limit in limits.items() if limit != psutil.RLIM_INFINITY]


def _allowance(device: torch.device) -> float:
    """The bytes that one job may take: half of the device's or the container's memory, or all that `ulimit` leaves."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2
    try:
        limits = [*(limit / 2 for limit in _container_limits()), *_room_under_ulimit()]
    except (OSError, ValueError, psutil.Error):  # A sandbox may hide them.
        limits = []
    return min([psutil.virtual_memory().total / 2, *limits])


def fits_in_memory(needed: float, device: torch.device) -> bool:
    return needed < _TRIFLE or needed <= _allowance(device)


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise unless `needed` bytes fit."""
    if not fits_in_memory(needed, device):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.2f} GB of memory, over the {_allowance(device) / 1e9:.2f} GB that "
            f"one job may take here; {remedy}"
        )


def require_graph_memory(needed: float, job: str, nodes: int, edges: int, like: torch.Tensor, remedy: str = "") -> None:
    """The same for a `job` on a graph, on the device of `like`."""
    remedy = remedy or "raise the limit, or split the graph"
    if nodes > _IDLE * edges:
        remedy = "most nodes have no edge, so correct num_nodes, or number them from 0 without gaps"
    require_memory(needed, like.device, f"{job} {nodes:,} nodes and {edges:,} edges", remedy)


@contextmanager
def explained_if_out_of_memory() -> Iterator[None]:
    """For what the estimates let through. A GPU's error has a class of its own, which callers may catch, and stays."""
    try:
        yield
    except RuntimeError as error:
        if "DefaultCPUAllocator" not in str(error):
            raise
        raise InputError("this ran out of memory; raise the limit, or split the graph or the batch") from error
