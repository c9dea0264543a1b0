"""Graphs and solutions in files, and graphs in NetworkX."""

from .networkx import from_networkx, to_networkx
from .npz import read_solution
from .reading import read_graph, read_rotations
from .writing import write_graph, write_solution

__all__ = [
    "from_networkx",
    "read_graph",
    "read_rotations",
    "read_solution",
    "to_networkx",
    "write_graph",
    "write_solution",
]
