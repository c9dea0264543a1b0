"""From the user's tensors and options to a `Consensus`: what the modules and the functions share."""

from dataclasses import replace

import torch

from ..errors import InputError
from ..inputs import check_graph, check_problem
from ..inputs.listing import Measurements
from ..linalg.derivatives import not_compiled, refuse_transforms
from ..spectral import Settings
from .consensus import Consensus, warn_unless_converged
from .refinement import refine


@not_compiled
def run_layer(
    problem: Measurements, settings: Settings, details: bool, dense: tuple[int, int] | None = None
) -> Consensus:
    """Check and solve. Without `details` the caller keeps `edge_rot` alone, so gaps are rough and failure is a warning.

    `dense` is (B, N) if the edges are all ordered pairs of B graphs of N nodes, each a measurement of its own.
    """
    refuse_transforms(problem)
    settings = replace(settings, dtype=getattr(problem.edge_rot, "dtype", torch.float64))
    for name in () if settings.refine else problem.attributes:
        raise InputError(f"only refine=True reads {name}; set that, or leave it out")
    listing = check_graph(
        **problem.graph,
        dtype=torch.float64 if settings.refine else None,
        project=settings.project,
        merge=dense is None or settings.refine,  # An edge must not vouch for itself through its mirror.
        on_copies="ignore" if dense else "warn" if settings.project else "raise",
    )
    with torch.autocast(listing.rot.device.type, enabled=False):
        refined = None
        if settings.refine:
            refined = refine(check_problem(listing, problem.attributes, settings.backend), settings)
        found = Consensus(listing, settings, details, dense, refined)
    if not details:
        warn_unless_converged(found.converged, settings.refine)
    return found
