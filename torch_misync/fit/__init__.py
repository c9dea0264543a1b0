"""From rough rotations to a stationary point of a robust cost, and its gradient. Private.

An `Estimate` is improved by `reweight`, `refit_noise` and `move_clusters`. A `Fit` converges it.
"""

from .cluster_moves import move_clusters
from .estimate import Estimate, Objective
from .final import Fit
from .polish import least_squares
from .reweighting import least_squares_step, refit_noise, reweight, settle

__all__ = [
    "Estimate",
    "Fit",
    "Objective",
    "least_squares",
    "least_squares_step",
    "move_clusters",
    "refit_noise",
    "reweight",
    "settle",
]
