"""`refine=True`: the solver's driver, under the layer's plan."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..conventions.solved import warn_of_inverted_edges
from ..graph import Graph, Listing
from ..groups.base import flatten
from ..groups.symmetry import Symmetry
from ..inputs import check_knowledge, check_problem
from ..inputs.attributes import Given
from ..inputs.symmetry import check_symmetry
from ..linalg.precision import working_dtype
from ..solver import Located, Plan, Solution, solve_problem, solve_series
from ..spectral import Settings
from ..spectral.weights import projected
from ..status import UNSETTLED


class Refined(NamedTuple):
    rated: Graph  # Under the rating's weights, in the dtype of the spectral method.
    rotations: Tensor  # Spinors (C, N), in the gauge of `solve`.
    component: Tensor  # (N): as in a `Solution`.
    status: Tensor  # (G): whether the fit stopped short. What fits no better than chance is still a result to train on.
    symmetry: Symmetry | None
    inlier: Tensor | None = None  # For each listed edge, if they are measured rotations.
    locate: Callable[[], Located] | None = None  # See `Answer`.


def _locate(locate: Callable[[], Located], solution: Solution) -> Located:
    """The `solution` has positions only from the fit of poses among symmetric nodes, and those come first."""
    located = locate()
    if solution.positions is None:
        return located
    known = solution.positions.isfinite()
    positions = torch.where(known, solution.positions, located.positions)
    return located._replace(positions=positions, determined=located.determined | known[:, 0])


def refine(listing: Listing, given: Given, settings: Settings, window_place: Tensor | None) -> Refined:
    """Solve the graph of `listing`, which is in float64, with the `given` attributes."""
    problem, knowledge = (
        check_problem(listing, given, settings.backend, None, window_place),
        check_knowledge(listing, given),
    )
    symmetry, plan = check_symmetry(listing, given, knowledge), Plan(lmax=settings.lmax, layer=settings)
    graph, dtype = replace(problem.graph, symmetry=symmetry), working_dtype(settings.dtype, listing.rot.device)
    if graph.series is not None:  # A symmetry is then one more case of a distribution.
        graph = replace(graph, series=flatten(projected(graph, graph.blocks())).T)
        rotations, settled = solve_series(replace(problem, graph=graph), plan)
        return Refined(graph.to(dtype), rotations, graph.component, UNSETTLED * ~settled, symmetry)
    solution, rating, locate = solve_problem(listing, problem, knowledge, symmetry, plan)
    assert solution.status is not None
    rated, rotations = replace(graph, weight=graph.weight * rating), graph.group.from_matrix(solution.rotations)
    if window_place is not None:
        warn_of_inverted_edges(problem)
    status = solution.status & UNSETTLED
    return Refined(
        rated.to(dtype),
        rotations,
        solution.component,
        status,
        symmetry,
        solution.edge_inlier,
        locate and partial(_locate, locate, solution),
    )
