"""Robust, differentiable rotation averaging for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .io import read_graph
    from .layer import Consensus
    from .nn import MultiIrrepSync
    from .pyg import solve
    from .solver import Solution
    from .windows import from_windows

__version__ = "0.2.0"
__all__ = ["Consensus", "InputError", "MultiIrrepSync", "Solution", "from_windows", "read_graph", "solve"]

# Loaded on first use, so that `misync --help` does not wait for torch.
_HOMES = {
    "Consensus": "layer",
    "MultiIrrepSync": "nn",
    "Solution": "solver",
    "from_windows": "windows",
    "read_graph": "io",
    "solve": "pyg",
}
_MODULES = ("analysis", "datasets", "fourier", "functional", "io", "losses", "nn", "transforms", "viz")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
