"""CSV and TSV with a header."""

from .reading import matches, read
from .writing import write_graph, write_poses

__all__ = ["matches", "read", "write_graph", "write_poses"]
