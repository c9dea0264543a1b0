"""g2o and TORO: pose graphs as lines that start with a tag."""

from .reading import matches, read, resembles
from .writing import write_graph, write_poses

__all__ = ["matches", "read", "resembles", "write_graph", "write_poses"]
