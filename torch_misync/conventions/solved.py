"""The warnings of `solve` on input that fits far better in another convention."""

import inspect
import traceback
import warnings

import numpy as np
import torch
from torch import Tensor

from ..graph import Graph, Listing, chain_forest
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import segment_max, take, where
from ..linalg.topology import spanning_forest
from ..model import Known, Problem
from ..solver import Solution
from . import CHOICES, Convention, ConventionWarning
from .edges import Edges, looks_inverted
from .poses import Side, better_for_priors

_BETTER, _ROUNDING = 4, 1e-8  # An edge speaks for the reading under which its misfit, plus rounding, is so much less.
_TELLING = 0.05  # Of the cycles. Fewer may lean one way by chance, or be false loop closures.
_HOW = {
    "world-to-camera": "transposed, as if they were world to camera",
    "opengl": "with the cameras' y and z axes reversed, as between OpenGL and OpenCV",
} | dict.fromkeys(CHOICES["order"], "in the other quaternion order")


def _warn(message: str) -> None:
    """At the caller's own line, or Python would show only the first such warning of a program."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((k for k, name in enumerate(modules, 1) if name.partition(".")[0] not in ("torch", "torch_misync")), 1)
    warnings.warn(f"torch_misync: {message}", ConventionWarning, stacklevel=level)


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


def _suspects(problem: Problem, precision: Tensor, unplaced: Tensor) -> Tensor:
    """(G): a hint that costs next to nothing, from the solution's `precision` (E) and the edges it left `unplaced` (E).

    Either one tree of precise edges fits more of the others inverted, or it cannot tell, as in the plane, and
    cycles miss in position.
    """
    graph, group = problem.graph, problem.graph.group
    tree = spanning_forest(graph.index, precision, graph.num_nodes)

    def misfit(rot: Tensor) -> Tensor:
        rotations = chain_forest(group, take(graph.index, tree), take(rot, tree), graph.num_nodes)
        return group.misfit(group.residual(rotations, graph.index, rot)) + _ROUNDING

    stored, inverted = misfit(graph.rot), misfit(group.inv(graph.rot))
    lead = problem.per_graph((_BETTER * inverted < stored).long() - (_BETTER * stored < inverted).long())
    if problem.translation is None:
        return lead > 0
    closing = (problem.translation.norm(dim=1) > 0).index_fill_(0, tree, False)
    cycles, misplaced = problem.per_graph(torch.stack([closing, closing & unplaced]).long())
    return (lead > 0) | ((lead > -_TELLING * cycles) & (misplaced > _TELLING * cycles))


@torch.no_grad()
def warn_of_inverted_edges(listing: Listing, problem: Problem, solution: Solution) -> None:
    """Only the `_suspects` get the full test."""
    miss, misplaced = solution.edge_translation_residual, solution.edge_misplaced
    unplaced = solution.edge_inlier if miss is None or misplaced is None else misplaced | miss.isnan()
    graph, shift, listed = problem.graph, problem.translation, where(listing.source >= 0)
    rows = segment_max(listed, take(listing.source, listed), graph.num_edges)
    with compiled_kernels(problem.backend, rows.device):
        suspects = _suspects(problem, take(solution.edge_precision, rows), take(unplaced, rows))
    for number in where(suspects).tolist():
        edges = where(graph.edge_batch == number)
        index, rot = take(graph.index, edges).cpu().numpy(), graph.group.to_matrix(take(graph.rot, edges))
        if looks_inverted(Edges(index - index.min(), _array(rot), None if shift is None else _array(shift[edges]))):
            which = f" of graph {number}" if graph.num_graphs > 1 else ""
            rule = "edge_rot must be R_iᵀ R_j, not OpenCV's R_jᵀ R_i"
            _warn(f"the edges{which} fit far better inverted; {rule}. Try edge_index.flip(0)")
            return


@torch.no_grad()
def warn_of_priors(graph: Graph, prior: Known, rotations: Tensor) -> None:
    nodes, matrices = prior.nodes, _array(graph.group.to_matrix(prior.value))
    for order in CHOICES["order"] if graph.group.dim == 3 else [None]:
        side = Side(matrices, Convention(order=order))
        if changes := better_for_priors(_array(rotations[nodes]), side, graph.component[nodes].cpu().numpy()):
            ways = ", or ".join(" and ".join(_HOW[word] for word in words) for words in changes)
            _warn(f"the priors fit far better {ways}; convert them")
            return
