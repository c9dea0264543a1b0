"""The layer, from the user's tensors to a `Consensus`. Private, but for that."""

from .consensus import Consensus
from .run import run_layer

__all__ = ["Consensus", "run_layer"]
