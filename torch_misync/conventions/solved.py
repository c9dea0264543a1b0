"""The warnings of `solve` on input that fits far better in another convention."""

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..fit.residuals import SAME_LENGTH
from ..graph import Graph
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import where
from ..model import Known, Problem
from . import CHOICES, Convention, ConventionWarning
from .edges import looks_inverted
from .poses import Side, better_for_priors

_HOW = {
    "world-to-camera": "transposed, as if they were world to camera",
    "opengl": "with the cameras' y and z axes reversed, as between OpenGL and OpenCV",
} | dict.fromkeys(CHOICES["order"], "in the other quaternion order")


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


@torch.no_grad()
def warn_of_inverted_edges(problem: Problem) -> None:
    with compiled_kernels(problem.backend, problem.graph.rot.device):
        inverted = looks_inverted(problem)
    for number in where(inverted)[:1].tolist():
        which = f" of graph {number}" if len(inverted) > 1 else ""
        if problem.window_place is not None:
            rule = (
                'if they are world-to-camera, as VGGT gives them, say so with convention="world-to-camera", or for a '
                "file with invert=True (--invert); else leave that out"
            )
            warn(f"the poses of the windows{which} fit far better inverted: {rule}", ConventionWarning)
            return
        rule = "edge_rot must be R_iᵀ R_j, not OpenCV's R_jᵀ R_i"
        warn(f"the edges{which} fit far better inverted; {rule}. Try edge_index.flip(0)", ConventionWarning)


def warn_of_directions(problem: Problem, positions: Tensor | None) -> None:
    """If translations of length 1 have given no `positions`. Without a cycle, directions give none either."""
    if positions is not None or problem.translation is None or problem.graph.num_edges < problem.graph.num_nodes:
        return
    if are_unit_vectors(problem.translation):
        remedy = "give them as edge_direction, or read a file with directions=True (--positions)"
        warn(f"edge_translation holds unit vectors, which are not metric; for positions, {remedy}", UserWarning)


def are_unit_vectors(translation: Tensor) -> bool:
    """Whether all of `translation` (E, d) that is known has the length 1, to within rounding."""
    length = translation.detach().norm(dim=1)
    return bool((length > 0).any() and ((length[length > 0] - 1).abs() < SAME_LENGTH).all())


@torch.no_grad()
def warn_of_priors(graph: Graph, prior: Known, rotations: Tensor) -> None:
    nodes, matrices = prior.nodes, _array(graph.group.to_matrix(prior.value))
    for order in CHOICES["order"] if graph.group.dim == 3 else [None]:
        side = Side(matrices, Convention(order=order))
        if changes := better_for_priors(_array(rotations[nodes]), side, graph.component[nodes].cpu().numpy()):
            ways = ", or ".join(" and ".join(_HOW[word] for word in words) for words in changes)
            warn(f"the priors fit far better {ways}; convert them", ConventionWarning)
            return
