"""The multi-irreducible spectral method, behind the layer. Private, but for `Consensus`.

Start reading at synchronize.py. Shapes count N nodes and E edges; m is the size of the irrep of order ℓ, and C that of
a spinor.
"""

from .consensus import Consensus
from .settings import Settings
from .synchronize import average, denoise

__all__ = ["Consensus", "Settings", "average", "denoise"]
