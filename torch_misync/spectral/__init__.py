"""The multi-irreducible spectral method. Private, but for `Consensus`."""

from .consensus import Consensus
from .settings import Settings
from .synchronize import denoise

__all__ = ["Consensus", "Settings", "denoise"]
