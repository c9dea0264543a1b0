"""The paper's method. Private.

Start reading at synchronize.py. Shapes count N nodes and E edges; m is the size of the irrep of order ℓ, and C that of
a spinor.
"""

from .settings import Settings
from .synchronize import average, denoise, embed_coarsely

__all__ = ["Settings", "average", "denoise", "embed_coarsely"]
