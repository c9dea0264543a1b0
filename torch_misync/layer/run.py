"""From the user's tensors and options to a `Consensus`: what the modules and the functions share."""

from dataclasses import replace

import torch

from ..inputs import check_graph
from ..inputs.listing import Measurements
from ..linalg.derivatives import not_compiled, refuse_transforms
from ..spectral import Settings
from .consensus import Consensus, warn_unless_converged


@not_compiled
def run_layer(
    problem: Measurements, settings: Settings, details: bool, dense: tuple[int, int] | None = None
) -> Consensus:
    """Check and solve. Without `details` the caller keeps `edge_rot` alone, so gaps are rough and failure is a warning.

    `dense` is (B, N) if the edges are all ordered pairs of B graphs of N nodes, each a measurement of its own.
    """
    refuse_transforms(problem)
    settings = replace(settings, dtype=getattr(problem.edge_rot, "dtype", torch.float64))
    listing = check_graph(*problem, project=settings.project, merge=dense is None)
    with torch.autocast(listing.rot.device.type, enabled=False):
        found = Consensus(listing, settings, details, dense)
    if not details:
        warn_unless_converged(found.converged)
    return found
