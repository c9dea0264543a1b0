"""The warnings of `solve` on input that fits far better in another convention."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..linalg.segments import segment_sum, where
from ..model import Problem
from . import CHOICES, Convention, ConventionWarning
from .edges import Edges, looks_inverted
from .poses import Side, better_for_priors

_CLOSE = 0.05  # Of an edge's own angle or length. Inverted edges miss by more, unless the motion nearly commutes.
_HOW = {
    "world-to-camera": "transposed, as if they were world to camera",
    "opengl": "with the cameras' y and z axes reversed, as between OpenGL and OpenCV",
} | dict.fromkeys(CHOICES["order"], "in the other quaternion order")


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


@torch.no_grad()
def _fit_poorly(problem: Problem, rotations: Tensor, positions: Tensor | None) -> Tensor:
    """(G): whether most of the edges beyond a spanning forest miss, in rotation or in a translation that they have."""
    graph, group = problem.graph, problem.graph.group
    misses = group.misfit(graph.residual(group.from_matrix(rotations))) > _CLOSE**2 * group.misfit(graph.rot)
    if (shift := problem.translation) is not None:
        length, miss = shift.norm(dim=1), torch.full_like(shift, torch.nan)
        if positions is not None:
            miss = positions[graph.index].diff(dim=0)[0] - (rotations[graph.index[0]] * shift[:, None]).sum(2)
        misses |= (length > 0) & ~(miss.norm(dim=1) <= _CLOSE * length)
    nodes, edges = problem.sizes
    cycles = edges - nodes + torch.bincount(graph.component_batch, minlength=graph.num_graphs)
    return (2 * segment_sum(misses.long(), graph.edge_batch, graph.num_graphs) > cycles) & (cycles > 0)


def warn_of_inverted_edges(problem: Problem, rotations: Tensor, positions: Tensor | None) -> None:
    """Only the graphs that their solution, `rotations` (N, d, d) and `positions`, fits poorly are tested."""
    graph = problem.graph
    for number in where(_fit_poorly(problem, rotations, positions)).tolist():
        edges = where(graph.edge_batch == number)
        part, shift = graph.select_edges(edges), problem.translation
        index, rot = part.index.cpu().numpy(), _array(graph.group.to_matrix(part.rot))
        if looks_inverted(Edges(index - index.min(), rot, None if shift is None else _array(shift[edges]))):
            which = f" of graph {number}" if graph.num_graphs > 1 else ""
            message = (
                f"the edges{which} fit far better inverted; edge_rot must be R_iᵀ R_j, not R_jᵀ R_i as from OpenCV"
            )
            warnings.warn(f"torch_misync: {message}. Try edge_index.flip(0)", ConventionWarning, stacklevel=2)
            return


def warn_of_priors(prior: Tensor, rotations: Tensor, component: Tensor) -> None:
    """`prior` is `node_prior`, and `component` (N) is by the edges alone."""
    for order in CHOICES["order"] if prior.shape[1] == 3 else [None]:
        side = Side(_array(prior), Convention(order=order))
        if words := better_for_priors(_array(rotations), side, component.cpu().numpy()):
            message = f"the priors fit far better {' and '.join(_HOW[word] for word in words)}"
            warnings.warn(f"torch_misync: {message}; convert them", ConventionWarning, stacklevel=2)
            return
