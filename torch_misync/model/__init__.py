"""A checked problem, as the numerical core sees it, and the noise model. Private.

Shapes count N nodes, E edges and G graphs; C is the size of a spinor: 4 in space and 2 in the plane.
"""

from .knowledge import Knowledge, Known
from .merge import Merged, merge, tied_components
from .noise import Noise, fit_noise
from .problem import GRAVITY, KINDS, MEASURED, PRIOR, Problem

__all__ = [
    "GRAVITY",
    "KINDS",
    "MEASURED",
    "PRIOR",
    "Knowledge",
    "Known",
    "Merged",
    "Noise",
    "Problem",
    "fit_noise",
    "merge",
    "tied_components",
]
