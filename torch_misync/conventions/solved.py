"""The warnings of `solve` on input that fits far better in another convention."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..graph import Listing, chain_forest
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import segment_max, take, where
from ..linalg.topology import spanning_forest
from ..model import Problem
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
            message = f"the edges{which} fit far better inverted; edge_rot must be R_iᵀ R_j, not OpenCV's R_jᵀ R_i"
            warnings.warn(f"torch_misync: {message}. Try edge_index.flip(0)", ConventionWarning, stacklevel=3)
            return


def warn_of_priors(prior: Tensor, rotations: Tensor, component: Tensor) -> None:
    """`prior` is `node_prior`, and `component` (N) is by the edges alone."""
    for order in CHOICES["order"] if prior.shape[1] == 3 else [None]:
        side = Side(_array(prior), Convention(order=order))
        if words := better_for_priors(_array(rotations), side, component.cpu().numpy()):
            message = f"the priors fit far better {' and '.join(_HOW[word] for word in words)}"
            warnings.warn(f"torch_misync: {message}; convert them", ConventionWarning, stacklevel=2)
            return
