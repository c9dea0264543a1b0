"""From rough poses to a stationary point of a robust cost, and its gradient. Private.

A `Cost` is a sum of `Term`s, each a residual from residuals.py under a loss. `minimize` is the optimiser, and
`with_gradient` differentiates its result. The search improves an `Estimate` by `reweight`, `refit_noise` and
`move_clusters`, and a `Fit` turns that into a cost.
"""

from .cluster_moves import move_clusters
from .cost import Cost, Term, rotation_residual
from .estimate import Estimate, Objective
from .final import Fit
from .gauss_newton import EXACT, ROUGH, Tolerance, least_squares, minimize
from .implicit import with_gradient
from .residuals import Poses
from .reweighting import least_squares_step, refit_noise, reweight, settle

__all__ = [
    "EXACT",
    "ROUGH",
    "Cost",
    "Estimate",
    "Fit",
    "Objective",
    "Poses",
    "Term",
    "Tolerance",
    "least_squares",
    "least_squares_step",
    "minimize",
    "move_clusters",
    "refit_noise",
    "reweight",
    "rotation_residual",
    "settle",
    "with_gradient",
]
