"""The warnings of `solve` on input that fits far better in another convention."""

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..graph import Graph
from ..model import Known, Problem
from . import CHOICES, Convention, ConventionWarning
from .edges import Edges, looks_inverted
from .poses import Side, better_for_priors

_HOW = {
    "world-to-camera": "transposed, as if they were world to camera",
    "opengl": "with the cameras' y and z axes reversed, as between OpenGL and OpenCV",
} | dict.fromkeys(CHOICES["order"], "in the other quaternion order")


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


@torch.no_grad()
def warn_of_inverted_edges(problem: Problem) -> None:
    graph, shift = problem.graph, None if problem.translation is None else _array(problem.translation)
    edges = Edges(graph.index.cpu().numpy(), _array(graph.group.to_matrix(graph.rot)), shift, graph.batch.cpu().numpy())
    for number in np.flatnonzero(looks_inverted(edges))[:1]:
        which = f" of graph {number}" if graph.num_graphs > 1 else ""
        rule = "edge_rot must be R_iᵀ R_j, not OpenCV's R_jᵀ R_i"
        warn(f"the edges{which} fit far better inverted; {rule}. Try edge_index.flip(0)", ConventionWarning)


@torch.no_grad()
def warn_of_priors(graph: Graph, prior: Known, rotations: Tensor) -> None:
    nodes, matrices = prior.nodes, _array(graph.group.to_matrix(prior.value))
    for order in CHOICES["order"] if graph.group.dim == 3 else [None]:
        side = Side(matrices, Convention(order=order))
        if changes := better_for_priors(_array(rotations[nodes]), side, graph.component[nodes].cpu().numpy()):
            ways = ", or ".join(" and ".join(_HOW[word] for word in words) for words in changes)
            warn(f"the priors fit far better {ways}; convert them", ConventionWarning)
            return
