"""Graphs and solutions in files, and graphs in NetworkX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .bop import symmetries_from_bop
    from .formats.npz import read_solution
    from .networkx import from_networkx, to_networkx
    from .reading import read_graph, read_rotations
    from .writing import write_graph, write_solution

__all__ = [
    "from_networkx",
    "read_graph",
    "read_rotations",
    "read_solution",
    "symmetries_from_bop",
    "to_networkx",
    "write_graph",
    "write_solution",
]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that `misync --help` can read the registry without waiting for torch."""
    for home in (".reading", ".writing", ".networkx", ".formats.npz", ".bop") if name in __all__ else ():
        if hasattr(module := import_module(home, __name__), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
