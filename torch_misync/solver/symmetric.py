"""The solution among symmetric nodes: from the usual steps on the chosen copies, and from the fit of whole poses."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..fit import Estimate, Objective, refit_noise
from ..graph import Listing
from ..linalg.segments import segment_any, take
from ..linalg.topology import first_nodes
from ..model import Knowledge
from ..status import CHANCE, UNSETTLED
from ..symmetry import SymmetricSearch
from .flags.ambiguity import Ambiguity
from .flags.diagnostics import diagnose
from .flags.rivals import without_rivals
from .plan import Plan
from .report import position_fields
from .solution import Solution

_PER_NODE = ("rotations", "node_doubtful", "positions")


def _fitted_as_poses(search: SymmetricSearch, knowledge: Knowledge, plan: Plan) -> Tensor:
    """(G). The fit of poses knows only edges and their weights. In a graph with more, it only chooses the copies."""
    problem = search.problem
    stated = knowledge.in_graphs(problem.graph) | problem.is_anisotropic
    if problem.trusted is not None:
        stated = stated | problem.any_edge(problem.trusted)
    for places in (x for x in (problem.direction, problem.window_place) if x is not None):
        stated = stated | problem.any_edge(~places[:, 0].isnan())
    return search.concerned & ~stated & (plan.loss == "auto" and problem.sigma is None)


def with_symmetries(
    solution: Solution, listing: Listing, search: SymmetricSearch, knowledge: Knowledge, plan: Plan
) -> Solution:
    """From the `solution` on the copies that the converged `search` chose. That is one more candidate for its poses."""
    graph, group, as_poses = listing.graph, listing.graph.group, _fitted_as_poses(search, knowledge, plan)
    assert solution.status is not None
    solution = replace(solution, status=solution.status | UNSETTLED * ~search.settled)
    if as_poses.any():
        search.consider(group.from_matrix(solution.rotations), as_poses)
        search.converge(plan.tolerance_for(search.problem))
        solution = _with_poses(solution, listing, search, as_poses)
    rotations = group.from_matrix(solution.rotations)
    is_open = search.open_nodes() if plan.layer is None else torch.zeros_like(solution.node_doubtful)
    between = search.symmetry.nearest(listing.index, group.between(rotations, listing.index), listing.rot)
    between = torch.where(listing.joined(solution.component), between, listing.rot)
    if solution.node_fixed is not None:
        is_open = is_open & ~solution.node_fixed
    return replace(
        solution,
        edge_rot=group.to_matrix(between),
        edge_residual=group.angle(group.mul(group.inv(between), listing.rot)) * ~listing.padding,
        node_doubtful=solution.node_doubtful | is_open,
        converged=torch.as_tensor(solution.status == 0),
        ambiguous=solution.ambiguous | segment_any(is_open, graph.batch, graph.num_graphs),
    )


def _with_poses(solution: Solution, listing: Listing, search: SymmetricSearch, graphs: Tensor) -> Solution:
    """`solution` with the poses of `search` in the mask `graphs` (G), and their edges judged by those."""
    problem, graph, on_nodes = search.chosen(), listing.graph, take(graphs, listing.graph.batch)
    rotations = torch.where(on_nodes, search.poses.rotations, graph.group.from_matrix(solution.rotations))
    with torch.no_grad():
        estimate, redundancy = refit_noise(Estimate.at(Objective(problem.detach()), rotations.detach()))
        estimate = estimate.exclusive()
        found = diagnose(estimate, redundancy, Ambiguity.none(estimate))
        precision = estimate.objective.weight * estimate.edge_noise.weight(estimate.misfit)
    fields: dict[str, Any] = {
        "rotations": graph.group.to_matrix(graph.fix_gauge(rotations)),
        "node_doubtful": found.weakly_connected | take(~found.significant, graph.batch),
        "edge_inlier": listing.to_input_order(estimate.inlier, False),
        "edge_precision": listing.to_input_order(precision, 0),
        "status": CHANCE * ~found.significant + UNSETTLED * ~search.settled,
        "ambiguous": torch.zeros_like(graphs),
        "noise_scale": found.sigma,
    }
    if problem.translation is not None:  # No edge is rejected for its translation.
        positions, none = _in_gauge(listing, rotations, search.positions()), torch.zeros_like(estimate.inlier)
        fields |= position_fields(listing, problem, graph.fix_gauge(rotations), positions, none)
    for name, new in fields.items():
        mask = on_nodes[listing.index[0]] if name.startswith("edge") else on_nodes if name in _PER_NODE else graphs
        old = getattr(solution, name)
        old = torch.full_like(new, torch.nan if new.is_floating_point() else False) if old is None else old
        fields[name] = torch.where(mask.view(-1, *[1] * (new.dim() - 1)), new, old)
    if "positions" in fields and not fields["positions"].isfinite().any():
        fields.update(positions=None, edge_translation_residual=None, edge_misplaced=None)
    return without_rivals(replace(solution, **fields), on_nodes)


def _in_gauge(listing: Listing, rotations: Tensor, positions: Tensor) -> Tensor:
    """(N, d): the `positions` (d, N), as each component's first node sees them."""
    graph, group = listing.graph, listing.graph.group
    first, known = take(first_nodes(graph.component, graph.num_components), graph.component), positions.nan_to_num(0)
    moved = group.rotate(group.inv(take(rotations, first)), known - take(known, first))
    return moved.masked_fill(positions.isnan(), torch.nan).T
