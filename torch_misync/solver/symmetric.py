"""`solve` with symmetric nodes: the usual steps on the chosen copies, and the fit of whole poses as the last word."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..fit import Estimate, Objective, refit_noise
from ..graph import Listing
from ..groups.symmetry import Symmetry
from ..linalg.segments import segment_any, take
from ..linalg.topology import first_nodes
from ..model import Knowledge, Problem
from ..symmetry import SymmetricSearch
from .driver import solve_problem
from .flags.ambiguity import Ambiguity
from .flags.diagnostics import diagnose
from .flags.rivals import without_rivals
from .options import SolveOptions
from .solution import Solution

_PER_NODE = ("rotations", "node_doubtful", "positions")


def solve_symmetric(
    listing: Listing, problem: Problem, knowledge: Knowledge, options: SolveOptions, symmetry: Symmetry
) -> Solution:
    """As `solve_problem`. The fit of poses knows only edges and their weights; with more, it only chooses copies."""
    search, group = SymmetricSearch(problem, symmetry), problem.graph.group
    stated = problem.trusted, problem.anisotropy, problem.sigma
    last_word = knowledge.is_empty and options.final_loss == "auto" and all(x is None for x in stated)
    if not last_word:
        search.converge()
    solution = solve_problem(listing, search.chosen(converged=not last_word), knowledge, options)
    if last_word:
        search.consider(group.from_matrix(solution.rotations))
        search.converge()
        solution = _with_poses(solution, listing, search)
    rotations, is_open = group.from_matrix(solution.rotations), search.open_nodes()
    between = symmetry.nearest(listing.index, group.between(rotations, listing.index), listing.rot)
    between = torch.where(listing.joined(solution.component), between, listing.rot)
    if solution.node_fixed is not None:
        is_open = is_open & ~solution.node_fixed
    return replace(
        solution,
        edge_rot=group.to_matrix(between),
        edge_residual=group.angle(group.mul(group.inv(between), listing.rot)) * ~listing.padding,
        node_doubtful=solution.node_doubtful | is_open,
        ambiguous=solution.ambiguous | segment_any(is_open, problem.graph.batch, problem.graph.num_graphs),
    )


def _with_poses(solution: Solution, listing: Listing, search: SymmetricSearch) -> Solution:
    """`solution` with the poses of `search` in the graphs that it concerns, and their edges judged by those."""
    problem, graph = search.chosen(converged=True), listing.graph
    rotations = search.in_place_of(graph.group.from_matrix(solution.rotations))
    with torch.no_grad():
        estimate, redundancy = refit_noise(Estimate.at(Objective(problem.detach()), rotations.detach()))
        estimate = estimate.exclusive()
        found = diagnose(estimate, redundancy, Ambiguity.none(estimate))
        precision = estimate.objective.weight * estimate.edge_noise.weight(estimate.misfit)
    fields: dict[str, Any] = _position_fields(listing, problem, rotations, search.positions()) | {
        "rotations": graph.group.to_matrix(graph.fix_gauge(rotations)),
        "node_doubtful": found.weakly_connected | take(~found.significant, graph.batch),
        "edge_inlier": listing.to_input_order(estimate.inlier, False),
        "edge_precision": listing.to_input_order(precision, 0),
        "converged": found.significant & search.settled,
        "ambiguous": torch.zeros_like(search.concerned),
        "noise_scale": found.sigma,
    }
    on_nodes = take(search.concerned, graph.batch)
    for name, new in fields.items():
        mask = (
            on_nodes[listing.index[0]]
            if name.startswith("edge")
            else on_nodes
            if name in _PER_NODE
            else search.concerned
        )
        old = getattr(solution, name)
        old = torch.full_like(new, torch.nan if new.is_floating_point() else False) if old is None else old
        fields[name] = torch.where(mask.view(-1, *[1] * (new.dim() - 1)), new, old)
    if not fields["positions"].isfinite().any():
        fields.update(positions=None, edge_translation_residual=None, edge_misplaced=None)
    return without_rivals(replace(solution, **fields), on_nodes)


def _position_fields(listing: Listing, problem: Problem, rotations: Tensor, positions: Tensor) -> dict[str, Tensor]:
    """Those of `Solution`, in the gauge of each component's first node. No edge is rejected for its translation."""
    graph, group = problem.graph, problem.graph.group
    residual = torch.full_like(graph.weight, torch.nan)
    if problem.translation is not None:
        start, end = positions.detach().T[graph.index]
        residual = (
            (end - start - group.rotate(take(rotations, graph.index[0]), problem.translation.T).T).detach().norm(dim=1)
        )
    first, known = take(first_nodes(graph.component, graph.num_components), graph.component), positions.nan_to_num(0)
    moved = group.rotate(group.inv(take(rotations, first)), known - take(known, first))
    return {
        "positions": moved.masked_fill(positions.isnan(), torch.nan).T,
        "edge_translation_residual": listing.to_input_order(residual, torch.nan),
        "edge_misplaced": torch.zeros_like(listing.padding),
    }
