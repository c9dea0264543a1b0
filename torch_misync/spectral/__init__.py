"""The multi-irreducible spectral method. Private, but for `Consensus`."""

from .consensus import Consensus
from .settings import Settings
from .synchronize import average, denoise

__all__ = ["Consensus", "Settings", "average", "denoise"]
