"""From the user's tensors and options to a `Consensus`: what the modules and the functions share."""

from dataclasses import replace
from typing import Any

import torch

from ..errors import InputError
from ..graph import Listing
from ..inputs.ambiguous import check_distributions, check_hypotheses
from ..inputs.attributes import PLAIN, SERIES, SOLVER, check_keywords, unread
from ..inputs.listing import Measurements
from ..inputs.room import require_room_for_layer
from ..inputs.symmetry import check_symmetry
from ..inputs.windows import with_windows
from ..linalg.derivatives import not_compiled, refuse_transforms
from ..linalg.memory import explained_if_out_of_memory
from ..linalg.segments import arange
from ..spectral import Settings
from .consensus import Consensus, warn_unless_converged
from .refinement import refine


def reader_for(refine: bool, series: bool = False) -> str:
    """The layer, as the table of the attributes names it."""
    return SERIES if series else SOLVER if refine else PLAIN


@not_compiled
def run_layer(
    problem: Measurements, settings: Settings, details: bool, dense: tuple[int, int] | None = None
) -> Consensus:
    """Check and solve. Without `details` the caller keeps `edge_rot` alone, so gaps are rough and failure is a warning.

    `dense` is (B, N) if the edges are all ordered pairs of B graphs of N nodes, each a measurement of its own.
    """
    given = check_keywords(problem.attributes, reader_for(settings.refine, problem.edge_fourier is not None))
    refuse_transforms([*problem, *given.values(), *(problem.windows or ())])
    if problem.windows is not None and not settings.refine:
        raise InputError("only refine=True reads windows; set that")
    problem, stars = with_windows(problem._replace(attributes=given), settings.project)
    given = dict(problem.attributes)
    values = problem.edge_rot if problem.edge_fourier is None else problem.edge_fourier
    settings = replace(settings, dtype=getattr(values, "dtype", torch.float64))
    require_room_for_layer(problem, settings)
    listing = _check(problem, settings, dense is not None)
    with torch.autocast(listing.rot.device.type, enabled=False), explained_if_out_of_memory():
        refined = refine(listing, given, settings, stars and stars.place) if settings.refine else None
        if (symmetry := check_symmetry(listing, given) if refined is None else refined.symmetry) is not None:
            listing = replace(listing, graph=replace(listing.graph, symmetry=symmetry.to(listing.rot.dtype)))
        if stars is not None:
            listing = listing.select_rows(arange(stars.edges, listing.index))
        found = Consensus()._run(listing, settings, details, dense, refined, stars and stars.nodes)
    if not details:
        warn_unless_converged(found.status)
    return found


def _check(problem: Measurements, settings: Settings, dense: bool) -> Listing:
    dtype = torch.float64 if settings.refine else None
    if problem.edge_fourier is None:
        merge = not dense or settings.refine  # An edge must not vouch for itself through its mirror.
        on_copies = "ignore" if dense else "warn" if settings.project else "raise"
        return check_hypotheses(
            **problem.graph, dtype=dtype, project=settings.project, merge=merge, on_copies=on_copies
        )
    if problem.edge_rot is not None:
        raise InputError("give either edge_rot or edge_fourier, not both")
    refuse_for_series(settings)
    with torch.autocast(getattr(problem.edge_fourier, "device", torch.device("cpu")).type, enabled=False):
        return check_distributions(problem, settings.lmax, dtype)


def refuse_for_series(options: Any) -> None:
    """Raise for those of a layer's `options` that only a measured rotation can serve."""
    changed = [x for x in ("loss", "iterations", "project") if getattr(options, x) != getattr(Settings, x)]
    for name in (*changed, *["scale"] * (options.scale is not None)):
        raise InputError(unread(name, SERIES))
